"""When, by what and on which data a calibration was made, for its report."""

import hashlib
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning import __version__


@dataclass(frozen=True)
class Provenance:
    """`digest` is the SHA-256 of the held-out scores as little-endian doubles, in their order."""

    date: str
    version: str
    data: str
    digest: str

    @classmethod
    def now(cls, data: str = "", digest: str = "") -> "Provenance":
        """Enough for `calibrate`, whose arrays have no name, and would take as long to hash as to sort."""
        return cls(date.today().isoformat(), __version__, data, digest)

    @classmethod
    def of(cls, data: str, scores: NDArray) -> "Provenance":
        digest = hashlib.sha256(np.ascontiguousarray(scores, dtype="<f8").data).hexdigest()
        return cls.now(data.encode(errors="backslashreplace").decode(), digest)


def with_provenance(calibration: Any) -> dict[str, Any]:
    """What a file holds. `to_dict` leaves the date out, so that the same data gives the same dict."""
    return calibration.to_dict() | (
        {"provenance": asdict(calibration.provenance)} if calibration.provenance else {}
    )
