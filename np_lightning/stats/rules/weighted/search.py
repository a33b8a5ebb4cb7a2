"""Test thresholds from the top down, and stop at the first that fails."""

from collections.abc import Callable

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.rules.weighted.gaffke import p_value
from np_lightning.stats.rules.weighted.units import Groups, Items


def lowest_safe_threshold(
    units: Items | Groups, kept: Floats, released: Floats, bound: Callable[[float], float], delta: float
) -> float | None:
    """The lowest threshold that passes, with all above it; None if the very highest fails.

    Releasing an item of negative weight lowers K, so bisection is wrong. But over a range of thresholds, K is
    at most its value with the range's rising rows released and its falling ones kept. Ranges that pass even
    so are skipped, and the rest are halved. `bound` gives U at a threshold, and grows as that falls.
    """
    rising = released > kept

    def passes(low: float, high: float) -> bool:
        return p_value(*units.sums(kept, released, np.where(rising, low, high)), bound(low)) <= delta

    if not passes(np.inf, np.inf):
        return None
    rows = units.sorted_scores(released != kept)
    ranges = [(-np.inf, np.inf)]  # each holds the thresholds from its first number up to its second
    while ranges:
        low, high = ranges.pop()
        if passes(low, high):
            continue
        inside = max((row[row.searchsorted(low, "right") : row.searchsorted(high)] for row in rows), key=len)
        if len(inside):
            middle = float(inside[len(inside) // 2])
            ranges += [(low, middle), (middle, high)]
        elif not passes(low, low):
            return high if np.isfinite(high) else None
    return float(min(row[0] for row in rows if len(row)))
