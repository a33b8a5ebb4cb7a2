"""Make seeded generators that leave global random state alone.

In a table that is sorted by score, a fixed seed would always draw the same ranks. So this file also tells
whether rows are sorted, and then *mixes* the seed with the data. Every number here decides seeded draws.
"""

import hashlib
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named

MIXED_SEEDS = 2**48  # those from here on were mixed with the data
_DIGEST_BYTES = 6
_FINGERPRINT_SCORES = 16
_FINGERPRINT_LEVELS = 64

# For sorted scores. A step is a rise or a fall from one score to the next.
_FIRST_ROWS = 1000
_SPREAD_ROWS = 50
_FEWEST_ROWS_IF_MONOTONE = 30
_FEWEST_STEPS_IF_MONOTONE = 3
_FEWEST_STEPS = 15
_MOSTLY = 0.9  # of the steps

# For drifting labels.
_ENOUGH_LABELS = 100_000
_FEWEST_LABEL_CHANGES = 8
_MATERIAL_ORDER = 0.25  # the area under the ROC curve, from a half
_CLEAR_ORDER = 4  # standard errors
_CLEARLY_NEAR_THE_CUT = 3  # standard errors


def check_seed(seed: Any) -> int:
    """Return the seed as an int, or refuse it."""
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise CalibrationError(
            f"{named('seed')} must be a whole number, 0 or more, not {seed!r}.", code="bad-setting"
        )
    return int(seed)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Make a generator whose stream is this purpose's alone.

    One seed is often used for the data, the noise, the split and the audit alike.
    """
    return np.random.default_rng([check_seed(seed), *purpose.encode()])


def seed_for_rows(seed: int, scores: NDArray | None, is_protected: NDArray[np.bool_] | None = None) -> int:
    """Mix the seed with the data if the rows are sorted by score, where a fixed seed picks fixed ranks.

    Other rows keep the seed as it is. Without `scores`, the labels may show that the rows are sorted.
    """
    if is_protected is not None and _labels_drift(is_protected):
        return _mixed_seed(seed, np.packbits(is_protected))
    if scores is not None and is_sorted(scores, is_protected):
        return _mixed_seed(seed, _fingerprint(scores))
    return seed


def _mixed_seed(seed: int, data: NDArray[np.uint8]) -> int:
    digest = hashlib.sha256(f"{check_seed(seed)} ".encode() + data.tobytes()).digest()
    return MIXED_SEEDS + int.from_bytes(digest[:_DIGEST_BYTES], "little")


def _fingerprint(scores: NDArray) -> NDArray[np.uint8]:
    """Boil scores down to the leading bits of the gaps between a few of them.

    It is coarse, so that neither the scores' direction nor another device's last digits change the draw.
    """
    is_inner = (scores.min() < scores) & (scores < scores.max())  # the ends may stand for infinity
    gaps = np.abs(np.diff(_evenly_spaced(scores[is_inner], _FINGERPRINT_SCORES)))
    mantissas, _ = np.frexp(gaps)
    return np.round(_FINGERPRINT_LEVELS * mantissas).astype(np.uint8)


def _evenly_spaced(values: NDArray, most: int) -> NDArray:
    """Pick at most so many of the values, at even intervals from the first."""
    stride = len(values) // most + 1
    return values[::stride]


def is_sorted(scores: NDArray, is_protected: NDArray[np.bool_] | None = None) -> bool:
    """Tell whether the scores, or the protected ones, mostly go one way: row by row, or over the table."""
    if _goes_one_way(scores[:_FIRST_ROWS]) or _goes_one_way(_evenly_spaced(scores, _SPREAD_ROWS)):
        return True
    if is_protected is None:
        return False
    return is_sorted(scores.compress(is_protected))


def _goes_one_way(scores: NDArray) -> bool:
    """Tell whether nearly all the steps are rises, or nearly all are falls."""
    n_rises = int(np.count_nonzero(scores[1:] > scores[:-1]))
    n_falls = int(np.count_nonzero(scores[1:] < scores[:-1]))
    n_steps = n_rises + n_falls
    is_monotone = n_rises == 0 or n_falls == 0
    # Among ties, a stray score gives both a rise and a fall, so a few steps one way suffice.
    if is_monotone and len(scores) >= _FEWEST_ROWS_IF_MONOTONE:
        return n_steps >= _FEWEST_STEPS_IF_MONOTONE
    return n_steps >= _FEWEST_STEPS and max(n_rises, n_falls) >= _MOSTLY * n_steps


def _labels_drift(is_protected: NDArray[np.bool_]) -> bool:
    """Tell whether one label gives way to the other by degrees, unlike in a table sorted by class or site."""
    labels = _evenly_spaced(is_protected, _ENOUGH_LABELS)
    if np.count_nonzero(labels[1:] != labels[:-1]) < _FEWEST_LABEL_CHANGES:
        return False
    n_rows = len(labels)
    n_protected = np.count_nonzero(labels)
    # The area under the ROC curve, with a row's position for its score.
    mean_rows_later = np.flatnonzero(labels).mean() - np.flatnonzero(~labels).mean()
    area = mean_rows_later / n_rows + 0.5
    error = np.sqrt(n_rows / (12 * n_protected * (n_rows - n_protected)))
    if abs(area - 0.5) < max(_MATERIAL_ORDER, _CLEAR_ORDER * error):
        return False
    has_early_label = labels if area < 0.5 else ~labels
    return _are_misplaced_near_the_cut(has_early_label)


def _are_misplaced_near_the_cut(has_early_label: NDArray[np.bool_]) -> bool:
    """Cut the rows where that parts the labels best, and tell whether those on the wrong side lie near it.

    With a drift they do. Otherwise their distances, as shares of their side's length, are uniform.
    """
    surplus_so_far = np.cumsum(has_early_label - has_early_label.mean())
    n_before = int(np.argmax(surplus_so_far)) + 1
    n_after = len(has_early_label) - n_before
    misplaced_before = np.flatnonzero(~has_early_label[:n_before])
    misplaced_after = np.flatnonzero(has_early_label[n_before:])
    distances_before = 1 - (misplaced_before + 0.5) / n_before
    distances_after = (misplaced_after + 0.5) / max(n_after, 1)
    distances = np.append(distances_before, distances_after)
    z_score = (0.5 - distances.mean()) * np.sqrt(12 * len(distances))  # a uniform's variance is 1 / 12
    return bool(z_score > _CLEARLY_NEAR_THE_CUT)
