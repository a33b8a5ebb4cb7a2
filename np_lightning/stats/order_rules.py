"""The umbrella rules, which take the threshold from an order statistic.

Scores arrive sorted upwards, with the protected class on the low side. The original rule is by Tong, Feng
and Li (2018), and the noise-adjusted one is Algorithm 1 of Yao, Rava, Tong and James.
"""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import ROUNDING, Floats, largest_passing_count, upper_bound
from np_lightning.stats.seeds import generator

_BRANCHES = 16


def original_threshold(protected: Floats, alpha: float, delta: float) -> float | None:
    allowed_above = largest_passing_count(len(protected), alpha, delta)
    return float(protected[-1 - allowed_above]) if allowed_above >= 0 else None


def adjusted_threshold(
    t: Floats, e0: Floats, e1: Floats, alpha: float, delta: float, weight: float
) -> float | None:
    """t(k) for the smallest k with a(k) - D(k) <= alpha, where `weight` is the paper's M.

    The criterion is not monotone in k, so bisection is wrong, and a Beta quantile for every k is slow.
    But its three parts are each monotone, which bounds it over a block of k from the block's two ends.
    Blocks that cannot pass are skipped and the rest are searched in order.
    """
    n = len(t)
    blocks = [(0, n - 1)]
    while blocks:
        first, last = blocks.pop()
        edges = np.unique(first + np.arange(_BRANCHES + 1) * (last - first) // _BRANCHES)
        noisy_bound = upper_bound(n - 1 - edges, n, delta)
        cdf0 = np.searchsorted(e0, t[edges], side="right") / len(e0)
        cdf1 = np.searchsorted(e1, t[edges], side="right") / len(e1)
        if last - first <= _BRANCHES:
            passes = noisy_bound - np.maximum(0, weight * (cdf0 - cdf1)) <= alpha * ROUNDING
            if passes.any():
                return float(t[edges[passes.argmax()]])
            continue
        best_case = noisy_bound[1:] - np.maximum(0, weight * (cdf0[1:] - cdf1[:-1]))
        hopeful = np.flatnonzero(best_case <= alpha * ROUNDING)
        blocks.extend((edges[i], edges[i + 1]) for i in hopeful[::-1])
    return None


def random_half(n: int, seed: int) -> NDArray[np.bool_]:
    """A uniformly random choice of n // 2 positions out of n.

    Coin flips, then a few corrections to reach the exact count: no position is favoured, and unlike a
    permutation it stays in the CPU's cache at millions of items.
    """
    rng = generator(seed, "halves")
    chosen = rng.integers(0, 2, n, dtype=bool)
    surplus = np.count_nonzero(chosen) - n // 2
    too_common = np.flatnonzero(chosen if surplus > 0 else ~chosen)
    chosen[rng.choice(too_common, abs(surplus), replace=False)] = surplus < 0
    return chosen
