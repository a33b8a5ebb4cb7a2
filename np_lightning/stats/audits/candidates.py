"""The items that a plan may have re-checked, for all heads and subgroups at once, and the draw among them.

A *pilot* is a random few of them, which the design is read off. The others are *counted* by the test.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audits.guesses import likely_protected
from np_lightning.stats.audits.stand_ins import StandIns
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.problem.audit import sides_of
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.records.audit_design import UNIFORM, WHOLE_GROUPS, AuditDesign

_FEWEST_ITEMS_TO_AIM = 300
_MOST_TO_AIM = 0.7  # of the items; a larger audit leaves too little to choose
_GROUPS_PER_PILOT_GROUP = 20
_LIKE_THE_REST = 20  # pilot items' worth of belief that a subgroup is like the others


@dataclass(frozen=True)
class HeadToAudit:
    """One head's items, and the goal that the test will be given.

    Attributes:
        scores: Low for the protected class.
        rows: Its items' places among the `Candidates`, which may include some that it ignores.
    """

    scores: Floats
    sample: Sample
    goal: Goal
    rows: Ints

    @cached_property
    def scales(self) -> Floats:
        """How many of the population each item stands for."""
        return self.sample.item_scales()

    @cached_property
    def in_population(self) -> Floats:
        """Each item's chance of belonging to the risk's population, judging by all the items."""
        return self.in_population_among(slice(None))

    def in_population_among(self, chosen: NDArray[np.bool_] | slice) -> Floats:
        """Guess that chance for the chosen items, judging by those alone."""
        chances = likely_protected(self.scores[chosen], self.sample.is_protected[chosen], self.scales[chosen])
        return self.goal.risk.in_population(chances)

    def cells(self, design: AuditDesign, chosen: NDArray[np.bool_] | slice = slice(None)) -> Ints:
        """Return the chosen items' places in a design's tables by label and stratum, once those are flat."""
        strata = np.searchsorted(design.edges, self.scores[chosen])
        return sides_of(self.sample.is_protected[chosen]) * (len(design.edges) + 1) + strata


class Draft(NamedTuple):
    """A design for each head, and the widest margin under its level that any head needs in any subgroup."""

    designs: list[AuditDesign]
    budget: int
    margin: float


@dataclass(frozen=True)
class Candidates:
    """The items that may be re-checked.

    Attributes:
        uniform_designs: For each head, a uniform design that knows its data and its seed.
        group, subgroup: Each item's, by number. Without subgroups, all are in subgroup 0.
    """

    heads: list[HeadToAudit]
    uniform_designs: list[AuditDesign]
    group: Ints | None
    subgroup: Ints

    def __len__(self) -> int:
        return len(self.subgroup)

    @cached_property
    def n_subgroups(self) -> int:
        return int(self.subgroup.max()) + 1

    def has_pilot(self, budget: int) -> bool:
        """Tell whether a design for this budget is read off a pilot."""
        if self.group is not None:
            return budget < len(self)
        return len(self) >= _FEWEST_ITEMS_TO_AIM and budget <= _MOST_TO_AIM * len(self)

    def pilot(self, design: AuditDesign) -> NDArray[np.bool_]:
        return design.pilot(len(self), self.group)

    def counted_sizes(self, in_pilot: NDArray[np.bool_]) -> Floats:
        """Count each subgroup's items outside the pilot; at least 1."""
        in_all = np.bincount(self.subgroup)
        in_the_pilot = np.bincount(self.subgroup[in_pilot], minlength=self.n_subgroups)
        return (in_all - in_the_pilot).clip(min=1).astype(float)

    def pilot_stand_ins(self, in_pilot: NDArray[np.bool_]) -> StandIns:
        """Let the pilot's items stand for the counted ones.

        The result has an entry for every item, so `take` the pilot's rows from it.
        """
        pilot_sizes = np.bincount(self.subgroup[in_pilot], minlength=self.n_subgroups)
        factors = self.counted_sizes(in_pilot) / (pilot_sizes + _LIKE_THE_REST)
        return StandIns(self.subgroup, factors, borrowed=_LIKE_THE_REST / pilot_sizes.sum())

    def themselves(self) -> StandIns:
        """Let each item stand for itself alone."""
        return StandIns(self.subgroup, np.ones(self.n_subgroups))

    def chances(self, draft: Draft) -> Floats:
        """Return each item's chance of a check: the highest that any head asks for, and 0 in the pilot."""
        is_counted = ~self.pilot(draft.designs[0])
        if draft.designs[0].kind == UNIFORM:
            return np.where(is_counted, draft.budget / is_counted.sum(), 0.0)
        chances = np.zeros(len(self))
        for head, design in zip(self.heads, draft.designs, strict=True):
            asked_for = chance_tables(design, self.n_subgroups)[self.subgroup[head.rows], head.cells(design)]
            chances[head.rows] = np.maximum(chances[head.rows], asked_for)
        return chances * is_counted

    def draw(self, draft: Draft) -> Ints:
        return draw(draft.designs[0], self.chances(draft), self.group, draft.budget)


def chance_tables(design: AuditDesign, n_subgroups: int) -> Floats:
    """Return a design's chances of a check by subgroup, and then by cell."""
    tables = design.subgroup_chances or (design.chances,) * n_subgroups
    return np.reshape(tables, (n_subgroups, -1))


def of_whole_groups(design: AuditDesign, group: Ints, budget: int) -> AuditDesign:
    """Make the design that re-checks whole groups, all with the same chance.

    The budget counts items, so that chance needs the size of a group, which a pilot shows.
    """
    design = replace(design, kind=WHOLE_GROUPS)
    if budget == len(group):
        return design
    n_groups = int(group.max()) + 1
    design = replace(design, pilot_draws=math.ceil(n_groups / _GROUPS_PER_PILOT_GROUP))
    in_pilot = design.pilot(len(group), group)
    n_pilot_groups = len(np.unique(group[in_pilot]))
    n_counted_groups = max(n_groups - n_pilot_groups, 1)
    chance = min(1.0, float(budget * n_pilot_groups / (n_counted_groups * in_pilot.sum())))
    return replace(design, chances=((chance,), (chance,)))


def draw(design: AuditDesign, chances: Floats, group: Ints | None, budget: int) -> Ints:
    """Draw the positions: just `budget` of them if it is uniform, and else by a coin per item or group."""
    rng = generator(design.seed, "planned audit")
    if design.kind == UNIFORM:
        return np.sort(rng.choice(np.flatnonzero(chances), budget, replace=False))
    coins = rng.random(len(chances)) if group is None else rng.random(int(group.max()) + 1)[group]
    return np.flatnonzero(coins < chances)
