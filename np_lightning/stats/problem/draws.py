"""The draws of an audit that has no plan, and whether a given audit can have come from one of them.

Such an audit is only positions with answers. A rule that needs it to be uniform cannot see how it was made,
but it can redo the draws of `choose_audit` under the likely seeds, and compare.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Ints, at_least, at_most
from np_lightning.stats.maths.seeds import generator, seed_for_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function
from np_lightning.stats.problem.sample import Sample

# From whether each item is labelled protected, and a budget, to the positions to re-check.
Draw = Callable[[NDArray[np.bool_], int, np.random.Generator], Ints]

# The correction M = (1 - m0) / (m0 - m1) is far more sensitive to m0, so m0 gets most of the budget.
_SHARE_OF_BUDGET_FOR_OTHERS = 0.15
_NEARLY_ALL = 10  # an audit that leaves out no more items than this is as good as whole
_TOO_UNLIKELY = 1e-5


def draw_uniformly(is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
    return rng.choice(len(is_protected), budget, replace=False)


def _draw_by_label(
    useful_share: float, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator
) -> Ints:
    """Draw mostly items labelled protected, but no more than `useful_share` of those if others are left."""
    protected = np.flatnonzero(is_protected)
    others = np.flatnonzero(~is_protected)
    spare = budget - int(useful_share * len(protected))
    n_others = min(len(others), max(round(_SHARE_OF_BUDGET_FOR_OTHERS * budget), spare))
    from_protected = rng.choice(protected, budget - n_others, replace=False)
    from_others = rng.choice(others, n_others, replace=False)
    return np.concatenate([from_protected, from_others])


draw_by_label: Draw = partial(_draw_by_label, 1.0)
draw_by_label_up_to_half: Draw = partial(_draw_by_label, 0.5)
BY_LABEL: tuple[Draw, ...] = (draw_by_label, draw_by_label_up_to_half)
UNIFORMLY: tuple[Draw, ...] = (draw_uniformly,)


def redo(draws: Iterable[Draw], sample: Sample, size: int, seeds: Iterable[int]) -> list[list[int]]:
    """List the sorted positions that each of the draws gives under each of the seeds."""
    return [
        sorted(draw(sample.is_protected, size, generator(seed, "audit")).tolist())
        for seed in seeds
        for draw in draws
    ]


def likely_seeds(sample: Sample, seed: int) -> set[int]:
    """Return the default seed and the given one, as `choose_audit` would use them on these labels."""
    return {seed_for_rows(candidate, None, sample.is_protected) for candidate in (0, seed)}


def unplanned_positions(sample: Sample) -> list[int]:
    """List the audit's positions, if its draw is in doubt: it has no plan, and is far from all items."""
    if sample.checked is None or sample.design is not None:
        return []
    is_one_subgroup_of_several = len(sample.subgroup_names) > 1 and np.ptp(np.asarray(sample.subgroup)) == 0
    if is_one_subgroup_of_several:  # the draw was from them all, so it cannot be redone
        return []
    asked = sample.checked.asked()
    if len(asked) >= len(sample.labels) - _NEARLY_ALL:
        return []
    return asked


def require_uniform(sample: Sample, seed: int, needed_by: str) -> None:
    """Refuse an audit that was surely drawn by label, or whose mix of labels no uniform draw would give.

    `needed_by` starts the message's sentence.
    """
    checked = sample.checked
    if checked is None or checked.design is not None:
        return
    n_checked = len(checked.positions)
    n_protected = int(checked.labelled.sum())
    expected_share = sample.n0 / len(sample.labels)
    chance = min(
        at_most(n_protected, n_checked, expected_share), at_least(n_protected, n_checked, expected_share)
    )
    if chance >= _TOO_UNLIKELY and not _is_a_draw_by_label(sample, seed):
        return
    raise CalibrationError(
        f"{needed_by} needs a uniform audit, but this one was chosen by label: "
        f"{n_protected / n_checked:.0%} of the audited items are labelled protected, against "
        f"{expected_share:.0%} of all. Draw it with {function('choose_audit')} for {arg('rule', 'audited')}, "
        f"or use it with {arg('rule', 'exact')}. Pass on what plan.answer gives as it is, since a copy loses "
        "the design.",
        code="audit-not-uniform",
    )


def _is_a_draw_by_label(sample: Sample, seed: int) -> bool:
    asked = unplanned_positions(sample)
    return bool(asked) and asked in redo(BY_LABEL, sample, len(asked), likely_seeds(sample, seed))
