"""True error rates, with intervals, from counts on noisy labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.binomial import Floats, lower_bound, upper_bound
from np_lightning.stats.summary import ScoreSummary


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


def type2_error(
    summary: ScoreSummary, above0: ArrayLike, above1: ArrayLike, weight: Estimate | float, risk: float
) -> Estimate:
    """The true type II error at cutoffs that have these counts above them."""
    own = share(np.subtract(summary.n1, above1), summary.n1, risk)
    return unmix(own, share(np.subtract(summary.n0, above0), summary.n0, risk), weight)
