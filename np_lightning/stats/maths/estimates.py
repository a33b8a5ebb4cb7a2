"""True error rates, with intervals, from counts on noisy labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from np_lightning.stats.maths.binomial import Floats, lower_bound, upper_bound


class Estimate(NamedTuple):
    value: Floats
    low: Floats
    high: Floats


def share(count: ArrayLike, n: int, risk: float) -> Estimate:
    """A binomial share, with exact bounds that each miss with probability at most `risk`."""
    return Estimate(np.divide(count, n), lower_bound(count, n, risk), upper_bound(count, n, risk))


def unmix(own: Estimate, opposite: Estimate, weight: Estimate | float) -> Estimate:
    """A true class's error rate, `own + weight * (own - opposite)`.

    `own` is the error rate among the items that carry the class's label, and `opposite` the share of the
    other items on the same side of the threshold. Independent errors add in quadrature, each taken from its
    own exact interval (the method of variance estimates recovery).
    """
    w, w_low, w_high = weight if isinstance(weight, Estimate) else (weight, weight, weight)
    gap = own.value - opposite.value
    value = own.value + w * gap
    from_weight = (w_low - w) * gap, (w_high - w) * gap
    down = (1 + w) * (own.value - own.low), w * (opposite.high - opposite.value), np.minimum(*from_weight)
    up = (1 + w) * (own.high - own.value), w * (opposite.value - opposite.low), np.maximum(*from_weight)
    low, high = value - np.linalg.norm(down, axis=0), value + np.linalg.norm(up, axis=0)
    return Estimate(np.clip(value, 0, 1), np.clip(low, 0, 1), np.clip(high, 0, 1))


def weighted_share(rate: ArrayLike, size: ArrayLike, risk: float) -> Estimate:
    """A share with bounds as if it came from `size` independent items (Korn and Graubard, 1998)."""
    value, n = np.asarray(rate, dtype=float), np.asarray(size, dtype=float)
    hits, misses = value * n, (1 - value) * n
    low = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1e-9), misses + 1, risk), 0.0)
    high = np.where(misses > 0, special.betainccinv(hits + 1, np.maximum(misses, 1e-9), risk), 1.0)
    return Estimate(value, low, high)
