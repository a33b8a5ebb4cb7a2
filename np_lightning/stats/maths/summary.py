"""Boil held-out scores down to counts above a bounded number of cutoffs, and test those counts.

The *cutoffs* are quantiles of each label's scores. A name that ends in 0 is of the items labelled protected,
and one that ends in 1 is of the others. Scores are low for the protected class here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import count_released, sizes_released

# Quantile levels crowd towards the tails, where thresholds are.
_QUANTILE_LEVELS = np.sin(np.linspace(0, np.pi / 2, 97)) ** 2
_ALL_TIED = 1e-12  # of the variance that untied scores would have
_CLEARLY_REVERSED = -4  # standard errors
_MATERIALLY_REVERSED = 0.48  # the area under the ROC curve


@dataclass(frozen=True)
class ScoreSummary:
    """How many of the `n0` protected and `n1` other items score above each of the rising `cutoffs`.

    The protected class is on the low side: the scores of a mirrored calibration are negated here.
    """

    cutoffs: tuple[float, ...]
    above0: tuple[int, ...]
    above1: tuple[int, ...]
    n0: int
    n1: int

    def counts(self) -> tuple[Ints, Ints]:
        """Return `above0` and `above1` as arrays."""
        return np.array(self.above0), np.array(self.above1)

    def counts_at(self, cutoff: float) -> tuple[int, int]:
        """Return how many protected and other items score above this one of the cutoffs."""
        position = self.cutoffs.index(cutoff)
        return self.above0[position], self.above1[position]


def summarise(
    protected_parts: Sequence[Floats], other: Floats, threshold: float | None = None
) -> ScoreSummary:
    """Summarise sorted scores. The protected ones come in parts; `threshold` becomes one of the cutoffs."""
    candidates = [_quantiles(part) for part in (*protected_parts, other) if len(part)]
    thresholds = [] if threshold is None else [threshold]
    cutoffs = np.unique(np.concatenate([*candidates, thresholds]))
    above0 = np.sum([count_released(part, cutoffs) for part in protected_parts], axis=0)
    above1 = count_released(other, cutoffs)
    return ScoreSummary(
        cutoffs=tuple(cutoffs.tolist()),
        above0=tuple(above0.tolist()),
        above1=tuple(above1.tolist()),
        n0=sum(map(len, protected_parts)),
        n1=len(other),
    )


def _quantiles(sorted_scores: Floats) -> Floats:
    """Pick the score that is nearest to each quantile level. The lowest and the highest are among them."""
    positions = np.round(_QUANTILE_LEVELS * (len(sorted_scores) - 1)).astype(np.int64)
    return sorted_scores[positions]


def summarise_sides(
    scores: Floats, is_protected: NDArray[np.bool_], threshold: float | None = None
) -> ScoreSummary:
    """Summarise scores in any order, by whether each is labelled protected."""
    protected = np.sort(scores[is_protected])
    other = np.sort(scores[~is_protected])
    return summarise([protected], other, threshold)


def summarise_sized(
    scores: Floats, is_protected: NDArray[np.bool_], sizes: Floats, threshold: float
) -> ScoreSummary:
    """Summarise scores in any order, each of which stands for as many items as its size."""
    cutoffs = summarise_sides(scores, is_protected, threshold).cutoffs

    def above(is_on_side: NDArray[np.bool_]) -> tuple[int, ...]:
        released = sizes_released(scores[is_on_side], sizes[is_on_side], cutoffs)
        return tuple(released.astype(np.int64).tolist())

    n0 = int(sizes[is_protected].sum())
    n1 = int(sizes[~is_protected].sum())
    return ScoreSummary(cutoffs, above(is_protected), above(~is_protected), n0, n1)


def pooled_quantiles(summary: ScoreSummary, shares: Sequence[float]) -> Floats:
    """Return the lowest cutoffs up to which these shares of all the items lie, whatever their labels."""
    protected_above, others_above = summary.counts()
    share_up_to_cutoff = 1 - (protected_above + others_above) / (summary.n0 + summary.n1)
    positions = np.searchsorted(share_up_to_cutoff, shares)
    return np.array(summary.cutoffs)[positions]


def rank_test(summary: ScoreSummary) -> tuple[float, float]:
    """Compute the area under the ROC curve, and its distance from chance in standard errors.

    This is the Mann-Whitney test. Scores between two cutoffs count as tied.
    """
    n0, n1 = summary.n0, summary.n1
    above0, above1 = summary.counts()
    # Each cutoff's bin holds the items up to it that are above the cutoff before.
    in_bin0 = -np.diff(above0, prepend=n0)
    in_bin1 = -np.diff(above1, prepend=n1)
    pairs_in_order = float(np.sum(in_bin0 * (above1 + in_bin1 / 2)))  # a tied pair counts as a half
    area = pairs_in_order / (n0 * n1)

    n_items = n0 + n1
    in_bin = in_bin0 + in_bin1
    tie_correction = 1 - float(np.sum(in_bin.astype(float) ** 3 - in_bin)) / (n_items**3 - n_items)
    if tie_correction <= _ALL_TIED:
        return area, 0.0
    variance = tie_correction * (n_items + 1) / (12 * n0 * n1)
    return area, (area - 0.5) / variance**0.5


def points_the_wrong_way(summary: ScoreSummary) -> bool:
    """Tell whether the protected items clearly score higher than the others."""
    if not summary.n1:
        return False
    area, z_score = rank_test(summary)
    return z_score < _CLEARLY_REVERSED and area < _MATERIALLY_REVERSED


def with_stand_ins(scores: Floats) -> tuple[Floats, tuple[float, ...]]:
    """Replace each infinite score by the next number past the finite ones, which keeps the order.

    Returns:
        The scores; and the low and the high stand-in, or nothing if no score is infinite.
    """
    is_infinite = np.isinf(scores)
    if not is_infinite.any():
        return scores, ()
    finite = np.zeros(1) if is_infinite.all() else scores[~is_infinite]
    low, high = np.nextafter([finite.min(), finite.max()], [-np.inf, np.inf]).tolist()
    return scores.clip(low, high), (low, high)
