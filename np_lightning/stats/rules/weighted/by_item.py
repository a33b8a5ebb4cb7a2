"""Weights where each item has its own.

An item's weight W comes from the audit, and has the mean 1 if it is truly protected, and else 0. Without an
audit, it is 1 for an item labelled protected and 0 for any other. A risk turns W into the item's *term*. That
is multiplied by its *scale*: how many of the population it stands for, by the sampling rates.

Items that weigh alike may share a *row*. Scores are low for the protected class.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import count_flagged
from np_lightning.stats.problem.audit import Audit, Strata, audit_of_items, known_answers
from np_lightning.stats.problem.checked_items import BLANK, LEFT_OUT, OTHER, PROTECTED, UNCHECKED
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.risk import Order, Risk
from np_lightning.stats.rules.weighted.search import Terms
from np_lightning.stats.rules.weighted.units import Groups, Items, Units
from np_lightning.stats.rules.weighted.weights import Weights

_AS_IN_TABLE = 0.0  # as an own inclusion probability, which can only raise that of the strata's table


@dataclass(frozen=True)
class ItemWeights(Weights):
    """The `audit` and the `scales` have an entry for each row of the `units`.

    Attributes:
        scales: What each row's term is multiplied by.
        strata: What the design allows, seen or not.
        largest_scales: The most that a scale can be: for an item labelled protected, and for any other.
    """

    units: Units
    audit: Audit
    scales: Floats
    strata: Strata
    largest_scales: Floats

    def terms(self, risk: Risk, level: float) -> Terms:
        """Work out each row's term, with a blank as whichever answer raises it, and the design's bounds."""
        possible_weights = [self.audit.weights(blank_as=PROTECTED)]
        if np.any(self.audit.answer == BLANK):
            possible_weights.append(self.audit.weights(blank_as=OTHER))

        def worst_terms(is_flagged: bool) -> Floats:
            terms = [risk.term(weights, is_flagged, level) for weights in possible_weights]
            return self.scales * np.maximum.reduce(terms)

        extremes = np.array(self.strata.extreme_weights())
        lowest = min(risk.term(extremes, is_flagged, level).min() for is_flagged in (True, False))
        return Terms(
            self.units,
            if_flagged=worst_terms(True),
            if_released=worst_terms(False),
            edges=self.strata.edges,
            bounds=term_bounds(self.strata, self.largest_scales, risk, level),
            lowest=float(self.largest_scales.max() * lowest),
        )

    def by_class(self) -> tuple[Floats, Floats]:
        """Return each row's weight as a truly protected item, and as any other. A blank keeps its guess."""
        protected = self.audit.weights(blank_as=UNCHECKED) * self.scales
        if self.strata.guess.any():
            return protected, self.scales - protected
        # With no guesses, nothing stands in for a blank or an unchecked item.
        return protected, self.scales * (self.audit.answer == OTHER) / self.audit.inclusion

    def heaviest(self, negative_factor: float) -> tuple[float, float]:
        """Return a large weight that one more item of each true class could have, to widen intervals by.

        An unseen miss would lie in the top stratum. The other class's errors are spread over all strata.
        """
        smallest, largest = self.strata.extreme_weights()
        most_scale = self.largest_scales[:, None]
        largest_in_top_stratum = (most_scale * largest)[:, -1].max()
        most_negative = (-most_scale * smallest).max()
        as_protected = max(largest_in_top_stratum, negative_factor * most_negative)
        as_other = (most_scale * (1 - smallest)).max(axis=0).mean()
        return float(as_protected), float(as_other)


def term_bounds(strata: Strata, largest_scales: Floats, risk: Risk, level: float) -> Floats:
    """Return U, the most that the design allows an item's term to be, for a threshold in each stratum."""
    extremes = np.array(strata.extreme_weights())

    def largest_by_stratum(is_flagged: bool) -> Floats:
        terms = largest_scales[:, None] * risk.term(extremes, is_flagged, level)
        return terms.max(axis=(0, 1))

    # Any item may still be decided as at the start. The other decision is open only to the strata that the
    # threshold has reached.
    starts_flagged = risk.order.starts_flagged
    as_at_start = largest_by_stratum(starts_flagged).max()
    once_reached = largest_by_stratum(not starts_flagged)
    if risk.order is Order.FLAGGING_LESS:
        reached_so_far = np.maximum.accumulate(once_reached[::-1])[::-1]
    else:
        reached_so_far = np.maximum.accumulate(once_reached)
    return np.maximum(reached_so_far, as_at_start)


def weigh_each_item(scores: Floats, sample: Sample) -> ItemWeights:
    """Give every item a row of its own: for items in groups, or with a sampling rate each."""
    strata = Strata.of(sample.checked)
    audit = audit_of_items(scores, sample.is_protected, sample.checked)
    is_used = audit.answer != LEFT_OUT
    is_counted = strata.counts_unchecked | (audit.answer != UNCHECKED)
    scales = sample.item_scales()
    if sample.group is None:
        is_used &= is_counted
        units = Groups(scores[is_used], np.arange(np.count_nonzero(is_used)))
        scales = scales[is_used]
    else:
        # With only some of a group's items re-checked, its number of truly protected ones is unknown. Its
        # size is not, so a group's term is the mean of its items'.
        units = Groups(scores[is_used], sample.group[is_used])
        group_sizes = np.bincount(units.group)[units.group]
        scales = scales[is_used] / group_sizes * is_counted[is_used]
    return ItemWeights(units, audit.take(is_used), scales, strata, sample.largest_scales())


class _Tier(NamedTuple):
    """The items that have the same side (0 if labelled protected, else 1) and the same scale."""

    side: int
    scale: float
    is_member: NDArray[np.bool_]
    sorted_scores: Floats


def weigh_alike_items(scores: Floats, sample: Sample, sorted_by_label: tuple[Floats, Floats]) -> ItemWeights:
    """Put independent items that weigh alike in one row, so that a test costs little at any sample size.

    `sorted_by_label` are the sorted scores of the items labelled protected, and of the others.
    """
    strata = Strata.of(sample.checked)
    rows = []
    row_facts = []
    for tier in _tiers(scores, sample, sorted_by_label):
        for answer, own_inclusion, alike in _by_answer(scores, sample, tier, strata.counts_unchecked):
            by_stratum = np.split(alike, count_flagged(alike, strata.edges))
            for stratum, row in enumerate(by_stratum):
                if len(row):
                    rows.append(row)
                    row_facts.append((tier.side, stratum, answer, own_inclusion, tier.scale))
    sides, row_strata, answers, own_inclusions, scales = map(np.array, zip(*row_facts, strict=True))
    audit = strata.audit(sides, row_strata, answers, own_inclusions)
    return ItemWeights(Items(rows), audit, scales, strata, sample.largest_scales())


def _tiers(scores: Floats, sample: Sample, sorted_by_label: tuple[Floats, Floats]) -> Iterator[_Tier]:
    for side, is_on_side in enumerate((sample.is_protected, ~sample.is_protected)):
        scales = sample.scales_of_side(is_protected=side == 0)
        if len(scales) == 1:
            yield _Tier(side, scales[0], is_on_side, sorted_by_label[side])
            continue
        for scale in scales:
            is_member = is_on_side & (sample.item_scales() == scale)
            yield _Tier(side, scale, is_member, np.sort(scores[is_member]))


def _by_answer(
    scores: Floats, sample: Sample, tier: _Tier, counts_unchecked: bool
) -> Iterator[tuple[int, float, Floats]]:
    """Divide a tier by answer and own inclusion probability. Yield those two, and the sorted scores."""
    positions, answers, own_inclusions = known_answers(sample.checked)
    is_in_tier = tier.is_member[positions]
    known_scores = scores[positions[is_in_tier]]
    answers = answers[is_in_tier]
    own_inclusions = own_inclusions[is_in_tier]
    distinct_inclusions = np.unique(own_inclusions)
    for answer in (PROTECTED, OTHER, BLANK):
        for inclusion in distinct_inclusions:
            is_alike = (answers == answer) & (own_inclusions == inclusion)
            yield answer, inclusion, np.sort(known_scores[is_alike])
    if counts_unchecked:
        yield UNCHECKED, _AS_IN_TABLE, _without(tier.sorted_scores, np.sort(known_scores))


def _without(sorted_scores: Floats, sorted_removed: Floats) -> Floats:
    """Remove one occurrence from `sorted_scores` for each of `sorted_removed`."""
    if not len(sorted_removed):
        return sorted_scores
    earlier_ties = np.arange(len(sorted_removed)) - np.searchsorted(sorted_removed, sorted_removed)
    return np.delete(sorted_scores, np.searchsorted(sorted_scores, sorted_removed) + earlier_ties)
