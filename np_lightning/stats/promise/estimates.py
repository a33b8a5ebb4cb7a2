"""The true errors of a stored calibration, estimated from the summary of scores that it keeps.

The summary counts the items above each of some cutoffs, by label. Under class-conditional noise, each label's
counts are a mix of the two true classes', which `unmix` undoes. A record with a `weighting` holds the true
classes' shares itself.
"""

from dataclasses import dataclass

import numpy as np

from np_lightning.stats.maths.estimates import Estimate, share, unmix, weighted_share
from np_lightning.stats.maths.noise import CLEAN, type1_weight, type2_weight
from np_lightning.stats.promise.guarantee import Guarantee
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.record import Record, Weighting

EVERY_CUTOFF = slice(None)
TAIL_OF_95 = 0.025  # the chance that each end of a 95% interval misses


@dataclass(frozen=True)
class Estimates:
    """What a record's summary says of the true classes. No promise rests on it."""

    record: Record
    guarantee: Guarantee

    def type1(self, tail: float, cutoffs: int | slice = EVERY_CUTOFF) -> Estimate:
        """Estimate the type I error at the summary's cutoffs; each bound misses with the chance `tail`."""
        summary, weighting = self.record.summary, self.record.weighting
        if weighting is not None:
            released = np.array(weighting.released0)[cutoffs]
            return weighted_share(released, np.array(weighting.size0)[cutoffs], tail)
        above0, above1 = summary.counts()
        released0 = share(above0[cutoffs], summary.n0, tail)
        if not summary.n1:
            return released0
        released1 = share(above1[cutoffs], summary.n1, tail)
        audit = self._audit_of_labels()
        weight = audit.type1_weight(tail) if audit else type1_weight(*self.noise_levels())
        return unmix(released0, released1, weight)

    def type2(self, tail: float, cutoffs: int | slice = EVERY_CUTOFF) -> Estimate:
        """Estimate the type II error at the summary's cutoffs; each bound misses with the chance `tail`."""
        summary, weighting = self.record.summary, self.record.weighting
        if weighting is not None:
            flagged = 1 - np.array(weighting.released1)[cutoffs]
            return weighted_share(flagged, np.array(weighting.size1)[cutoffs], tail)
        above0, above1 = summary.counts()
        flagged0 = share(summary.n0 - above0[cutoffs], summary.n0, tail)
        flagged1 = share(summary.n1 - above1[cutoffs], summary.n1, tail)
        audit = self._audit_of_labels()
        weight = audit.type2_weight(tail) if audit else type2_weight(*self.noise_levels())
        return unmix(flagged1, flagged0, weight)

    def noise_levels(self) -> tuple[float, float]:
        """Return the best guess at m0 and m1, for the classes that the summary counts by."""
        record = self.record
        if self.guarantee.counts_audit_alone:
            return CLEAN
        if record.audit is None:
            return record.m0, record.m1
        if record.weighting is None:
            return record.audit.levels()
        return self._best_fitting_mixes(record.weighting)

    def assumed_type1(self) -> float:
        """Return the type I error at the threshold, with the noise that the promise takes for granted."""
        record, summary = self.record, self.record.summary
        position = record.threshold_position()
        if record.weighting is not None:
            return record.weighting.released0[position]
        released0 = summary.above0[position] / summary.n0
        if not self.guarantee.uses_noise_levels:
            return released0
        released1 = summary.above1[position] / summary.n1
        return max(0.0, released0 + type1_weight(record.m0, record.m1) * (released0 - released1))

    def assumed_protected(self) -> float:
        """Return how many held-out items are truly protected, with that same noise."""
        record = self.record
        if self.guarantee.uses_noise_levels:
            return record.m0 * record.n0 + record.m1 * record.n1
        return record.n0

    def _audit_of_labels(self) -> AuditCounts | None:
        """Return the audit's counts, if they tell the noise in the summary's classes."""
        return None if self.guarantee.counts_audit_alone else self.record.audit

    def _best_fitting_mixes(self, weighting: Weighting) -> tuple[float, float]:
        """Fit each label's scores as a mix of the true classes'. An aimed audit's counts would mislead."""
        summary = self.record.summary
        between_classes = np.subtract(weighting.released0, weighting.released1)
        if not between_classes.any():
            return self.record.m0, self.record.m1

        def protected_share(above: np.ndarray, n_items: int) -> float:
            beyond_others = above / max(n_items, 1) - weighting.released1
            least_squares = beyond_others @ between_classes / (between_classes @ between_classes)
            return float(np.clip(least_squares, 0, 1))

        above0, above1 = summary.counts()
        return protected_share(above0, summary.n0), protected_share(above1, summary.n1)
