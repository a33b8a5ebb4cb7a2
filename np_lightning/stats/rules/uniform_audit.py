"""Whether an audit that came without a design can have been drawn uniformly."""

from collections.abc import Iterable

import numpy as np

from np_lightning.stats.maths.binomial import at_least, at_most
from np_lightning.stats.maths.seeds import generator, seed_for_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import RULES


def unplanned_positions(sample: Sample) -> list[int]:
    """Those of the audit, unless they are nearly all items, or a plan vouches for them."""
    # The draw was from all the subgroups, so one alone cannot show how it was made.
    is_one_subgroup = len(sample.subgroup_names) > 1 and not np.ptp(np.asarray(sample.subgroup))
    if sample.audit is None or sample.design is not None or is_one_subgroup:
        return []
    asked = sample.audit.asked()
    return asked if len(asked) < len(sample.labels) - 10 else []


def draws(sample: Sample, size: int, seeds: Iterable[int], by_label: bool) -> list[list[int]]:
    """What `choose_audit` draws from each of the `seeds`, by label or else uniformly."""
    rules = [
        rule for rule in map(find_rule, RULES) if (rule.corrects_noise if by_label else rule.needs_audit)
    ]
    return [
        sorted(rule.choose_audit(sample.is_protected, size, generator(seed, "audit")).tolist())
        for seed in seeds
        for rule in rules
    ]


def likely_seeds(sample: Sample, target: Target) -> set[int]:
    """The default one and the calibration's, as `choose_audit` would use them on these labels."""
    return {seed_for_rows(seed, None, sample.is_protected) for seed in (0, target.seed)}


def require_uniform(sample: Sample, target: Target) -> None:
    """Refuse an audit that `choose_audit` surely drew by label, or whose mix no uniform draw would give."""
    audit, asked = sample.audit, unplanned_positions(sample)
    if audit is None or audit.design is not None:
        return
    checked0, checked = int(audit.labelled.sum()), len(audit.positions)
    expected = sample.n0 / len(sample.labels)
    chance = min(at_most(checked0, checked, expected), at_least(checked0, checked, expected))
    if chance < 1e-5 or (
        asked and asked in draws(sample, len(asked), likely_seeds(sample, target), by_label=True)
    ):
        raise CalibrationError(
            f"{arg('rule', target.rule)} needs a uniform audit, but this one was chosen by label: "
            f"{checked0 / checked:.0%} of the audited items are labelled protected, against {expected:.0%} "
            f"of all. Draw it with {function('choose_audit')} for {arg('rule', 'audited')}, or use it with "
            f"{arg('rule', 'exact')}. Pass on what plan.answer gives as it is, since a copy loses the design."
        )
