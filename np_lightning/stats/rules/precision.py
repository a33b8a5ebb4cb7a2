"""The share that is truly protected: among the items that a threshold keeps, and among all.

Items count alike here, even where the promise is an average over groups, since people review items.
"""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import type1_weight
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
    if sample.audit is not None:
        weights = np.ones(len(scores)) if weights is None else weights
        return _audited_share(kept, scores, sample, weights), _audited_share(
            kept | True, scores, sample, weights
        )

    def total(chosen: Mask) -> float:
        return float(np.count_nonzero(chosen) if weights is None else weights[chosen].sum())

    n0, n1 = total(sample.is_protected), total(~sample.is_protected)
    kept0 = total(kept & sample.is_protected)
    kept1, truly = total(kept) - kept0, m0 * n0 + m1 * n1
    recall = np.clip(kept0 / n0 + type1_weight(m0, m1) * (kept0 / n0 - kept1 / n1), 0, 1)
    return min(1.0, float(truly * recall / (kept0 + kept1))), truly / (n0 + n1)


def _audited_share(among: Mask, scores: Floats, sample: Sample, weights: Floats) -> float:
    """Within each label, the answers stand for the unchecked items, by their chance of a check."""
    audit, strata, truly = sample.audit, Strata(sample), 0.0
    assert audit is not None
    chances = strata.chance[
        (~audit.labelled).astype(int), np.searchsorted(strata.edges, scores[audit.positions])
    ]
    stands_for = weights[audit.positions] * among[audit.positions] / chances
    for label in (True, False):
        own = stands_for * (audit.labelled == label)
        share = own @ audit.truly / own.sum() if own.any() else label
        truly += share * weights[among & (sample.is_protected == label)].sum()
    return float(truly / weights[among].sum())
