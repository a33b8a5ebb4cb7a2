"""Choose the labels to re-check, for a rule that needs no plan."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.inputs.given_items import gather
from np_lightning.stats.inputs.held_out import read_held_out
from np_lightning.stats.inputs.types import IgnoredLabels, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.seeds import check_seed, generator, seed_for_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DataSettings, RuleName


def choose_audit(
    labels: LabelsLike,
    budget: int,
    rule: RuleName = "audited",
    seed: int = 0,
    *,
    protected: OneOrMoreLabels = 0,
    ignore: IgnoredLabels | None = None,
    scores: ArrayLike | None = None,
) -> list[int]:
    """Draw the positions of the held-out items whose labels should be re-checked.

    Re-check every one, without looking at the model's scores, and pass the answers to `calibrate` or the
    callback as `audit={position: true label}`, with the same `rule`, `protected` and `ignore`.

    For `"audited"` the choice is uniform, which the other rules can use too. That rule also needs both
    labels to have been held out at the same rate, which the paper's split does not do. For `"umbrella"`
    and `"exact"`, 85% of the budget goes to items labelled protected, as far as the rule can use them.

    Give the `scores` if the rows may be sorted by them. They only keep the seed from picking fixed ranks.

    Returns:
        The positions, in order.

    Raises:
        CalibrationError: If the budget or the rule does not fit these labels.

    Examples:
        >>> labels = [0] * 100 + [1] * 400
        >>> sum(labels[position] == 0 for position in choose_audit(labels, 40, rule="exact"))
        34
    """
    chosen_rule = find_rule(rule)
    if chosen_rule.uses_weights:
        raise CalibrationError(
            f"{arg('rule', rule)} aims its audit by the scores. Use {function('plan_audit')}, with "
            f"{arg('alpha')} and {arg('delta')}.",
            code="conflicting-settings",
        )
    chosen_rule.check_audit_use(has_audit=True)
    seed = check_seed(seed)
    head = read_held_out(gather(scores, labels, DataSettings(protected=protected, ignore=ignore)))
    sample = head.sample
    check_budget(budget, len(sample.labels))
    oriented_scores = None if scores is None else sample.oriented(head.scores)
    rng = generator(seed_for_rows(seed, oriented_scores, sample.is_protected), "audit")
    draw = chosen_rule.audit_draw()
    return sample.as_given(np.sort(draw(sample.is_protected, budget, rng)))


def check_budget(budget: Any, n_items: int) -> None:
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= n_items:
        raise CalibrationError(
            f"{named('budget')} must be a whole number from 1 to {n_items} (all items), not {budget!r}.",
            code="bad-setting",
        )
