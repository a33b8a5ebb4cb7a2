"""The design for a budget: uniform, aimed, or of whole groups; for all heads and subgroups at once.

Chances and guesses are read off the pilot alone, and off the subgroups' sizes. The other labels serve only to
predict the margin.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audits import allocation
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.audit_design import (
    AIMED,
    UNIFORM,
    WHOLE_GROUPS,
    AuditDesign,
    ByLabelAndStratum,
)

_PILOT_SHARE, _LARGEST_PILOT, _GROUPS_PER_PILOT = 0.1, 20_000, 20
_FEWEST_ITEMS_TO_AIM, _FEWEST_PROTECTED_IN_PILOT, _MOST_TO_AIM = 300, 8, 0.7
_AIMING_MUST_GAIN = 0.9  # of the uniform audit's margin, since the pilot judges its own design too kindly
_LIKE_THE_REST = 20  # pilot items' worth of belief that a subgroup is like the others


@dataclass(frozen=True)
class HeadToAudit:
    """`scores` are low for the protected class. `rows` are its items' places among the `Candidates`."""

    scores: Floats
    sample: Sample
    alpha: float
    delta: float
    rows: Ints

    @cached_property
    def scale(self) -> Floats:
        return self.sample.item_scales()

    @cached_property
    def likely_protected(self) -> Floats:
        return self.likely_among(np.ones(len(self.rows), dtype=bool))

    def likely_among(self, chosen: NDArray[np.bool_]) -> Floats:
        """Each chosen item's chance of being truly protected, judging by those alone."""
        if not chosen.any():
            return np.zeros(0)
        return allocation.likely_protected(
            self.scores[chosen], self.sample.is_protected[chosen], self.scale[chosen]
        )

    def look_up(self, table: ByLabelAndStratum, design: AuditDesign) -> Floats:
        return np.array(table)[
            (~self.sample.is_protected).astype(np.int64), np.searchsorted(design.edges, self.scores)
        ]

    def uniform_margin(
        self, truly: Floats, chosen: NDArray[np.bool_], checks: float, counts: Floats | None = None
    ) -> float:
        if not chosen.any():
            return math.inf
        largest = self.sample.largest_scale().max()
        return allocation.uniform_margin(
            truly, self.scale[chosen], largest, checks, self.alpha, self.delta, counts
        )


class Draft(NamedTuple):
    """A design for each head, and the widest margin that any head needs in any subgroup."""

    designs: list[AuditDesign]
    budget: int
    margin: float


@dataclass(frozen=True)
class Candidates:
    """The items that may be re-checked. Without subgroups, all are in subgroup 0."""

    heads: list[HeadToAudit]
    blank_designs: list[AuditDesign]
    group: Ints | None
    subgroup: Ints

    @cached_property
    def members(self) -> list[NDArray[np.bool_]]:
        return [self.subgroup == index for index in range(int(self.subgroup.max()) + 1)]

    def pilot(self, design: AuditDesign) -> NDArray[np.bool_]:
        return design.pilot(len(self.subgroup), self.group)

    def has_pilot(self, budget: int) -> bool:
        n = len(self.subgroup)
        return (
            budget < n if self.group is not None else n >= _FEWEST_ITEMS_TO_AIM and budget <= _MOST_TO_AIM * n
        )

    def stands_for(self, pilot: NDArray[np.bool_]) -> list[Floats]:
        """By subgroup: how many of its counted items each item of the pilot stands for."""
        weights = [pilot * (own + _LIKE_THE_REST / pilot.sum()) for own in self.members]
        return [own * size / own.sum() for own, size in zip(weights, self._sizes(pilot), strict=True)]

    def _sizes(self, pilot: NDArray[np.bool_]) -> Floats:
        return np.bincount(self.subgroup, ~pilot).clip(1).astype(float)

    def draft(self, budget: int) -> Draft:
        if self.group is not None:
            return self._whole_groups(self.group, budget)
        draws = min(round(_PILOT_SHARE * len(self.subgroup)), _LARGEST_PILOT) if self.has_pilot(budget) else 0
        designs = [replace(design, pilot_draws=draws) for design in self.blank_designs]
        pilot = self.pilot(designs[0])
        sizes = self._sizes(pilot)
        if not draws:
            return self._uniform(
                designs, budget, allocation.shared_out(budget, sizes, np.ones(len(sizes))), sizes
            )
        # By head: the pilot's items, their chances of being protected, and their counts in each subgroup.
        stands_for, in_pilot = self.stands_for(pilot), [pilot[head.rows] for head in self.heads]
        seen = [
            (head, own, head.likely_among(own), [counts[head.rows[own]] for counts in stands_for])
            for head, own in zip(self.heads, in_pilot, strict=True)
        ]
        # The head with the fewest misses to spare sets a subgroup's need.
        spare = np.min(
            [[head.alpha * (own @ truly + 0.5) for own in counts] for head, _, truly, counts in seen], 0
        )
        needs = sizes / spare
        checks = allocation.shared_out(budget, sizes, needs)
        margins = [
            max(
                head.uniform_margin(truly, own, n * c.sum() / size, c)
                for c, n, size in zip(counts, checks, sizes, strict=True)
            )
            for head, own, truly, counts in seen
        ]
        aimed = self._aimed(designs, budget, pilot, needs)
        if aimed is None or aimed.margin > _AIMING_MUST_GAIN * max(margins):
            return self._uniform(designs, budget, checks, sizes)
        return aimed._replace(margin=min(aimed.margin, max(head.alpha for head in self.heads)))

    def _uniform(self, designs: list[AuditDesign], budget: int, checks: Floats, sizes: Floats) -> Draft:
        margins = []
        for head in self.heads:
            for members, n in zip(self.members, checks, strict=True):
                own = members[head.rows]
                margins.append(
                    head.uniform_margin(
                        head.likely_protected[own], own, n * own.sum() / max(members.sum(), 1)
                    )
                )
        if len(sizes) > 1:  # uniform within each subgroup
            tables = [np.full((2, 1), chance) for chance in allocation.rounded(checks / sizes)]
            designs = [_with_chances(design, tables) for design in designs]
        return Draft(designs, budget, max(margins))

    def _aimed(
        self, designs: list[AuditDesign], budget: int, pilot: NDArray[np.bool_], needs: Floats
    ) -> Draft | None:
        pilots, stands_for, sizes = [], self.stands_for(pilot), self._sizes(pilot)
        for head in self.heads:
            own, sample = pilot[head.rows], head.sample
            if not _FEWEST_PROTECTED_IN_PILOT <= sample.is_protected[own].sum() < own.sum():
                return None
            known = head.scores[own], sample.is_protected[own], head.scale[own], sample.largest_scale()
            pilots.append(allocation.Pilot(*known, head.alpha))
        each = float(budget)
        # An item that one head asks for is answered for all, so the heads' costs overlap.
        for _ in range(1 if len(self.heads) == 1 else 3):
            checks, found, margin = allocation.shared_out(each, sizes, needs), [], 0.0
            for head, own_pilot, design in zip(self.heads, pilots, designs, strict=True):
                counts = [own[head.rows[pilot[head.rows]]] for own in stands_for]
                aims = [
                    own_pilot.aim(c, n * c.sum() / size, head.delta)
                    for c, n, size in zip(counts, checks, sizes, strict=True)
                ]
                usable = [aim for aim in aims if aim is not None]
                if len(usable) < len(aims):
                    return None
                design = replace(
                    design, edges=tuple(own_pilot.edges.tolist()), guesses=_as_table(own_pilot.guesses)
                )
                found.append(_with_chances(design, [aim.chances for aim in usable]))
                margin = max(margin, *(aim.margin for aim in usable))
            each *= budget / float(
                sum(own @ self._chances_in(found, index) for index, own in enumerate(stands_for))
            )
        return Draft(found, budget, margin)

    def _whole_groups(self, group: Ints, budget: int) -> Draft:
        designs = [of_whole_groups(design, group, budget) for design in self.blank_designs]
        counted, chance, margins = ~self.pilot(designs[0]), designs[0].chances[0][0], []
        for head, members in product(self.heads, self.members):
            n = len(np.unique(group[head.rows[head.sample.is_protected & (counted & members)[head.rows]]]))
            margins.append(allocation.group_margin(n, chance, head.alpha, head.delta) if n else math.inf)
        return Draft(designs, budget, max(margins))

    def _chances_in(self, designs: list[AuditDesign], index: int) -> Floats:
        """Each item's chance of a check, were it in that subgroup: the highest that a head asks for."""
        chances = np.zeros(len(self.subgroup))
        for head, design in zip(self.heads, designs, strict=True):
            chances[head.rows] = np.maximum(
                chances[head.rows], head.look_up(design.in_subgroup(index).chances, design)
            )
        return chances

    def chances(self, draft: Draft) -> Floats:
        """Each item's chance of a check."""
        counted = ~self.pilot(draft.designs[0])
        if draft.designs[0].kind == UNIFORM:
            return np.where(counted, draft.budget / counted.sum(), 0.0)
        each = [self._chances_in(draft.designs, index) for index in range(len(self.members))]
        return np.select([own & counted for own in self.members], each)

    def draw(self, draft: Draft) -> Ints:
        return draw(draft.designs[0], self.chances(draft), self.group, draft.budget)


def of_whole_groups(design: AuditDesign, group: Ints, budget: int) -> AuditDesign:
    """The budget counts items, so the chance needs the size of a group, which a pilot shows."""
    n_groups = int(group.max()) + 1
    draws = 0 if budget == len(group) else math.ceil(n_groups / _GROUPS_PER_PILOT)
    design = replace(design, kind=WHOLE_GROUPS, pilot_draws=draws)
    pilot = design.pilot(len(group), group)
    in_pilot = len(np.unique(group[pilot]))
    chance = min(1.0, budget * in_pilot / (max(n_groups - in_pilot, 1) * pilot.sum())) if draws else 1.0
    return replace(design, chances=((float(chance),),) * 2)


def draw(design: AuditDesign, chances: Floats, group: Ints | None, budget: int) -> Ints:
    rng = generator(design.seed, "planned audit")
    if design.kind == UNIFORM:
        return np.sort(rng.choice(np.flatnonzero(chances), budget, replace=False))
    coins = rng.random(len(chances)) if group is None else rng.random(int(group.max()) + 1)[group]
    return np.flatnonzero(coins < chances)


def _as_table(values: Floats) -> ByLabelAndStratum:
    return tuple(map(tuple, values.tolist()))


def _with_chances(design: AuditDesign, by_subgroup: list[Floats]) -> AuditDesign:
    each = tuple(map(_as_table, by_subgroup)) if len(by_subgroup) > 1 else ()
    return replace(design, kind=AIMED, chances=_as_table(np.min(by_subgroup, 0)), subgroup_chances=each)
