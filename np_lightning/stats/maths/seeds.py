"""Seeded generators that leave global random state alone."""

from numbers import Integral
from typing import Any

import numpy as np

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named


def check_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise CalibrationError(f"{named('seed')} must be a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """A stream per purpose: one seed is often used for the data, the noise, the split and the audit alike."""
    return np.random.default_rng([check_seed(seed), *purpose.encode()])
