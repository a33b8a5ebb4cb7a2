"""Whether an audit that came without a design can have been drawn uniformly."""

from collections.abc import Iterable, Iterator

import numpy as np

from np_lightning.stats.binomial import at_least, at_most
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.rules import RULES
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.seeds import generator
from np_lightning.stats.settings import Settings

_LIKELY_SEEDS = range(200)
_FIX = (
    "Pick the items with choose_audit(..., rule='audited'), or with plan_audit for rule='weighted', and pass "
    "on the very object that plan.answer gives; or use this audit with rule='exact'."
)


def _asked(labels: HeldOutLabels) -> list[int]:
    """The positions, unless they are nearly all items, or a plan vouches for them."""
    audit = labels.audit
    # The draw was from all the subgroups, so one alone cannot show how it was made.
    is_one_subgroup = len(labels.subgroup_names) > 1 and not np.ptp(np.asarray(labels.subgroup))
    if audit is None or audit.design is not None or is_one_subgroup:
        return []
    asked = sorted([*audit.positions.tolist(), *audit.unanswered])
    return asked if len(asked) < labels.n0 + labels.n1 - 10 else []


def _draws(labels: HeldOutLabels, size: int, seeds: Iterable[int], by_label: bool) -> Iterator[list[int]]:
    rules = [
        rule for rule in map(find_rule, RULES) if (rule.corrects_noise if by_label else rule.needs_audit)
    ]
    for seed in seeds:
        for rule in rules:
            yield sorted(rule.choose_audit(labels.is_protected, size, generator(seed, "audit")).tolist())


def require_uniform(labels: HeldOutLabels, settings: Settings) -> None:
    """Refuse an audit that `choose_audit` surely drew by label, or whose mix no uniform draw would give."""
    audit, asked = labels.audit, _asked(labels)
    if audit is None or audit.design is not None:
        return
    checked0, checked = int(audit.labelled.sum()), len(audit.positions)
    expected = labels.n0 / (labels.n0 + labels.n1)
    chance = min(at_most(checked0, checked, expected), at_least(checked0, checked, expected))
    if chance < 1e-5 or (asked and asked in _draws(labels, len(asked), {0, settings.seed}, by_label=True)):
        raise CalibrationError(
            f"rule={settings.rule!r} needs a uniform audit, but this one was chosen by label: "
            f"{checked0 / checked:.0%} of the audited items are labelled protected, against {expected:.0%} "
            f"of all. {_FIX}"
        )


def drawn_by_label(labels: HeldOutLabels, settings: Settings) -> Iterator[str]:
    """Under any seed, a draw by label has the same count of each. A uniform one seldom hits just that."""
    asked = _asked(labels)
    if not asked:
        return
    counts = {
        int(np.sum(labels.is_protected[draw])) for draw in _draws(labels, len(asked), [0], by_label=True)
    }
    found, seeds = int(labels.is_protected[asked].sum()), [settings.seed, *_LIKELY_SEEDS]
    if found in counts and asked not in _draws(labels, len(asked), seeds, by_label=False):
        yield (
            f"The audit has exactly as many items labelled protected ({found}) as choose_audit draws for "
            "rule='exact' or 'umbrella'. Such an audit is not uniform, which voids the promise. (If it is "
            f"uniform, pass the seed that drew it.) {_FIX}"
        )
