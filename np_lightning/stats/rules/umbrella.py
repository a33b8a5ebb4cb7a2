"""The noise-adjusted umbrella rule: Algorithm 1 of Yao, Rava, Tong and James.

The names are the paper's. The threshold is one of the scores `t`, half of those labelled protected. The other
half, `e0`, and the other label's scores, `e1`, estimate how far the noise overstates the misses.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import ROUNDING, Floats, fewest_items, upper_bound
from np_lightning.stats.maths.cut import count_flagged
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.maths.seeds import generator, seed_for_rows
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.noise_correcting import NoiseCorrectingRule

_BRANCHES = 16


class Umbrella(NoiseCorrectingRule):
    name = "umbrella"
    title = "the noise-adjusted umbrella rule"
    is_asymptotic = True

    def min_items(self, level: float, delta: float) -> int:
        return 2 * fewest_items(level, delta)  # the threshold comes from half of them

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        noise = NoiseLevels(sample.noise.m0, sample.noise.m1)
        if sample.checked is not None:
            noise = self.audit_bounds(sample.checked.counts(), sample.n0, sample.n0 // 2, target.goal)
        # The noise correction can make up for epsilon, so with noise only alpha itself must be in reach.
        counting.require_items(
            self, sample.n0, counting.LABELLED_PROTECTED, target, noise, less_epsilon=noise.m0 == 1
        )
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        e1 = counting.sorted_where(scores, ~sample.is_protected)
        # Split by position, before sorting: a fixed seed applied to ranks would not give independent halves.
        protected = scores.compress(sample.is_protected)
        in_t = random_half(len(protected), seed_for_rows(target.seed, protected))
        t = counting.sorted_where(protected, in_t)
        e0 = counting.sorted_where(protected, ~in_t)
        return choose_on_splits(t, e0, e1, noise, target)


def choose_on_splits(t: Floats, e0: Floats, e1: Floats, noise: NoiseLevels, target: Target) -> Choice:
    """Apply the rule to the paper's three splits, each sorted."""
    goal = counting.misses_to_test(target, noise)
    weight = type1_weight(noise.m0, noise.m1)
    threshold = adjusted_threshold(t, e0, e1, goal.level, goal.delta, weight)
    choice = counting.choice_among(threshold, [t, e0], e1, target)
    return replace(choice, violation_rate=_violation_rate(choice, goal.delta, weight))


def adjusted_threshold(
    t: Floats, e0: Floats, e1: Floats, alpha: float, delta: float, weight: float
) -> float | None:
    """Find t(k) for the smallest k with a(k) - D(k) <= alpha, where `weight` is the paper's M.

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
        cdf0 = count_flagged(e0, t[edges]) / len(e0)
        cdf1 = count_flagged(e1, t[edges]) / len(e1)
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
    """Choose n // 2 positions out of n, uniformly at random.

    Coin flips, then a few corrections to reach the exact count: no position is favoured, and unlike a
    permutation it stays in the CPU's cache at millions of items.
    """
    rng = generator(seed, "halves")
    chosen = rng.integers(0, 2, n, dtype=bool)
    surplus = np.count_nonzero(chosen) - n // 2
    too_common = np.flatnonzero(chosen if surplus > 0 else ~chosen)
    chosen[rng.choice(too_common, abs(surplus), replace=False)] = surplus < 0
    return chosen


def _violation_rate(choice: Choice, delta: float, weight: float) -> float:
    """Estimate how often the rule breaks its promise at these sizes.

    The paper's margin covers the sampling error of t alone, so this compares it with the whole error.
    """
    summary, n_t = choice.summary, choice.n_threshold
    above0, above1 = summary.counts_at(choice.threshold)
    p0 = (above0 + 1) / (summary.n0 + 2)
    p1 = (above1 + 1) / (summary.n1 + 2)
    covered = p0 * (1 - p0) / n_t
    ignored = weight**2 * (p0 * (1 - p0) / max(summary.n0 - n_t, 1) + p1 * (1 - p1) / summary.n1)
    return float(special.ndtr(special.ndtri(delta) * (covered / (covered + ignored)) ** 0.5))


RULE = Umbrella()
