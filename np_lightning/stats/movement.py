"""
Whether new scores have moved from a calibration's summary, in a way that no mix of its classes explains.
"""

import numpy as np

from np_lightning.stats.binomial import Floats
from np_lightning.stats.record import Record

_MIXES = np.linspace(0, 1, 201)[:, None]


def have_moved(record: Record, scores: Floats, n_units: int, risk: float) -> bool:
    """`scores` are low for the protected class.

    Each share is bounded as by Dvoretzky, Kiefer and Wolfowitz.
    """
    summary, groups = record.summary, record.weighting.groups if record.weighting else 0
    above = 1 - np.searchsorted(np.sort(scores), summary.cutoffs, "right") / len(scores)

    def slack(n: int) -> float:
        return float(np.sqrt(np.log(6 / risk) / (2 * n))) if n else 1.0

    shares = [
        counts / max(n, 1) for counts, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
    ]
    mixes = _MIXES if summary.n1 else np.ones((1, 1))
    allowed = sum(
        part * slack(min(n, groups or n)) for part, n in ((mixes, summary.n0), (1 - mixes, summary.n1))
    )
    gaps = np.abs(above - mixes * shares[0] - (1 - mixes) * shares[1]) - allowed
    return bool(gaps.max(1).min() > slack(n_units) + 0.5 / (len(_MIXES) - 1))
