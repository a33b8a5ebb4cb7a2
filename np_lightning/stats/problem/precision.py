"""Estimates of the share that is truly protected: among the items that a threshold flags, and among all.

Items count alike here, even where the promise is an average over groups, since people review items.
"""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.problem.audit import audit_of_answered
from np_lightning.stats.problem.checked_items import CheckedItems
from np_lightning.stats.problem.sample import Sample


def precision_and_prevalence(
    scores: Floats, cut: Cut, sample: Sample, m0: float, m1: float
) -> tuple[float | None, float | None]:
    """Estimate both shares; None if the sample cannot tell. An audit takes the place of the noise levels.

    `scores` are low for the protected class.
    """
    is_flagged = cut.flags(scores)
    if not (sample.n0 and sample.n1 and is_flagged.any()):
        return None, None
    sizes = sample.item_scales() if sample.sampling.is_uneven else sample.sizes

    def total(is_chosen: NDArray[np.bool_]) -> float:
        if sizes is None:
            return float(np.count_nonzero(is_chosen))
        return float(sizes[is_chosen].sum())

    n0 = total(sample.is_protected)
    n1 = total(~sample.is_protected)
    flagged0 = total(is_flagged & sample.is_protected)
    flagged1 = total(is_flagged) - flagged0

    checked = sample.checked
    if checked is not None:
        checked_sizes = 1 if sizes is None else sizes[checked.positions]
        stands_for = checked_sizes / audit_of_answered(scores, checked).inclusion
        stands_for_flagged = stands_for * is_flagged[checked.positions]
        precision = _audited_share(checked, stands_for_flagged, flagged0, flagged1)
        return precision, _audited_share(checked, stands_for, n0, n1)

    n_protected = m0 * n0 + m1 * n1
    recall = flagged0 / n0 + type1_weight(m0, m1) * (flagged0 / n0 - flagged1 / n1)
    precision = float(n_protected * np.clip(recall, 0, 1) / (flagged0 + flagged1))
    return min(1.0, precision), n_protected / (n0 + n1)


def _audited_share(checked: CheckedItems, stands_for: Floats, n0: float, n1: float) -> float:
    """Estimate the truly protected share of `n0` items labelled protected and `n1` others.

    Each answer speaks for `stands_for` items of its label. A label with no answer is taken as right.
    """
    n_protected = 0.0
    for is_labelled_protected, n_items in ((True, n0), (False, n1)):
        answer_weights = stands_for * (checked.labelled == is_labelled_protected)
        if answer_weights.any():
            n_protected += n_items * (answer_weights @ checked.truly / answer_weights.sum())
        elif is_labelled_protected:
            n_protected += n_items
    return float(n_protected / (n0 + n1))
