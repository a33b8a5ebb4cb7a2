"""The exact rule: test thresholds from the top down, and stop at the first that fails.

A threshold passes when the number of items labelled protected above it is at most a boundary that grows
with the number of other items above it. docs/exact-rule.md has the proof.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import count_released, count_tied
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.problem.draws import Draw, draw_by_label_up_to_half
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.exact_boundary import find_boundary
from np_lightning.stats.rules.noise_correcting import NoiseCorrectingRule


class Exact(NoiseCorrectingRule):
    name = "exact"
    title = "the exact rule"

    def audit_draw(self) -> Draw:
        return draw_by_label_up_to_half  # the other half must stay unseen

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        if sample.checked is None:
            noise = NoiseLevels(sample.noise.m0, sample.noise.m1)
            counting.require_items(self, sample.n0, counting.LABELLED_PROTECTED, target, noise)
            return noise
        # The proof needs noise bounds that are independent of the scores that are counted.
        bounding = sample.checked.at_most_half(sample.n0, sample.n1, target.seed)
        counts = bounding.counts()
        n_counted = sample.n0 - counts.checked0
        noise = self.audit_bounds(counts, n_counted, n_counted, target.goal)
        what = f"{counting.LABELLED_PROTECTED} beside those that bound the noise"
        counting.require_items(self, n_counted, what, target, noise)
        return replace(noise, bounding=bounding.positions)

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        is_protected = sample.is_protected
        other = counting.sorted_where(scores, ~is_protected)
        if noise.bounding is None:
            counted_protected = counting.sorted_where(scores, is_protected)
            counted_other = other
            protected_parts = [counted_protected]
        else:
            is_counted = np.ones(len(scores), dtype=bool)
            is_counted[noise.bounding] = False
            counted_protected = counting.sorted_where(scores, is_protected & is_counted)
            counted_other = counting.sorted_where(scores, ~is_protected & is_counted)
            protected_parts = [counted_protected, counting.sorted_where(scores, is_protected & ~is_counted)]
        goal = counting.misses_to_test(target, noise)
        weight = type1_weight(noise.m0, noise.m1)
        threshold = exact_threshold(counted_protected, counted_other, goal.level, goal.delta, weight)
        return counting.choice_among(threshold, protected_parts, other, target)


def exact_threshold(
    protected: Floats, other: Floats, alpha: float, delta: float, weight: float
) -> float | None:
    """Find the threshold for sorted scores; None if there are too few protected items.

    `weight` is M = (1 - m0) / (m0 - m1), the size of the correction for noise.
    """
    boundary = find_boundary(len(protected), len(other), alpha, delta, weight)
    if boundary.allowed[0] < 0:
        return None
    rank = 1
    while True:
        candidate = protected[-rank]
        # This tests the thresholds just under the candidate, which would release its ties too.
        others_above = count_released(other, candidate) + count_tied(other, candidate)
        allowed = boundary(others_above)
        if rank > allowed:
            return float(candidate)
        rank = allowed + 1  # the boundary never falls, so every rank up to `allowed` passes too


RULE = Exact()
