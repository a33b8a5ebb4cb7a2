"""The independent units of the test, items or groups, and what they add up to at a threshold.

Both kinds are made of *rows*. A row is worth one value while it is flagged, and another once it is released.
Scores are low for the protected class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import Cut, count_flagged, count_released


class ReleasedShare(NamedTuple):
    """The weighted `share` above each of some cutoffs, its `variance`, and the `total` of all weights."""

    share: Floats
    variance: Floats
    total: float


@dataclass(frozen=True)
class Items:
    """Each item is a unit. A row holds the sorted scores of the items that weigh alike."""

    rows: Sequence[Floats]

    def sums(self, if_flagged: Floats, if_released: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        """Return the units' values, and how many have each, when each row is cut at its own threshold."""
        n_flagged = np.array(list(map(count_flagged, self.rows, thresholds)))
        n_released = self._sizes() - n_flagged
        values = np.concatenate([if_flagged, if_released])
        return values, np.concatenate([n_flagged, n_released]).astype(float)

    def sorted_scores(self, is_chosen: NDArray[np.bool_]) -> list[Floats]:
        """List the chosen rows' scores, as one or more sorted arrays."""
        return [row for row, is_wanted in zip(self.rows, is_chosen, strict=True) if is_wanted]

    def released_share(self, weights: Floats, cutoffs: Floats) -> ReleasedShare:
        """Estimate the share of the rows' `weights` that each cutoff releases."""
        sizes = self._sizes()
        n_released = np.array([count_released(row, cutoffs) for row in self.rows]).T
        total = float(sizes @ weights)
        share = n_released @ weights / (total or 1)
        released_squares = (1 - share) ** 2 * (n_released @ weights**2)
        flagged_squares = share**2 * ((sizes - n_released) @ weights**2)
        return ReleasedShare(share, (released_squares + flagged_squares) / (total or 1) ** 2, total)

    def _sizes(self) -> Ints:
        return np.array([len(row) for row in self.rows])


@dataclass(frozen=True)
class Groups:
    """Each group is a unit, and each of its items a row."""

    scores: Floats
    group: Ints

    def sums(self, if_flagged: Floats, if_released: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        """Return the units' values, and how many have each, when each row is cut at its own threshold."""
        item_values = np.where(Cut(thresholds).releases(self.scores), if_released, if_flagged)
        values = np.bincount(self.group, item_values).astype(float, copy=False)
        return values, np.ones(len(values))

    def sorted_scores(self, is_chosen: NDArray[np.bool_]) -> list[Floats]:
        """List the chosen rows' scores, as one or more sorted arrays."""
        return [np.sort(self.scores[is_chosen])]

    def released_share(self, weights: Floats, cutoffs: Floats) -> ReleasedShare:
        """Estimate the share of the rows' `weights` that each of the rising cutoffs releases."""
        by_score = np.argsort(self.scores)
        n_flagged = count_flagged(self.scores[by_score], cutoffs)
        group_weights = np.bincount(self.group, weights)
        total = float(group_weights.sum())
        share = np.zeros(len(cutoffs))
        squares = np.zeros(len(cutoffs))

        # From the top down, so that each item is added to its group's released weight only once.
        released_weights = np.zeros(len(group_weights))
        n_still_flagged = len(by_score)
        for index in reversed(range(len(cutoffs))):
            newly_released = by_score[n_flagged[index] : n_still_flagged]
            n_still_flagged = n_flagged[index]
            released_weights += np.bincount(
                self.group[newly_released], weights[newly_released], len(group_weights)
            )
            share[index] = released_weights.sum() / (total or 1)
            squares[index] = np.sum((released_weights - share[index] * group_weights) ** 2)
        return ReleasedShare(share, squares / (total or 1) ** 2, total)


Units = Items | Groups
