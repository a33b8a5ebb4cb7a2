"""When, by what and on which data a calibration was made, for its report."""

import hashlib
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from np_lightning import __version__

_MOST_SCORES_HASHED = 1_000_000


@dataclass(frozen=True)
class Provenance:
    """`digest` is the SHA-256 of the held-out scores as little-endian doubles, in their order."""

    date: str
    version: str
    data: str
    digest: str

    @classmethod
    def of(cls, data: str, scores: NDArray | None) -> "Provenance":
        name, digest = data.encode(errors="backslashreplace").decode(), ""
        if scores is not None:
            digest = hashlib.sha256(np.ascontiguousarray(scores, dtype="<f8").data).hexdigest()
        return cls(date.today().isoformat(), __version__, name, digest)

    @classmethod
    def of_array(cls, scores: NDArray) -> "Provenance":
        """An array has no name, and a large one would take as long to hash as to calibrate."""
        return cls.of("", scores if scores.size <= _MOST_SCORES_HASHED else None)
