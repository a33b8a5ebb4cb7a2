"""Whether new scores have drifted from a calibration's summary, further than any mix of its classes."""

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.problem.spec import CLEAN
from np_lightning.stats.records.record import Record
from np_lightning.stats.rules.interface import find_rule

_STEPS = 400


def has_drifted(
    record: Record, scores: Floats, scales: Floats | None, unit_sizes: Floats, risk: float
) -> bool:
    """`scores` are low for the protected class, and each stands for as many items as its scale, if any.

    Each share is bounded as by Dvoretzky, Kiefer and Wolfowitz.
    """
    summary, weighting = record.summary, record.weighting
    groups = weighting.groups if weighting else 0
    # If the held-out items had infinite scores too, those stand at the ends of their summary.
    scores = np.nan_to_num(scores, neginf=summary.cutoffs[0], posinf=summary.cutoffs[-1])
    if scales is None:
        above = 1 - np.searchsorted(np.sort(scores), summary.cutoffs, "right") / len(scores)
    else:
        between = np.bincount(np.searchsorted(summary.cutoffs, scores), scales, len(summary.cutoffs) + 1)
        above = 1 - np.cumsum(between)[:-1] / scales.sum()
    # Uneven groups tell less than their number. The held-out ones are taken to have been as uneven.
    worth = float(unit_sizes.mean() ** 2 / np.mean(unit_sizes**2.0))

    def slack(n: float) -> float:
        return float(np.sqrt(np.log(6 / risk) / (2 * n))) if n else 1.0

    shares = [
        counts / max(n, 1) for counts, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
    ]
    # With noisy labels, a true class lies beyond the mixes of the labelled ones.
    m0, m1 = find_rule(record.rule).summary_noise(record).levels()
    sizes: tuple[float, float] = summary.n0, summary.n1
    if weighting and record.rates_by == "item":  # the plain counts are no sample of either class
        shares, (m0, m1) = [np.array(weighting.released0), np.array(weighting.released1)], CLEAN
        sizes = min(weighting.size0), min(weighting.size1)
    least, most = (-m1 / (m0 - m1), (1 - m1) / (m0 - m1)) if m0 - m1 > 0.2 else (0.0, 1.0)
    mixes = np.linspace(least, most, _STEPS + 1)[:, None] if summary.n1 else np.ones((1, 1))
    allowed = sum(
        abs(part) * slack(min(n, worth * groups or n))
        for part, n in zip((mixes, 1 - mixes), sizes, strict=True)
    )
    gaps = np.abs(above - mixes * shares[0] - (1 - mixes) * shares[1]) - allowed
    return bool(gaps.max(1).min() > slack(worth * len(unit_sizes)) + (most - least) / (2 * _STEPS))
