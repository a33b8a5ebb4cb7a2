"""Held-out scores boiled down to counts above a bounded number of cutoffs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import count_released, sizes_released

# Quantile levels crowd towards the tails, where thresholds are.
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 97)) ** 2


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
        return np.array(self.above0), np.array(self.above1)

    def counts_at(self, cutoff: float) -> tuple[int, int]:
        position = self.cutoffs.index(cutoff)
        return self.above0[position], self.above1[position]


def summarise(
    protected_parts: Sequence[Floats], other: Floats, threshold: float | None = None
) -> ScoreSummary:
    """Summarise sorted scores; `threshold` becomes one of the cutoffs."""
    parts = [part for part in (*protected_parts, other) if len(part)]
    picks = [part[np.round(_LEVELS * (len(part) - 1)).astype(np.int64)] for part in parts]
    cutoffs = np.unique(np.concatenate([*picks, [] if threshold is None else [threshold]]))
    above0 = np.sum([count_released(part, cutoffs) for part in protected_parts], axis=0)
    return ScoreSummary(
        cutoffs=tuple(cutoffs.tolist()),
        above0=tuple(above0.tolist()),
        above1=tuple(count_released(other, cutoffs).tolist()),
        n0=sum(map(len, protected_parts)),
        n1=len(other),
    )


def summarise_sides(
    scores: Floats, is_protected: NDArray[np.bool_], threshold: float | None = None
) -> ScoreSummary:
    """Summarise scores in any order, by whether each is labelled protected."""
    return summarise([np.sort(scores[is_protected])], np.sort(scores[~is_protected]), threshold)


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


def rank_test(summary: ScoreSummary) -> tuple[float, float]:
    """The area under the ROC curve, and its distance from chance in standard errors (Mann-Whitney).

    Scores between two cutoffs count as tied.
    """
    n0, n1 = summary.n0, summary.n1
    above0, above1 = summary.counts()
    in0, in1 = -np.diff(above0, prepend=n0), -np.diff(above1, prepend=n1)
    area = float(np.sum(in0 * (above1 + in1 / 2))) / (n0 * n1)
    n = n0 + n1
    untied = 1 - float(np.sum((in0 + in1).astype(float) ** 3 - (in0 + in1))) / (n**3 - n)
    variance = untied * (n + 1) / (12 * n0 * n1)
    return area, (area - 0.5) / variance**0.5 if untied > 1e-12 else 0.0


def points_the_wrong_way(summary: ScoreSummary) -> bool:
    """Whether the protected items clearly score higher than the others."""
    area, z = rank_test(summary) if summary.n1 else (0.5, 0.0)
    return z < -4 and area < 0.48


def with_stand_ins(scores: Floats) -> tuple[Floats, tuple[float, ...]]:
    """Each infinite score as the next number past the finite ones, which keeps the order; and those two."""
    is_infinite = np.isinf(scores)
    if not is_infinite.any():
        return scores, ()
    finite = np.zeros(1) if is_infinite.all() else scores[~is_infinite]
    low, high = np.nextafter([finite.min(), finite.max()], [-np.inf, np.inf]).tolist()
    return scores.clip(low, high), (low, high)
