"""Whether new scores have drifted from a calibration's summary, further than any mix of its classes."""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.records.record import Record
from np_lightning.stats.rules.interface import find_rule

_STEPS = 400


def has_drifted(record: Record, scores: Floats, group_sizes: NDArray, risk: float) -> bool:
    """`scores` are low for the protected class.

    Each share is bounded as by Dvoretzky, Kiefer and Wolfowitz.
    """
    summary, groups = record.summary, record.weighting.groups if record.weighting else 0
    above = 1 - np.searchsorted(np.sort(scores), summary.cutoffs, "right") / len(scores)
    # Uneven groups tell less than their number. The held-out ones are taken to have been as uneven.
    worth = float(group_sizes.mean() ** 2 / np.mean(group_sizes**2.0))

    def slack(n: float) -> float:
        return float(np.sqrt(np.log(6 / risk) / (2 * n))) if n else 1.0

    shares = [
        counts / max(n, 1) for counts, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
    ]
    # With noisy labels, a true class lies beyond the mixes of the labelled ones.
    m0, m1 = find_rule(record.rule).summary_noise(record).levels()
    least, most = (-m1 / (m0 - m1), (1 - m1) / (m0 - m1)) if m0 - m1 > 0.2 else (0.0, 1.0)
    mixes = np.linspace(least, most, _STEPS + 1)[:, None] if summary.n1 else np.ones((1, 1))
    allowed = sum(
        abs(part) * slack(min(n, worth * groups or n))
        for part, n in ((mixes, summary.n0), (1 - mixes, summary.n1))
    )
    gaps = np.abs(above - mixes * shares[0] - (1 - mixes) * shares[1]) - allowed
    return bool(gaps.max(1).min() > slack(worth * len(group_sizes)) + (most - least) / (2 * _STEPS))
