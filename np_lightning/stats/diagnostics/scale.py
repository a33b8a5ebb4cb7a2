"""Notice new scores that are on another scale than those that the threshold was found on.

The held-out scores are known only by the record's summary: some of their quantiles, the *cutoffs*, and how
many of each class lie above each. Cutoffs are low for the protected class; all else is on the user's scale.
"""

import math

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, at_least
from np_lightning.stats.maths.cut import count_released
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.scoring import score_in_words

_FALSE_ALARM = 1e-6

# For scales that run from 0 to a top: probabilities, and per cent.
_TOPS = (1, 100)
_ROUNDING = 0.01  # of the top
_NEAR_THE_TOP = 0.85  # of the top
_PILE = 0.08  # of the cutoffs

# A heavy tail passes the held-out scores' range now and then: about this often at most, in as many new items.
_USUAL_OUTLIERS = 5
_NEARLY_ALL = 0.9  # of a held-out class
_UNSEEN_ITEMS = 3  # added to a count, so that a share is never taken for zero
_BEYOND_ANY_MIX = 0.35  # of the new items


class ScaleWatch:
    """Takes scores a batch at a time, so that a sorted file or a small batch is judged as a whole.

    Attributes:
        record: The calibration whose scale is expected.
        reduced: Whether the user, not the library, made one score out of the model's several columns.
        sign: 1 or -1, which turns a score to the cutoffs' scale, or back.
        cutoffs: Those of the record's summary.
        low, high: The range of the held-out scores.
        bounded: Whether they are on a scale with fixed ends, as probabilities are.
        limits: The range past which a new score lies far outside.
        count, outside: How many finite scores were added, and how many of them lie past the limits.
        least, most: The range of those scores.
        above: How many of them lie above each cutoff. Counted only if `reduced`.
    """

    def __init__(self, record: Record, reduced: bool = False) -> None:
        self.record = record
        self.reduced = reduced
        self.sign = record.coding.orient(1)
        self.cutoffs = np.array(record.summary.cutoffs)
        ends = self.sign * self.cutoffs[[0, -1]]
        self.low, self.high = sorted(ends.tolist())

        top = self._top_of_scale()
        self.bounded = top is not None
        if top is None:
            span = self.high - self.low
            self.limits = (self.low - span, self.high + span)
        else:
            self.limits = (-_ROUNDING * top, (1 + _ROUNDING) * top)

        self.count = 0
        self.outside = 0
        self.least = np.inf
        self.most = -np.inf
        self.above = np.zeros(len(self.cutoffs), dtype=np.int64)

    def _top_of_scale(self) -> int | None:
        """Find the top of a scale from 0, if the scores pile up towards both ends. They cannot leave that."""
        for top in _TOPS:
            starts_near_zero = 0 <= self.low < top / 10
            if starts_near_zero and self._fills_up_to(top):
                return top
        return None

    def _fills_up_to(self, top: float) -> bool:
        """Tell whether the held-out scores pile up below `top`, and never pass it."""
        if self.high > top:
            return False
        # The cutoffs are quantiles of each class, so their share says how many scores lie there.
        is_near_top = self.sign * self.cutoffs > _NEAR_THE_TOP * top
        return bool(np.mean(is_near_top) > _PILE)

    def are_outside(self, scores: Floats) -> NDArray[np.bool_]:
        """Tell which scores lie past the limits."""
        lower_limit, upper_limit = self.limits
        return (scores < lower_limit) | (scores > upper_limit)

    def add(self, scores: Floats) -> "ScaleWatch":
        """Count in a batch of scores, one per item, and return this watch."""
        if not scores.size:
            return self
        least = float(scores.min())
        most = float(scores.max())
        if math.isinf(least) or math.isinf(most):  # such a score is on every scale
            return self.add(scores[np.isfinite(scores)])

        self.count += scores.size
        self.least = min(self.least, least)
        self.most = max(self.most, most)
        lower_limit, upper_limit = self.limits
        if least < lower_limit or most > upper_limit:
            self.outside += int(self.are_outside(scores).sum())
        if self.reduced:
            sorted_scores = np.sort(self.sign * scores.ravel())
            self.above += count_released(sorted_scores, self.cutoffs)
        return self

    def diagnostics(self) -> list[Diagnostic]:
        """Warn if the scores so far seem to be on another scale."""
        cause = self._sign_of_other_scale()
        if cause is None:
            return []
        score = self._held_out_score_in_words()
        return [diagnose("other-scale", cause=cause, score=score, low=self.low, high=self.high)]

    def _sign_of_other_scale(self) -> str | None:
        """Put the first sign of another scale into words. None if there is none."""
        new_range = f"from {self.least:.3g} to {self.most:.3g}"
        if self._are_out_of_range():
            return f"{self.outside:,} of {self.count:,} lie far outside, {new_range}"
        if self._have_become_probabilities():
            return f"all {self.count:,} lie from 0 to 1"
        if self._are_unlike_any_mix():
            return f"they are one number per item, {new_range}"
        return None

    def _held_out_score_in_words(self) -> str:
        scoring = self.record.scoring
        if scoring is not None and scoring.path is not None:
            return scoring.path.score
        coding = self.record.coding
        return score_in_words(coding.columns, coding.protected)

    def _are_out_of_range(self) -> bool:
        """Tell whether more scores lie past the limits than a heavy tail would explain."""
        if not self.outside:
            return False
        if self.bounded:
            return True
        n_held_out = self.record.summary.n0 + self.record.summary.n1
        usual_rate = min(0.5, _USUAL_OUTLIERS / n_held_out)
        return bool(at_least(self.outside, self.count, usual_rate) < _FALSE_ALARM)

    def _have_become_probabilities(self) -> bool:
        """Tell whether all the scores lie from 0 to 1, which by the held-out ones is too unlikely."""
        vary_from_0_to_1 = self.least >= 0 and self.most <= 1 and self.least < self.most
        were_from_0_to_1 = self.low >= -_ROUNDING and self.high <= 1 + _ROUNDING
        if were_from_0_to_1 or not vary_from_0_to_1:
            return False
        # Go by the class that has most there, since new items may all be of one.
        summary = self.record.summary
        classes = [(summary.above0, summary.n0), (summary.above1, summary.n1)]
        share = max(self._share_from_0_to_1(above, n_items) for above, n_items in classes if n_items)
        return share < _NEARLY_ALL and share**self.count < _FALSE_ALARM

    def _share_from_0_to_1(self, above: tuple[int, ...], n_items: int) -> float:
        """Overestimate the share of a held-out class from 0 to 1, by the cutoffs that enclose that."""
        start, end = sorted((0, self.sign))  # 0 and 1, on the cutoffs' scale
        last_before = np.searchsorted(self.cutoffs, start) - 1
        first_after = np.searchsorted(self.cutoffs, end)
        n_from_start = above[last_before] if last_before >= 0 else n_items
        n_past_end = above[first_after] if first_after < len(above) else 0
        return (n_from_start - n_past_end + _UNSEEN_ITEMS) / (n_items + _UNSEEN_ITEMS)

    def _are_unlike_any_mix(self) -> bool:
        """Tell whether scores that the user reduced are far from any mix of the two held-out classes.

        In a mix, the share above each cutoff lies between the two classes' shares.
        """
        summary = self.record.summary
        if not self.reduced or not self.count or not summary.n1:
            return False
        above0, above1 = summary.counts()
        shares0 = above0 / summary.n0
        shares1 = above1 / summary.n1
        new_shares = self.above / self.count
        excess = new_shares - np.maximum(shares0, shares1)
        shortfall = np.minimum(shares0, shares1) - new_shares
        largest_gap = np.maximum(excess, shortfall).max()
        gap_by_chance = np.sqrt(-np.log(_FALSE_ALARM) / (2 * self.count))
        return bool(largest_gap > _BEYOND_ANY_MIX + gap_by_chance)


def check_scale(record: Record, given: Floats, reduced: Floats) -> list[Diagnostic]:
    """Check all the scores at once. They come as they were `given`, and `reduced` to one per item."""
    n_columns = record.coding.columns
    is_reduced_by_user = given.ndim == 1 and n_columns is not None
    may_be_one_items_logits = is_reduced_by_user and len(given) == n_columns
    if may_be_one_items_logits and record.scoring is None:
        return [diagnose("logits-or-items", count=len(given))]
    watch = ScaleWatch(record, is_reduced_by_user)
    return watch.add(reduced).diagnostics()
