"""Seeded generators that leave global random state alone."""

import hashlib
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named

MIXED_SEEDS = 2**48  # those from here on were mixed with the data


def check_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise CalibrationError(
            f"{named('seed')} must be a whole number, 0 or more, not {seed!r}.", code="bad-setting"
        )
    return int(seed)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """A stream per purpose: one seed is often used for the data, the noise, the split and the audit alike."""
    return np.random.default_rng([check_seed(seed), *purpose.encode()])


def seed_for_rows(seed: int, scores: NDArray | None, is_protected: NDArray[np.bool_] | None = None) -> int:
    """In rows that are sorted by score, a fixed seed picks fixed ranks, so there it is mixed with the data.

    Other rows keep the seed as it is. Without `scores`, the labels may show that the rows are sorted.
    """
    if is_protected is not None and _labels_drift(is_protected):
        data = np.packbits(is_protected)
    elif scores is not None and is_sorted(scores, is_protected):
        # Coarse, so that neither the scores' direction nor another device's last digits change the draw.
        inner = scores[(scores.min() < scores) & (scores < scores.max())]  # the ends may stand for infinity
        steps = np.abs(np.diff(inner[:: len(inner) // 16 + 1]))
        data = np.round(64 * np.frexp(steps)[0]).astype(np.uint8)
    else:
        return seed
    digest = hashlib.sha256(f"{check_seed(seed)} ".encode() + data.tobytes()).digest()
    return MIXED_SEEDS + int.from_bytes(digest[:6], "little")


def is_sorted(scores: NDArray, is_protected: NDArray[np.bool_] | None = None) -> bool:
    """Whether they, or the protected ones, mostly go one way: from row to row, or over the whole table."""
    for some in (scores[:1000], scores[:: len(scores) // 50 + 1]):
        rises, falls = np.count_nonzero(some[1:] > some[:-1]), np.count_nonzero(some[1:] < some[:-1])
        # Among ties, a stray score gives both a rise and a fall, so a few steps one way suffice.
        is_monotone = len(some) >= 30 and rises + falls >= 3 and not min(rises, falls)
        if is_monotone or (rises + falls >= 15 and max(rises, falls) >= 0.9 * (rises + falls)):
            return True
    return is_protected is not None and is_sorted(scores.compress(is_protected))


def _labels_drift(is_protected: NDArray[np.bool_]) -> bool:
    """Whether one label gives way to the other by degrees, unlike in a table sorted by class or by site."""
    labels = is_protected[:: len(is_protected) // 100_000 + 1]
    n, n0 = len(labels), np.count_nonzero(labels)
    if np.count_nonzero(labels[1:] != labels[:-1]) < 8:
        return False
    area = (np.flatnonzero(labels).mean() - np.flatnonzero(~labels).mean()) / n + 0.5
    if abs(area - 0.5) < max(0.25, 4 * np.sqrt(n / (12 * n0 * (n - n0)))):
        return False
    # Cut the rows where that parts the labels best. With a drift, those on the wrong side lie near the cut.
    early = labels if area < 0.5 else ~labels
    cut = int(np.argmax(np.cumsum(early - early.mean()))) + 1
    before, after = np.flatnonzero(~early[:cut]), np.flatnonzero(early[cut:])
    distances = np.append(1 - (before + 0.5) / cut, (after + 0.5) / max(n - cut, 1))
    return bool((0.5 - distances.mean()) * np.sqrt(12 * len(distances)) > 3)
