"""The noise-adjusted umbrella rule: Algorithm 1 of Yao, Rava, Tong and James."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.binomial import ROUNDING, Floats, fewest_items, upper_bound
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.noise import type1_weight
from np_lightning.stats.record import Record
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Choice, NoiseLevels
from np_lightning.stats.rules.noise_correcting import NoiseCorrectingRule, audit_checks, level_checks
from np_lightning.stats.seeds import generator
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import ScoreSummary

_BRANCHES = 16
_TOLERATED_EXCESS = 1.3


class Umbrella(NoiseCorrectingRule):
    title = "the noise-adjusted umbrella rule"

    def min_items(self, alpha: float, delta: float) -> int:
        return 2 * fewest_items(alpha, delta)  # the threshold comes from half of them

    def is_proved(self, record: Record) -> bool:
        return record.m0 == 1

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        noise = NoiseLevels(settings.m0, settings.m1)
        if labels.audit is not None:
            noise = self.audit_bounds(labels.audit.counts(), labels.n0, labels.n0 // 2, settings)
        # The noise correction can make up for epsilon, so with noise only alpha itself must be in reach.
        counting.require_items(
            self, labels.n0, counting.LABELLED_PROTECTED, settings, noise, less_epsilon=noise.m0 == 1
        )
        return noise

    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        e1 = counting.sorted_where(scores, ~labels.is_protected)
        # Split by position, before sorting: a fixed seed applied to ranks would not give independent halves.
        protected = scores.compress(labels.is_protected)
        in_t = random_half(len(protected), settings.seed)
        t, e0 = counting.sorted_where(protected, in_t), counting.sorted_where(protected, ~in_t)
        return choose_on_splits(t, e0, e1, noise, settings).warned(*audit_checks(scores, labels, settings))


def choose_on_splits(t: Floats, e0: Floats, e1: Floats, noise: NoiseLevels, settings: Settings) -> Choice:
    """The rule on the paper's three splits, each sorted."""
    (alpha, delta), weight = counting.target(settings, noise), type1_weight(noise.m0, noise.m1)
    threshold = adjusted_threshold(t, e0, e1, alpha, delta, weight)
    choice = counting.checked_choice(threshold, [t, e0], e1, settings)
    return choice.warned(
        *level_checks(choice, noise), *_reliability(choice.summary, choice.threshold, len(t), delta, weight)
    )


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


def _reliability(
    summary: ScoreSummary, threshold: float, n_t: int, delta: float, weight: float
) -> Iterator[str]:
    """The paper's margin covers the sampling error of t alone; compare it with the whole error."""
    above0, above1 = summary.counts_at(threshold)
    p0, p1 = (above0 + 1) / (summary.n0 + 2), (above1 + 1) / (summary.n1 + 2)
    covered = p0 * (1 - p0) / n_t
    ignored = weight**2 * (p0 * (1 - p0) / max(summary.n0 - n_t, 1) + p1 * (1 - p1) / summary.n1)
    rate = special.ndtr(special.ndtri(delta) * (covered / (covered + ignored)) ** 0.5)
    if rate > _TOLERATED_EXCESS * delta:
        yield (
            "The umbrella rule is unreliable at this noise and these sample sizes: it ignores the sampling "
            "error of its noise correction, so the type I error exceeds alpha with probability about "
            f'{rate:.2g}, not {delta:.2g}. Use rule="exact".'
        )


RULE = Umbrella()
