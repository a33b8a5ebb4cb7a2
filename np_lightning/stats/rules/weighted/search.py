"""Test thresholds in the order that the risk gives, and stop at the first that fails.

Scores are low for the protected class, so a higher threshold flags more.
"""

from dataclasses import dataclass

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import count_flagged, count_under
from np_lightning.stats.promise.risk import Order
from np_lightning.stats.rules.weighted.gaffke import p_value
from np_lightning.stats.rules.weighted.units import Units


@dataclass(frozen=True)
class Terms:
    """All that the test needs: each unit's term Z at any threshold, and what the design allows Z to be.

    Attributes:
        if_flagged, if_released: What each row of `units` adds to its unit's Z.
        bounds: The most that any unit's Z could be, U, while the threshold is in each stratum that `edges`
            makes. It grows in the order in which thresholds are tried.
        lowest: The least that any unit's Z could be.
    """

    units: Units
    if_flagged: Floats
    if_released: Floats
    edges: Floats
    bounds: Floats
    lowest: float

    def at(self, threshold: float) -> tuple[Floats, Floats]:
        """Return the units' values of Z at a threshold, and how many have each."""
        thresholds = np.full(len(self.if_flagged), threshold)
        return self.units.sums(self.if_flagged, self.if_released, thresholds)

    def bound_between(self, low: float, high: float) -> float:
        """Return a U that serves every threshold from `low` to `high`."""
        low_stratum, high_stratum = count_flagged(self.edges, (low, high))
        return float(max(self.bounds[low_stratum], self.bounds[high_stratum]))


def last_safe_threshold(terms: Terms, order: Order, delta: float) -> float | None:
    """Find the last threshold that passes, with all before it. It is some item's score; None if none is.

    The p-value is not monotone, since weights can be negative, so bisection would be wrong. But over a range
    of thresholds it is at most its value with every row decided in the way that is worse for it. Ranges that
    pass even so are skipped, and the rest are halved.
    """
    is_worse_released = terms.if_released > terms.if_flagged

    def passes_at_worst(low: float, high: float) -> bool:
        worst_thresholds = np.where(is_worse_released, low, high)
        values, counts = terms.units.sums(terms.if_flagged, terms.if_released, worst_thresholds)
        return p_value(values, counts, terms.bound_between(low, high)) <= delta

    def passes_between_neighbours(low: float, high: float) -> bool:
        """Test a range with no score inside, in which all thresholds decide as `low` does."""
        return p_value(*terms.at(low), terms.bound_between(low, high)) <= delta

    first_threshold = np.inf if order is Order.FLAGGING_LESS else -np.inf
    if not passes_at_worst(first_threshold, first_threshold):
        return None

    steps = terms.units.sorted_scores(terms.if_released != terms.if_flagged)  # where some Z changes
    ranges = [(-np.inf, np.inf)]  # each holds the thresholds from its first number up to its second
    while ranges:
        low, high = ranges.pop()
        if passes_at_worst(low, high):
            continue
        middle = _score_between(steps, low, high)
        if middle is not None:
            halves = [(low, middle), (middle, high)]
            ranges += halves if order is Order.FLAGGING_LESS else halves[::-1]
        elif not passes_between_neighbours(low, high):
            return _threshold_before(terms, order, low, high)

    # Every threshold passed, so take the last score at which some Z changes.
    if order is Order.FLAGGING_LESS:
        return float(min(scores[0] for scores in steps if len(scores)))
    return float(max(scores[-1] for scores in steps if len(scores)))


def _score_between(sorted_scores: list[Floats], low: float, high: float) -> float | None:
    """Pick a score that roughly halves those strictly between `low` and `high`; None if there is none."""
    parts = (scores[count_flagged(scores, low) : count_under(scores, high)] for scores in sorted_scores)
    inside = max(parts, key=len)
    if not len(inside):
        return None
    return float(inside[len(inside) // 2])


def _threshold_before(terms: Terms, order: Order, low: float, high: float) -> float | None:
    """Return the last score that was tried before the range from `low` up to `high`, which failed."""
    if order is Order.FLAGGING_LESS:
        return high if np.isfinite(high) else None
    every_row = np.ones(len(terms.if_flagged), dtype=bool)
    parts = (scores[: count_under(scores, low)] for scores in terms.units.sorted_scores(every_row))
    return max((float(below[-1]) for below in parts if len(below)), default=None)
