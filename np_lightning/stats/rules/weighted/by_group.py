"""Weights for groups that are re-checked whole or not at all. Every group counts equally.

A group's term is the mean of its items' terms, over those in the risk's population. For misses, that is the
share of its protected items that are released, less alpha. It is worked out from the labels, as L. A group
that was re-checked, which happens with the chance h, also has L' from its answers, and then its term is
L + (L' - L) / h.
"""

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.problem.audit import known_answers
from np_lightning.stats.problem.checked_items import BLANK, LEFT_OUT, PROTECTED, UNCHECKED
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.risk import Risk
from np_lightning.stats.rules.weighted.search import Terms
from np_lightning.stats.rules.weighted.units import Groups
from np_lightning.stats.rules.weighted.weights import Weights


def largest_group_term(risk: Risk, level: float, inclusion: float) -> float:
    """Return the most that a re-checked group's term can be: when L is lowest, and L' highest."""
    lowest, highest = risk.term_range(level)
    return lowest + (highest - lowest) / inclusion


class GroupWeights(Weights):
    """Its arrays have an entry for each item outside the pilot. `scores` are low for the protected class."""

    units: Groups

    def __init__(self, scores: Floats, sample: Sample) -> None:
        assert sample.group is not None
        positions, known, _ = known_answers(sample.checked)
        answers = np.full(len(scores), UNCHECKED)
        answers[positions] = known
        is_used = answers != LEFT_OUT
        answers = answers[is_used]

        self.units = Groups(scores[is_used], sample.group[is_used])
        self.is_audited = sample.checked is not None
        self.inclusion = sample.design.chances[0][0] if sample.design else 1.0
        self.sizes = np.ones(len(answers)) if sample.sizes is None else sample.sizes[is_used]
        self.scales = sample.item_scales()[is_used]
        self.largest_scales = sample.largest_scales()
        self.by_label = sample.is_protected[is_used]
        self.by_answer = np.where(answers == BLANK, self.by_label, answers == PROTECTED)
        self.in_group_with_blank = self._group_totals(answers == BLANK) > 0
        # 1 / h for the items of a group that was re-checked, and else 0.
        self.correction = (self._group_totals(answers != UNCHECKED) > 0) / self.inclusion

    def terms(self, risk: Risk, level: float) -> Terms:
        """Share each group's term out among its items, and bound it by the design."""
        lowest, highest = risk.term_range(level)
        largest_scale = self.largest_scales.max()
        label_shares = self._shares(risk.concerns(self.by_label))
        answer_shares = self._shares(risk.concerns(self.by_answer))
        # A group with a blank counts against the promise: its L' is as high as it could be.
        rows_in_group = self._group_totals(np.ones(len(self.sizes)))
        worst_by_answer = highest * largest_scale / rows_in_group

        def item_terms(is_flagged: bool) -> Floats:
            by_label = label_shares * risk.term(self.by_label, is_flagged, level)
            if not self.is_audited:
                return by_label
            by_answer = answer_shares * risk.term(self.by_answer, is_flagged, level)
            by_answer = np.where(self.in_group_with_blank, worst_by_answer, by_answer)
            return (1 - self.correction) * by_label + self.correction * by_answer

        least_group_term = highest - (highest - lowest) / self.inclusion  # when L is highest, and L' lowest
        if self.is_audited:
            bound = largest_scale * largest_group_term(risk, level, self.inclusion)
        else:
            is_side_counted = risk.concerns(np.array([True, False]))
            bound = self.largest_scales[is_side_counted].max() * highest
        return Terms(
            self.units,
            if_flagged=item_terms(True),
            if_released=item_terms(False),
            edges=np.zeros(0),
            bounds=np.array([bound]),
            lowest=float(largest_scale * least_group_term),
        )

    def by_class(self) -> tuple[Floats, Floats]:
        """Return each item's part of its group's weight, as a truly protected item and as any other."""
        protected = self._corrected_shares(self.by_label, self.by_answer)
        other = self._corrected_shares(~self.by_label, ~self.by_answer)
        return protected, other

    def heaviest(self, negative_factor: float) -> tuple[float, float]:
        """Return the most that one more group could weigh, in each true class."""
        of_either_class = float(self.largest_scales.max() / self.inclusion)
        if self.is_audited:
            return of_either_class, of_either_class
        return float(self.largest_scales[0]), of_either_class

    def _corrected_shares(self, by_label: NDArray[np.bool_], by_answer: NDArray[np.bool_]) -> Floats:
        if not self.is_audited:
            return self._shares(by_label)
        return (1 - self.correction) * self._shares(by_label) + self.correction * self._shares(by_answer)

    def _shares(self, is_member: NDArray[np.bool_]) -> Floats:
        """Share each group's scale out among its members, by their sizes."""
        member_sizes = is_member * self.sizes
        return member_sizes * self.scales / np.maximum(self._group_totals(member_sizes), 1)

    def _group_totals(self, values: NDArray) -> Floats:
        """Return, for each item, the total of `values` over its group."""
        group = self.units.group
        return np.bincount(group, values).astype(float, copy=False)[group]
