"""The independent units of the test, items or groups, and what each sums to at a threshold.

Both kinds have rows. A row is worth one value while it is kept and another once it is released.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints


@dataclass(frozen=True)
class Items:
    """Each item is a unit. A row is the sorted scores of the items that have the same weight."""

    rows: Sequence[Floats]

    def sums(self, kept: Floats, released: Floats, cutoffs: Floats) -> tuple[Floats, Floats]:
        """The units' values and how many have each, when each row is cut at its own cutoff."""
        below = np.array([row.searchsorted(c, "right") for row, c in zip(self.rows, cutoffs, strict=True)])
        sizes = np.array([len(row) for row in self.rows])
        return np.concatenate([kept, released]), np.concatenate([below, sizes - below]).astype(float)

    def sorted_scores(self, chosen: NDArray[np.bool_]) -> list[Floats]:
        return [row for row, wanted in zip(self.rows, chosen, strict=True) if wanted]

    def released_share(self, weights: Floats, cutoffs: Floats) -> tuple[Floats, Floats, float]:
        """The weighted share above each cutoff, its variance, and the total weight."""
        sizes = np.array([len(row) for row in self.rows])
        above = sizes - np.array([row.searchsorted(cutoffs, "right") for row in self.rows]).T
        total = float(sizes @ weights)
        share = above @ weights / (total or 1)
        squares = (1 - share) ** 2 * (above @ weights**2) + share**2 * ((sizes - above) @ weights**2)
        return share, squares / (total or 1) ** 2, total


@dataclass(frozen=True)
class Groups:
    """Each group is a unit, and each item a row."""

    scores: Floats
    group: Ints

    def sums(self, kept: Floats, released: Floats, cutoffs: Floats) -> tuple[Floats, Floats]:
        values = np.bincount(self.group, np.where(self.scores > cutoffs, released, kept))
        return values.astype(float, copy=False), np.ones(len(values))

    def sorted_scores(self, chosen: NDArray[np.bool_]) -> list[Floats]:
        return [np.sort(self.scores[chosen])]

    def released_share(self, weights: Floats, cutoffs: Floats) -> tuple[Floats, Floats, float]:
        order, whole = np.argsort(self.scores), np.bincount(self.group, weights)
        starts = np.searchsorted(self.scores[order], cutoffs, side="right")
        total, above, end = float(whole.sum()), np.zeros(len(whole)), len(order)
        share, squares = np.zeros(len(cutoffs)), np.zeros(len(cutoffs))
        for index in reversed(range(len(cutoffs))):
            passed, end = order[starts[index] : end], starts[index]
            above += np.bincount(self.group[passed], weights[passed], len(whole))
            share[index] = above.sum() / (total or 1)
            squares[index] = np.sum((above - share[index] * whole) ** 2)
        return share, squares / (total or 1) ** 2, total
