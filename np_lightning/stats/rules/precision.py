"""The share that is truly protected: among the items that a threshold keeps, and among all.

Items count alike here, even where the promise is an average over groups, since people review items.
"""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.problem.audit import Audit
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.rules.weighted.weights import Strata

Mask = NDArray[np.bool_]


def precision_and_prevalence(
    scores: Floats, threshold: float, sample: Sample, m0: float, m1: float
) -> tuple[float | None, float | None]:
    """`scores` are low for the protected class. An audit takes the place of the noise levels."""
    kept, weights = scores <= threshold, sample.sizes
    if not (sample.n0 and sample.n1 and kept.any()):
        return None, None
    if sample.sampling.is_uneven:
        weights = sample.item_scales()

    def total(chosen: Mask) -> float:
        return float(np.count_nonzero(chosen) if weights is None else weights[chosen].sum())

    n0, n1 = total(sample.is_protected), total(~sample.is_protected)
    kept0 = total(kept & sample.is_protected)
    kept1 = total(kept) - kept0
    if (audit := sample.audit) is not None:
        strata, at = Strata(sample), audit.positions
        side, stratum = (~audit.labelled).astype(np.int64), np.searchsorted(strata.edges, scores[at])
        chances = strata.chances(side, stratum, audit.inclusion[audit.answered])
        stands_for = (1 if weights is None else weights[at]) / chances
        return _audited_share(audit, stands_for * kept[at], kept0, kept1), _audited_share(
            audit, stands_for, n0, n1
        )
    truly = m0 * n0 + m1 * n1
    recall = np.clip(kept0 / n0 + type1_weight(m0, m1) * (kept0 / n0 - kept1 / n1), 0, 1)
    return min(1.0, float(truly * recall / (kept0 + kept1))), truly / (n0 + n1)


def _audited_share(audit: Audit, stands_for: Floats, n0: float, n1: float) -> float:
    """Among `n0` and `n1` items of each label, for which that label's answers stand."""
    truly = 0.0
    for label, count in ((True, n0), (False, n1)):
        own = stands_for * (audit.labelled == label)
        truly += count * (own @ audit.truly / own.sum() if own.any() else label)
    return float(truly / (n0 + n1))
