"""Which labels to re-check."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.inputs.reader import Problem
from np_lightning.stats.inputs.spec import require_use_for_audit
from np_lightning.stats.inputs.types import IgnoredLabels, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.seeds import generator, seed_for_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import RuleName, Settings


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
    """The positions of the held-out items whose labels should be re-checked.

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
    chooser = find_rule(rule)
    if chooser.uses_weights:
        raise CalibrationError(
            f"{arg('rule', rule)} aims its audit by the scores. Use {function('plan_audit')}, with "
            f"{arg('alpha')} and {arg('delta')}."
        )
    require_use_for_audit(rule)
    # The draw does not depend on the target, so any will do.
    settings = Settings(alpha=0.1, delta=0.1, seed=seed, protected=protected, ignore=ignore)
    head = Problem(scores, labels, settings).held_out(None)
    sample = head.sample
    check_budget(budget, len(sample.labels))
    seed = seed_for_rows(seed, None if scores is None else sample.oriented(head.scores), sample.is_protected)
    chosen = chooser.choose_audit(sample.is_protected, budget, generator(seed, "audit"))
    return sample.as_given(np.sort(chosen))


def check_budget(budget: Any, n_items: int) -> None:
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= n_items:
        raise CalibrationError(
            f"{named('budget')} must be a whole number from 1 to {n_items} (all items), not {budget!r}."
        )
