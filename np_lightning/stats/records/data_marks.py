"""Marks that recognise the held-out data that an audit was planned for, without holding any of it."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.records.stored_form import added_in

_CHECKSUMS = 32  # by blocks, and as many by strides
_ROUNDING = 0.004  # of a standard deviation of the scores: another device's, or a spreadsheet's
_STORED_DIGITS = 1e-7  # of a checksum itself
_SAMPLED_SCORES = 10_000
_FENCE = 100  # a score this many times the usual scores' width away from them is an outlier
_GAP = 5  # the usual scores end at a gap of this many times their width
_HUNDRED_PER_CENT = 100


@dataclass(frozen=True)
class DataMarks:
    """What recognises the labels and keys exactly, and the scores up to rounding.

    Attributes:
        labels, groups, subgroups: Digests; empty for keys that the data did not have.
        counted: A digest of which items were not ignored, if some were.
        spread: The standard deviation of the usual scores, which sets how much rounding is let pass.
        score_sums: Checksums of the scores.
        score_range: If some scores are outliers, such as a sentinel of 1e9: the range that all were clipped
            to. A sum that held one would show nothing of the other scores.
    """

    n_items: int
    labels: str
    groups: str
    spread: float
    score_sums: tuple[float, ...]
    counted: str = added_in(2, "")
    subgroups: str = added_in(3, "")
    score_range: tuple[float, ...] = added_in(4, ())

    @classmethod
    def of(
        cls,
        scores: Floats,
        is_protected: NDArray[np.bool_],
        group: Ints | None,
        counted: Ints | None = None,
        subgroup: Ints | None = None,
    ) -> "DataMarks":
        scores, least, most = _finite_scores(scores)
        low, high, spread = _usual_scores(scores)
        has_outliers = least < low or most > high
        sums = _checksums(scores.clip(low, high) if has_outliers else scores)
        return cls(
            n_items=len(scores),
            labels=_digest(np.packbits(is_protected)),
            groups=_digest(group),
            spread=spread,
            score_sums=tuple(float(f"{total:.9g}") for total in sums),
            counted=_digest(counted),
            subgroups=_digest(subgroup),
            score_range=(low, high) if has_outliers else (),
        )

    def matches(self, scores: Floats, is_protected: NDArray[np.bool_]) -> bool:
        try:
            self.require_labels(is_protected)
            self.require_scores(scores)
        except CalibrationError:
            return False
        return True

    def require_labels(self, is_protected: NDArray[np.bool_]) -> None:
        if len(is_protected) != self.n_items:
            cause = f"It was for {self.n_items:,} items, and these are {len(is_protected):,}."
            if len(is_protected) > self.n_items:
                cause += " A plan cannot grow; for data that does, re-check a random share of each new batch."
            raise _other_data(cause)
        if _digest(np.packbits(is_protected)) != self.labels:
            raise _other_data("The labels, their order or the protected class differ. Do not correct them.")

    def require_keys(self, group: Ints | None, subgroup: Ints | None) -> None:
        for name, planned, keys in (("groups", self.groups, group), ("subgroups", self.subgroups, subgroup)):
            if planned and _digest(keys) != planned:
                raise _other_data(f"It was planned by {name}, so pass the same {named(name)}.")

    def require_same_ignored(self, counted: Ints | None) -> None:
        if _digest(counted) != self.counted:
            raise _other_data(
                f"Other items are ignored, which shifts the positions. Pass the same {arg('ignore')}."
            )

    def require_scores(self, scores: Floats) -> None:
        scores, least, most = _finite_scores(scores)
        if self.score_range:
            low, high = self.score_range
            scores = scores.clip(low, high)
            slack = self._slack(self.spread)
        else:
            slack = self._slack_without_range(scores, least, most)
        differences = np.abs(_checksums(scores) - self.score_sums)
        if not np.all(differences <= slack + _STORED_DIGITS * np.abs(self.score_sums)):
            raise _other_data("The scores or their order differ, as with another model or checkpoint.")

    def _slack(self, spread: float) -> Floats:
        """Return how far each checksum may move, if each score is rounded."""
        items_per_sum = self.n_items / _CHECKSUMS + 1
        return np.full(2 * _CHECKSUMS, _ROUNDING * spread * np.sqrt(items_per_sum))

    def _slack_without_range(self, scores: Floats, least: float, most: float) -> Floats:
        """Return the slack for marks that clipped nothing, and so may count outliers into their spread."""
        low, high, usual_spread = _usual_scores(scores)
        slack = self._slack(min(self.spread, usual_spread))
        if low <= least and most <= high:
            return slack
        # An outlier may be rounded too, provided that enough sums without one are left to judge by.
        outliers_by_sum = _checksums(np.abs(scores - scores.clip(low, high)))
        if np.count_nonzero(outliers_by_sum == 0) >= _CHECKSUMS // 2:
            return slack + _ROUNDING * outliers_by_sum
        return slack


def _finite_scores(scores: Floats) -> tuple[Floats, float, float]:
    """Replace any infinite score by the next number past the others. Also return the least and the most."""
    least, most = scores.min(), scores.max()
    if np.isinf(least) or np.isinf(most):
        scores, (least, most) = with_stand_ins(scores)
    return scores, least, most


def _usual_scores(scores: Floats) -> tuple[float, float, float]:
    """Return the range beyond which a score is an outlier, and the standard deviation within it.

    The range is judged by distinct values, so that a sentinel is one of them however many items have it.
    """
    sampled = np.sort(scores[:: len(scores) // _SAMPLED_SCORES + 1])
    distinct = sampled[np.append(True, sampled[1:] > sampled[:-1])]
    # A rare class's probabilities, negated or not, are nearly all tiny. The few large ones are no outliers.
    if distinct[0] >= -_HUNDRED_PER_CENT and distinct[-1] <= _HUNDRED_PER_CENT:
        n_trimmed = min(len(distinct) // 4, 2)
        first, last = distinct[[n_trimmed, -1 - n_trimmed]].tolist()
    else:
        first, last = _main_cluster(distinct)
    if first == last:
        return -np.inf, np.inf, 0.0
    low = first - _FENCE * (last - first)
    high = last + _FENCE * (last - first)
    return low, high, float(np.std(sampled[(low <= sampled) & (sampled <= high)]))


def _main_cluster(distinct: Floats) -> tuple[float, float]:
    """Return the ends of the densest half of some sorted values, widened each way up to a large gap.

    So a long tail, as odds have, belongs to the cluster, and a sentinel does not.
    """
    n_steps = len(distinct) // 2
    widths = distinct[n_steps:] - distinct[: len(distinct) - n_steps]
    start = int(widths.argmin())
    last = _before_gap(distinct[start + n_steps :], distinct[start])
    first = -_before_gap(-distinct[start::-1], -last)
    return first, last


def _before_gap(rising: Floats, origin: float) -> float:
    """Return the first value before a gap far wider than its distance from `origin`; or else the last."""
    is_gap = np.diff(rising) / _GAP > rising[:-1] - origin
    return float(rising[is_gap.argmax()] if is_gap.any() else rising[-1])


def _checksums(scores: Floats) -> Floats:
    """Add the scores up by blocks and by strides, so that swapping two items moves at least one sum."""
    n_in_grid = len(scores) - len(scores) % _CHECKSUMS
    grid = scores[:n_in_grid]
    by_block = grid.reshape(_CHECKSUMS, -1).sum(axis=1)
    by_stride = grid.reshape(-1, _CHECKSUMS).sum(axis=0)
    by_stride[: len(scores) - n_in_grid] += scores[n_in_grid:]
    return np.concatenate([by_block, by_stride])


def _digest(values: NDArray | None) -> str:
    if values is None:
        return ""
    little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
    return hashlib.sha256(little_endian.tobytes()).hexdigest()[:16]


def _other_data(cause: str) -> CalibrationError:
    return CalibrationError(
        f"The audit was planned for other data. {cause} Use it with the very scores and labels that the "
        "plan was made from.",
        code="audit-other-data",
    )
