"""Binomial tails and exact (Clopper-Pearson) bounds, without the slow import of `scipy.stats`."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Lets a bound that equals its target on paper pass in floating point too, as with (1 - .1)**2 <= .81.
ROUNDING = 1 + 1e-12


def at_most(count: ArrayLike, n: ArrayLike, p: ArrayLike) -> Floats:
    """P(X <= count) for X ~ Binomial(n, p)."""
    k, size = np.asarray(count, dtype=float), np.asarray(n, dtype=float)
    inside = special.betainc(np.maximum(size - k, 1), np.maximum(k + 1, 1), 1 - np.asarray(p))
    return np.where(k < 0, 0.0, np.where(k >= size, 1.0, inside))


def at_least(count: ArrayLike, n: ArrayLike, p: ArrayLike) -> Floats:
    """P(X >= count) for X ~ Binomial(n, p)."""
    return at_most(np.subtract(n, count), n, 1 - np.asarray(p))


def upper_bound(count: ArrayLike, n: int, risk: float) -> Floats:
    """A bound that the true share exceeds with probability at most `risk`."""
    k = np.asarray(count, dtype=float)
    return np.where(k >= n, 1.0, special.betainccinv(k + 1, np.maximum(n - k, 1), risk))


def lower_bound(count: ArrayLike, n: int, risk: float) -> Floats:
    """A bound that the true share falls below with probability at most `risk`."""
    return 1 - upper_bound(n - np.asarray(count), n, risk)


def largest_passing_count(n: int, p: float, risk: float) -> int:
    """The largest count with P(X <= count) <= risk, or -1 if even zero is too likely."""
    passing, failing = -1, n
    while failing - passing > 1:
        middle = (passing + failing) // 2
        if special.betainc(n - middle, middle + 1, 1 - p) <= risk * ROUNDING:
            passing = middle
        else:
            failing = middle
    return passing


def fewest_items(p: float, risk: float) -> int:
    """The smallest n at which a count of zero passes."""
    n = math.ceil(math.log(risk) / math.log1p(-p))
    if n > 1 and largest_passing_count(n - 1, p, risk) >= 0:
        n -= 1  # the ratio was a whole number, plus rounding
    return n
