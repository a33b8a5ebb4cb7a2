"""The exact rule: test thresholds from the top down, and stop at the first that fails.

A threshold passes when the number of items labelled protected above it is at most a boundary that grows
with the number of other items above it. docs/exact-rule.md has the proof.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.exact_boundary import find_boundary
from np_lightning.stats.rules.interface import Choice, NoiseLevels
from np_lightning.stats.rules.noise_correcting import NoiseCorrectingRule


class Exact(NoiseCorrectingRule):
    title = "the exact rule"

    def useful_checks(self, n0: int) -> int:
        return n0 // 2  # the other half must stay unseen

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        noise, found, what = NoiseLevels(target.m0, target.m1), sample.n0, counting.LABELLED_PROTECTED
        if sample.audit is not None:
            # The proof needs noise bounds that are independent of the scores that are counted.
            bounding = sample.audit.at_most_half(sample.n0, sample.n1, target.seed)
            counts = bounding.counts()
            found, what = found - counts.checked0, f"{what} beside those that bound the noise"
            noise = replace(self.audit_bounds(counts, found, found, target), bounding=bounding.positions)
        counting.require_items(self, found, what, target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        is_protected = sample.is_protected
        other = counted_other = counting.sorted_where(scores, ~is_protected)
        if noise.bounding is None:
            protected = [counting.sorted_where(scores, is_protected)]
        else:
            counted = np.ones(len(scores), dtype=bool)
            counted[noise.bounding] = False
            protected = [counting.sorted_where(scores, is_protected & side) for side in (counted, ~counted)]
            counted_other = counting.sorted_where(scores, ~is_protected & counted)
        weight = type1_weight(noise.m0, noise.m1)
        threshold = exact_threshold(protected[0], counted_other, *counting.remaining(target, noise), weight)
        return counting.choice_among(threshold, protected, other, target)


def exact_threshold(
    protected: Floats, other: Floats, alpha: float, delta: float, weight: float
) -> float | None:
    """The threshold for sorted scores, where `weight` is M; None if there are too few protected items."""
    boundary = find_boundary(len(protected), len(other), alpha, delta, weight)
    if boundary.allowed[0] < 0:
        return None
    rank = 1
    while True:
        candidate = protected[-rank]
        allowed = boundary(len(other) - int(np.searchsorted(other, candidate, side="left")))
        if rank > allowed:
            return float(candidate)
        rank = allowed + 1  # the boundary never falls, so every rank up to `allowed` passes too


RULE = Exact()
