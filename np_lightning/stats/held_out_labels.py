"""What is known of the held-out items without any score, and so before training."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audit import Audit, read_audit
from np_lightning.stats.labels import Coding, find_coding, is_among
from np_lightning.stats.settings import Settings


@dataclass(frozen=True)
class HeldOutLabels:
    """Which items are labelled protected (`n0` of them, beside `n1` others), and what an audit found."""

    coding: Coding
    is_protected: NDArray[np.bool_]
    n0: int
    n1: int
    audit: Audit | None = None


def read_held_out_labels(labels: NDArray, settings: Settings, columns: int | None) -> HeldOutLabels:
    coding = find_coding(labels, settings.protected, settings.higher, columns)
    is_protected = is_among(labels, coding.protected)
    n0 = int(np.count_nonzero(is_protected))
    audit = None if settings.audit is None else read_audit(settings.audit, labels, coding.protected)
    return HeldOutLabels(coding, is_protected, n0, len(labels) - n0, audit)
