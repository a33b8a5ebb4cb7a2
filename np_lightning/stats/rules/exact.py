"""The exact rule: test thresholds from the top down, and stop at the first that fails.

A threshold passes when the number of items labelled protected above it is at most a boundary that grows
with the number of other items above it. docs/exact-rule.md has the proof.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.binomial import Floats
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.noise import type1_weight
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.exact_boundary import find_boundary
from np_lightning.stats.rules.interface import Choice, NoiseLevels
from np_lightning.stats.rules.noise_correcting import NoiseCorrectingRule, audit_checks, level_checks
from np_lightning.stats.settings import Settings


class Exact(NoiseCorrectingRule):
    title = "the exact rule"

    def useful_checks(self, n0: int) -> int:
        return n0 // 2  # the other half must stay unseen

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        noise, found, what = NoiseLevels(settings.m0, settings.m1), labels.n0, counting.LABELLED_PROTECTED
        if labels.audit is not None:
            # The proof needs noise bounds that are independent of the scores that are counted.
            bounding = labels.audit.at_most_half(labels.n0, labels.n1, settings.seed)
            counts = bounding.counts()
            found, what = found - counts.checked0, f"{what} beside those that bound the noise"
            noise = replace(self.audit_bounds(counts, found, found, settings), bounding=bounding.positions)
        counting.require_items(self, found, what, settings, noise)
        return noise

    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        is_protected = labels.is_protected
        other = counted_other = counting.sorted_where(scores, ~is_protected)
        if noise.bounding is None:
            protected = [counting.sorted_where(scores, is_protected)]
        else:
            counted = np.ones(len(scores), dtype=bool)
            counted[noise.bounding] = False
            protected = [counting.sorted_where(scores, is_protected & side) for side in (counted, ~counted)]
            counted_other = counting.sorted_where(scores, ~is_protected & counted)
        weight = type1_weight(noise.m0, noise.m1)
        threshold = exact_threshold(protected[0], counted_other, *counting.target(settings, noise), weight)
        choice = counting.checked_choice(threshold, protected, other, settings)
        return choice.warned(*level_checks(choice, noise), *audit_checks(scores, labels, settings))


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
