"""From labels, audit, groups and sampling rates to the weights of the test."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.problem.audit import BLANK, LEFT_OUT, OTHER, PROTECTED, UNCHECKED
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.audit_design import AIMED, WHOLE_GROUPS
from np_lightning.stats.rules.weighted.units import Groups, Items


class Rows(NamedTuple):
    """What decides the weight of each row. `inclusion` is as in `Audit`."""

    side: Ints
    stratum: Ints
    state: Ints
    inclusion: Floats

    def take(self, chosen: NDArray[np.bool_]) -> "Rows":
        return Rows._make(column[chosen] for column in self)


@dataclass(frozen=True)
class Weights:
    """By row of `units`.

    Attributes:
        protected, other: In expectation, a fixed multiple of being truly of that class.
        kept, released: What the row adds to its unit's Z.
        stratum_bounds: U while the threshold is in each stratum that `edges` makes.
        largest: A large weight that one more unit of each class could have, to widen intervals by.
    """

    units: Items | Groups
    protected: Floats
    other: Floats
    kept: Floats
    released: Floats
    edges: Floats
    stratum_bounds: Floats
    largest: tuple[float, float]

    def bound(self, threshold: float) -> float:
        return float(self.stratum_bounds[np.searchsorted(self.edges, threshold, side="right")])

    def released_shares(self, cutoffs: Floats) -> list[tuple[Floats, Floats]]:
        """For each true class: its share above each cutoff, and how many plain items would tell as much."""
        found = []
        for own, largest in zip((self.protected, self.other), self.largest, strict=True):
            share, variance, total = self.units.released_share(own, cutoffs)
            share = share.clip(0, 1)
            # As in the test itself, allow for one heavy unit that the sample happens to lack.
            unseen = min(1.0, largest / max(total, largest))
            smoothed = (share + unseen / 2) / (1 + unseen)
            found.append((share, np.maximum(smoothed * (1 - smoothed) / (variance + unseen**2 / 2), 1)))
        return found


class Strata:
    """The chance of a check and the guess, by label (protected first) and range of scores."""

    def __init__(self, sample: Sample) -> None:
        audit, design = sample.audit, sample.design
        self.edges = np.array(design.edges if design else ())
        if design is not None and design.kind == AIMED:
            self.chance, self.guess = np.array(design.chances), np.array(design.guesses)
        else:  # the labels as they are, or a uniform audit's items alone
            self.chance, self.guess = np.ones((2, 1)), np.array([[float(audit is None)], [0.0]])
        self.audited = audit is not None

    def chances(self, side: Ints, stratum: Ints, inclusion: Floats) -> Floats:
        """U rests on the design's chance, so an item's own may only be higher."""
        return np.maximum(self.chance[side, stratum], inclusion)

    def weight(self, rows: Rows, blank_as: int) -> Floats:
        """W of items whose blank answers are taken as `blank_as`."""
        chance, guess = (
            self.chances(rows.side, rows.stratum, rows.inclusion),
            self.guess[rows.side, rows.stratum],
        )
        state = np.where(rows.state == BLANK, blank_as, rows.state)
        return guess + (state != UNCHECKED) * ((state == PROTECTED) - guess) / chance

    def extremes(self) -> tuple[Floats, Floats]:
        """The largest and the smallest W."""
        step = self.audited / self.chance
        return self.guess + step * (1 - self.guess), self.guess - step * self.guess

    def weights(
        self, units: Items | Groups, rows: Rows, scale: Floats, most: Floats, alpha: float
    ) -> Weights:
        """`scale` multiplies each row's W, and is at most `most` for each label."""
        high, low = (self.weight(rows, answer) * scale for answer in (PROTECTED, OTHER))
        protected = self.weight(rows, UNCHECKED) * scale
        other = scale - protected
        if not self.guess.any():  # nothing stands in for a blank or an unchecked item
            other = scale * (rows.state == OTHER) / self.chances(rows.side, rows.stratum, rows.inclusion)
        above, below = self.extremes()
        # Items of a stratum can be released only once the threshold is under its upper edge.
        if_released = ((1 - alpha) * most[:, None] * above).max(0)
        if_kept = (-alpha * most[:, None] * below).max()
        bounds = np.maximum(np.maximum.accumulate(if_released[::-1])[::-1], if_kept)
        largest = bounds[-1] / (1 - alpha), float((most[:, None] * (1 - below)).max(0).mean())
        # A blank counts against the promise: as protected where it is released, and not where it is kept.
        return Weights(units, protected, other, -alpha * low, (1 - alpha) * high, self.edges, bounds, largest)


def known_states(sample: Sample) -> tuple[Ints, Ints, Floats]:
    """The positions of the items that are not simply `UNCHECKED`, their states, and their `inclusion`."""
    audit = sample.audit
    if audit is None:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
    return (
        np.append(audit.rows, audit.pilot),
        np.append(audit.answers, np.full(len(audit.pilot), LEFT_OUT)),
        np.append(audit.inclusion, np.zeros(len(audit.pilot))),
    )


def _uses_unchecked(sample: Sample) -> bool:
    return sample.audit is None or (sample.audit.design is not None and sample.audit.design.kind == AIMED)


def find_weights(
    scores: Floats, sample: Sample, alpha: float, by_label: tuple[Floats, Floats] | None = None
) -> Weights:
    if sample.group is not None:
        return group_weights(scores, sample, alpha)
    if sample.sampling.by_item:
        return _own_rate_weights(scores, sample, alpha)
    by_label = by_label or (np.sort(scores[sample.is_protected]), np.sort(scores[~sample.is_protected]))
    return item_weights(scores, by_label, sample, alpha)


def item_weights(scores: Floats, by_label: tuple[Floats, Floats], sample: Sample, alpha: float) -> Weights:
    """For independent items.

    `by_label` are the sorted scores of those labelled protected, and of the others.
    """
    strata, (positions, states, inclusion) = Strata(sample), known_states(sample)
    rows, facts = [], []
    for side, scale, members, everyone in _tiers(scores, by_label, sample):
        own = members[positions]
        special, own_states, own_inclusion = scores[positions[own]], states[own], inclusion[own]
        parts = {
            (state, chance): np.sort(special[(own_states == state) & (own_inclusion == chance)])
            for state in (PROTECTED, OTHER, BLANK)
            for chance in np.unique(own_inclusion)
        }
        if _uses_unchecked(sample):
            parts[UNCHECKED, 0.0] = _without(everyone, np.sort(special))
        for (state, chance), part in parts.items():
            for stratum, row in enumerate(np.split(part, np.searchsorted(part, strata.edges, side="right"))):
                if len(row):
                    rows.append(row)
                    facts.append((side, stratum, state, chance, scale))
    *kinds, scales = map(np.array, zip(*facts, strict=True))
    return strata.weights(Items(rows), Rows(*kinds), scales, sample.largest_scale(), alpha)


def _tiers(
    scores: Floats, by_label: tuple[Floats, Floats], sample: Sample
) -> list[tuple[int, float, NDArray[np.bool_], Floats]]:
    """Items with the same side and sampling rate: those two, which they are, and their sorted scores."""
    tiers = []
    for side, members in enumerate((sample.is_protected, ~sample.is_protected)):
        scales = sample.scales_of_side(side)
        if len(scales) == 1:
            tiers.append((side, scales[0], members, by_label[side]))
            continue
        for scale in scales:
            alike = members & (sample.item_scales() == scale)
            tiers.append((side, scale, alike, np.sort(scores[alike])))
    return tiers


def _without(everyone: Floats, some: Floats) -> Floats:
    earlier_ties = np.arange(len(some)) - np.searchsorted(some, some)
    return np.delete(everyone, np.searchsorted(everyone, some) + earlier_ties) if len(some) else everyone


def _each_as_a_row(scores: Floats, sample: Sample, strata: Strata) -> Rows:
    positions, known, own = known_states(sample)
    state, inclusion = np.full(len(scores), UNCHECKED), np.zeros(len(scores))
    state[positions], inclusion[positions] = known, own
    return Rows(
        (~sample.is_protected).astype(np.int64), np.searchsorted(strata.edges, scores), state, inclusion
    )


def _own_rate_weights(scores: Floats, sample: Sample, alpha: float) -> Weights:
    """Where each item has its own sampling rate, no two need weigh alike, so each is a row."""
    strata = Strata(sample)
    rows = _each_as_a_row(scores, sample, strata)
    used = (rows.state != LEFT_OUT) & (_uses_unchecked(sample) | (rows.state != UNCHECKED))
    units = Groups(scores[used], np.arange(np.count_nonzero(used)))
    return strata.weights(units, rows.take(used), sample.item_scales()[used], sample.largest_scale(), alpha)


def group_weights(scores: Floats, sample: Sample, alpha: float) -> Weights:
    assert sample.group is not None
    strata = Strata(sample)
    rows = _each_as_a_row(scores, sample, strata)
    used = rows.state != LEFT_OUT
    units, state = Groups(scores[used], sample.group[used]), rows.state[used]
    design = sample.design
    scale, is_protected = sample.item_scales()[used], sample.is_protected[used]
    if sample.audit is None or sample.is_audited_by_group:
        sizes = np.ones(len(state)) if sample.sizes is None else sample.sizes[used]
        chance = design.chances[0][0] if design else 1.0 if sample.audit else None
        return _shares_by_group(
            units, is_protected, state, sizes, scale, chance, sample.largest_scale(), alpha
        )
    # With only some of a group's items re-checked, its number of truly protected ones is unknown. Its size is
    # not.
    scale = scale / np.bincount(units.group)[units.group] * (_uses_unchecked(sample) | (state != UNCHECKED))
    return strata.weights(units, rows.take(used), scale, sample.largest_scale(), alpha)


def _shares_by_group(
    units: Groups,
    is_protected: NDArray[np.bool_],
    state: Ints,
    sizes: Floats,
    scale: Floats,
    chance: float | None,
    most: Floats,
    alpha: float,
) -> Weights:
    """Z is the share of a group's protected items that are released, less alpha.

    A group that is re-checked, which happens with `chance`, corrects the share that its labels give.
    """

    def per_item(values: NDArray) -> Floats:
        return np.bincount(units.group, values).astype(float, copy=False)[units.group]

    def shares(members: NDArray[np.bool_]) -> Floats:
        """They add up to a group's own scale, or to 0 if it has no members."""
        return members * sizes * scale / np.maximum(per_item(members * sizes), 1)

    checked = (per_item(state != UNCHECKED) > 0) / (chance or 1)
    has_blank = per_item(state == BLANK) > 0
    truly = np.where(state == BLANK, is_protected, state == PROTECTED)
    protected, other = (
        (1 - checked) * shares(a) + checked * shares(b)
        for a, b in ((is_protected, truly), (~is_protected, ~truly))
    )
    # A group with a blank counts against the promise, as if all its protected items were released.
    worst = has_blank * checked * (1 - alpha) * most.max() / per_item(np.ones(len(state)))
    counted = np.where(has_blank, (1 - checked) * shares(is_protected), protected)
    bound = (1 - alpha) * most[0] if chance is None else most.max() * (1 / chance - alpha)
    largest = most[0] if chance is None else most.max() / chance, most.max() / (chance or 1)
    kept, released = worst - alpha * counted, worst + (1 - alpha) * counted
    return Weights(units, protected, other, kept, released, np.zeros(0), np.array([bound]), largest)


def lowest_value(sample: Sample, alpha: float) -> float:
    """The least that a unit's Z can be, by the design alone."""
    design, most = sample.design, float(sample.largest_scale().max())
    if design is not None and design.kind == WHOLE_GROUPS:
        return -most * max(1 / design.chances[0][0] - 1 + alpha, alpha)
    above, below = Strata(sample).extremes()
    return most * min(-alpha * float(above.max()), (1 - alpha) * float(below.min()))
