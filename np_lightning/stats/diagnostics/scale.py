"""Notice new scores that are on another scale than those that the threshold was found on."""

import math

import numpy as np

from np_lightning.stats.maths.binomial import Floats, at_least
from np_lightning.stats.maths.cut import count_released
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.scoring import score_in_words

_FALSE_ALARM = 1e-6
_ROUNDING = 0.01
_BEYOND_ANY_MIX = 0.35


class ScaleWatch:
    """Takes scores a batch at a time, so that a sorted file or a small batch is judged as a whole.

    `reduced` says that the user, not the library, made one score out of the model's several columns.
    """

    def __init__(self, record: Record, reduced: bool = False) -> None:
        self.record, self.reduced = record, reduced
        self.sign = record.coding.orient(1)
        self.cutoffs = np.array(record.summary.cutoffs)
        self.low, self.high = sorted((self.sign * self.cutoffs[[0, -1]]).tolist())
        span = self.high - self.low
        # Scores that pile up towards both ends of 0 to 1, or of 0 to 100, cannot leave it.
        top = next((top for top in (1, 100) if 0 <= self.low < top / 10 and self._fills_up_to(top)), None)
        self.bounded = top is not None
        self.limits = (
            (-_ROUNDING * top, (1 + _ROUNDING) * top) if top else (self.low - span, self.high + span)
        )
        self.count = self.outside = 0
        self.least, self.most = np.inf, -np.inf
        self.above = np.zeros(len(self.cutoffs), dtype=np.int64)

    def _fills_up_to(self, top: float) -> bool:
        # The cutoffs are quantiles of each class, so their share says how many scores lie there.
        return self.high <= top and bool(np.mean(self.sign * self.cutoffs > 0.85 * top) > 0.08)

    def are_outside(self, scores: Floats) -> np.ndarray:
        return (scores < self.limits[0]) | (scores > self.limits[1])

    def add(self, scores: Floats) -> "ScaleWatch":
        if scores.size:
            least, most = float(scores.min()), float(scores.max())
            if math.isinf(least) or math.isinf(most):  # such a score is on every scale
                return self.add(scores[np.isfinite(scores)])
            self.count += scores.size
            self.least, self.most = min(self.least, least), max(self.most, most)
            if least < self.limits[0] or most > self.limits[1]:
                self.outside += int(self.are_outside(scores).sum())
            if self.reduced:
                self.above += count_released(np.sort(self.sign * scores.ravel()), self.cutoffs)
        return self

    def diagnostics(self) -> list[Diagnostic]:
        cause = self._out_of_range() or self._like_probabilities() or self._unlike_any_mix()
        if cause is None:
            return []
        path, coding = self.record.scoring and self.record.scoring.path, self.record.coding
        score = path.score if path else score_in_words(coding.columns, coding.protected)
        return [diagnose("other-scale", cause=cause, score=score, low=self.low, high=self.high)]

    def _out_of_range(self) -> str | None:
        held_out = self.record.summary.n0 + self.record.summary.n1
        # A heavy tail passes the held-out scores' range now and then, at about this rate at most.
        usual = min(0.5, 5 / held_out)
        if self.outside and (self.bounded or at_least(self.outside, self.count, usual) < _FALSE_ALARM):
            return (
                f"{self.outside:,} of {self.count:,} lie far outside, from {self.least:.3g} to "
                f"{self.most:.3g}"
            )
        return None

    def _like_probabilities(self) -> str | None:
        if not 0 <= self.least < self.most <= 1 or (self.low >= -_ROUNDING and self.high <= 1 + _ROUNDING):
            return None
        summary, (start, end) = self.record.summary, sorted((0, self.sign))
        first, last = np.searchsorted(self.cutoffs, start) - 1, np.searchsorted(self.cutoffs, end)
        # The most of either class that lies from 0 to 1, since new items may all be of one.
        inside = max(
            ((n if first < 0 else above[first]) - (above[last] if last < len(above) else 0) + 3) / (n + 3)
            for above, n in ((summary.above0, summary.n0), (summary.above1, summary.n1))
            if n
        )
        return (
            f"all {self.count:,} lie from 0 to 1"
            if inside < 0.9 and inside**self.count < _FALSE_ALARM
            else None
        )

    def _unlike_any_mix(self) -> str | None:
        summary = self.record.summary
        if not (self.reduced and self.count and summary.n1):
            return None
        shares, found = np.array(summary.counts()) / [[summary.n0], [summary.n1]], self.above / self.count
        gap = np.maximum(found - shares.max(0), shares.min(0) - found).max()
        is_clear = gap > _BEYOND_ANY_MIX + np.sqrt(-np.log(_FALSE_ALARM) / (2 * self.count))
        return f"they are one number per item, from {self.least:.3g} to {self.most:.3g}" if is_clear else None


def check_scale(record: Record, given: Floats, reduced: Floats) -> list[Diagnostic]:
    """For all the scores at once: as they were `given`, and with one per item."""
    by_user = given.ndim == 1 and record.coding.columns is not None
    if by_user and len(given) == record.coding.columns and record.scoring is None:
        return [diagnose("logits-or-items", count=len(given))]
    return ScaleWatch(record, by_user).add(reduced).diagnostics()
