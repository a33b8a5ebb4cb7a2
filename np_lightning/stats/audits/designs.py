"""Draft the design for a budget: uniform, aimed, or of whole groups; for all heads and subgroups at once.

Chances and guesses are read off the pilot alone, and off the subgroups' sizes, as the proof demands. The
other items' labels serve only to predict the *margin*: how far under its level a threshold will have to aim.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audits.allocation import Outline, Pilot, rounded, shared_out
from np_lightning.stats.audits.candidates import (
    Candidates,
    Draft,
    HeadToAudit,
    chance_tables,
    of_whole_groups,
)
from np_lightning.stats.audits.margins import ExpectedFinds, group_margin, uniform_margin
from np_lightning.stats.audits.stand_ins import StandIns
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.records.audit_design import AIMED, AuditDesign, ByLabelAndStratum

_PILOT_SHARE = 0.1
_LARGEST_PILOT = 20_000
_FEWEST_CONCERNED_IN_PILOT = 8  # items with a label of the risk's population
_AIMING_MUST_GAIN = 0.9  # of the uniform audit's margin, since the pilot judges its own design too kindly
_ROUNDS_FOR_HEADS = 3  # of fitting their overlapping costs to the budget


def draft_design(candidates: Candidates, budget: int) -> Draft:
    """Draft the design that should give the least margin for this budget."""
    if candidates.group is not None:
        return _whole_groups(candidates, candidates.group, budget)
    if not candidates.has_pilot(budget):
        sizes = candidates.counted_sizes(np.zeros(len(candidates), dtype=bool))
        checks = shared_out(budget, sizes, needs=np.ones(len(sizes)))
        return _uniform(candidates, candidates.uniform_designs, budget, checks, sizes)

    reading = _PilotReading(candidates)
    checks = shared_out(budget, reading.sizes, reading.needs)
    aimed = reading.aimed(budget)
    if aimed is None or aimed.margin > _AIMING_MUST_GAIN * reading.uniform_margin(checks):
        return _uniform(candidates, reading.designs, budget, checks, reading.sizes)
    highest_level = max(head.goal.level for head in candidates.heads)
    return aimed._replace(margin=min(aimed.margin, highest_level))


class _PilotReading:
    """What the pilot says of the counted items. Its lists go by head.

    Attributes:
        designs: Uniform ones that have this pilot, to start from.
        stand_ins: How many of each subgroup's counted items each of the pilot's stands for.
        sizes: How many items each subgroup has outside the pilot.
        needs: How the subgroups share a budget, up to a factor.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self.heads = candidates.heads
        draws = min(round(_PILOT_SHARE * len(candidates)), _LARGEST_PILOT)
        self.designs = [replace(design, pilot_draws=draws) for design in candidates.uniform_designs]
        self.in_pilot = candidates.pilot(self.designs[0])
        self.sizes = candidates.counted_sizes(self.in_pilot)
        self.all_stand_ins = candidates.pilot_stand_ins(self.in_pilot)

        self.is_read = [self.in_pilot[head.rows] for head in self.heads]
        self.stand_ins = []
        self.in_population = []
        errors_to_spare = []
        for head, is_read in zip(self.heads, self.is_read, strict=True):
            stand_ins = self.all_stand_ins.take(head.rows[is_read])
            in_population = head.in_population_among(is_read)
            self.stand_ins.append(stand_ins)
            self.in_population.append(in_population)
            population = stand_ins.totals(in_population) + 0.5  # never 0, since it divides
            errors_to_spare.append(head.goal.level * population)
        # The head with the fewest errors to spare sets a subgroup's need.
        self.needs = self.sizes / np.min(errors_to_spare, axis=0)

    def uniform_margin(self, checks: Floats) -> float:
        """Predict the widest margin, if each subgroup's `checks` are drawn uniformly."""
        margins = []
        for index, head in enumerate(self.heads):
            scales = head.scales[self.is_read[index]]
            chances = checks / self.sizes
            margins.append(
                _uniform_margin(head, self.stand_ins[index], self.in_population[index], scales, chances)
            )
        return max(margins)

    def aimed(self, budget: int) -> Draft | None:
        """Aim each head's checks in each subgroup; None if the pilot is too poor, or the budget too small."""
        pilots = []
        for head, is_read in zip(self.heads, self.is_read, strict=True):
            is_protected = head.sample.is_protected[is_read]
            n_concerned = np.count_nonzero(head.goal.risk.concerns(is_protected))
            if not _FEWEST_CONCERNED_IN_PILOT <= n_concerned < len(is_protected):
                return None
            largest_scales = head.sample.largest_scales()
            pilots.append(
                Pilot(head.scores[is_read], is_protected, head.scales[is_read], largest_scales, head.goal)
            )
        outlines = [
            pilot.outlines(stand_ins) for pilot, stand_ins in zip(pilots, self.stand_ins, strict=True)
        ]

        # An item that one head asks for is answered for all, so the heads' costs overlap.
        n_rounds = 1 if len(self.heads) == 1 else _ROUNDS_FOR_HEADS
        budget_each = float(budget)
        draft = None
        for _ in range(n_rounds):
            if draft is not None:
                budget_each *= budget / self._cost(draft.designs)
            draft = self._aim_each_head(pilots, outlines, budget_each, budget)
            if draft is None:
                return None
        return draft

    def _aim_each_head(
        self, pilots: list[Pilot], outlines: list[list[Outline]], budget_each: float, budget: int
    ) -> Draft | None:
        chances = shared_out(budget_each, self.sizes, self.needs) / self.sizes
        designs = []
        margin = 0.0
        for pilot, by_subgroup, uniform in zip(pilots, outlines, self.designs, strict=True):
            tables = []
            for outline, chance in zip(by_subgroup, chances, strict=True):
                allocation = pilot.aim(outline, chance * outline.n_items)
                if allocation is None:
                    return None
                tables.append(allocation.chances)
                margin = max(margin, allocation.margin)
            design = replace(uniform, edges=tuple(pilot.edges.tolist()), guesses=_as_table(pilot.guesses))
            designs.append(_with_chances(design, tables))
        return Draft(designs, budget, margin)

    def _cost(self, designs: list[AuditDesign]) -> float:
        """Predict the number of checks, where each item has the highest chance that any head gives it."""
        pilot_rows = np.flatnonzero(self.in_pilot)
        stand_ins = self.all_stand_ins.take(pilot_rows)
        n_subgroups = stand_ins.n_subgroups
        lookups = []
        for head, is_read, design in zip(self.heads, self.is_read, designs, strict=True):
            places = np.searchsorted(pilot_rows, head.rows[is_read])
            lookups.append((places, head.cells(design, is_read), chance_tables(design, n_subgroups)))
        costs = []
        for subgroup in range(n_subgroups):
            chances = np.zeros(len(pilot_rows))
            for places, cells, tables in lookups:
                chances[places] = np.maximum(chances[places], tables[subgroup][cells])
            costs.append(stand_ins.counts_in(subgroup) @ chances)
        return float(sum(costs))


def _uniform(
    candidates: Candidates, designs: list[AuditDesign], budget: int, checks: Floats, sizes: Floats
) -> Draft:
    """Draft a design that is uniform within each subgroup, which gets `checks` of its `sizes` items."""
    chances_among_all = checks / np.bincount(candidates.subgroup).clip(min=1)
    margins = []
    for head in candidates.heads:
        items = candidates.themselves().take(head.rows)
        margins.append(_uniform_margin(head, items, head.in_population, head.scales, chances_among_all))
    if candidates.n_subgroups > 1:
        tables = [np.full((2, 1), chance) for chance in rounded(checks / sizes)]
        designs = [_with_chances(design, tables) for design in designs]
    return Draft(designs, budget, max(margins))


def _uniform_margin(
    head: HeadToAudit, stand_ins: StandIns, in_population: Floats, scales: Floats, chances: Floats
) -> float:
    """Predict a head's widest margin, if each subgroup's items are checked with one of the `chances`.

    `stand_ins` say how many of those some known items stand for. `in_population` and `scales` are theirs.
    """
    if np.any(stand_ins.totals() == 0):
        return math.inf
    largest_scale = head.sample.largest_scales().max()
    counts = chances * stand_ins.totals(in_population)
    is_lighter = scales != largest_scale
    if is_lighter.any():
        scale_totals = chances * stand_ins.totals(in_population * scales)
        square_totals = chances * stand_ins.totals(in_population * scales**2)
        are_alike = stand_ins.totals(is_lighter.astype(float)) == 0
    else:
        scale_totals = counts * largest_scale
        square_totals = counts * largest_scale**2
        are_alike = np.ones(len(counts), dtype=bool)
    by_subgroup = zip(counts.tolist(), scale_totals, square_totals, are_alike, strict=True)
    return max(uniform_margin(ExpectedFinds(*finds), largest_scale, head.goal) for finds in by_subgroup)


def _whole_groups(candidates: Candidates, group: Ints, budget: int) -> Draft:
    designs = [of_whole_groups(design, group, budget) for design in candidates.uniform_designs]
    is_counted = ~candidates.pilot(designs[0])
    inclusion = designs[0].chances[0][0]
    margins = []
    for head in candidates.heads:
        is_concerned = head.goal.risk.concerns(head.sample.is_protected) & is_counted[head.rows]
        for n_groups in set(_groups_by_subgroup(candidates, group, head.rows[is_concerned]).tolist()):
            margins.append(group_margin(n_groups, inclusion, head.goal))
    return Draft(designs, budget, max(margins))


def _groups_by_subgroup(candidates: Candidates, group: Ints, rows: Ints) -> NDArray[np.int64]:
    """Count the groups that these rows belong to, in each subgroup."""
    n_subgroups = candidates.n_subgroups
    pairs = np.unique(group[rows] * n_subgroups + candidates.subgroup[rows])
    return np.bincount(pairs % n_subgroups, minlength=n_subgroups)


def _with_chances(design: AuditDesign, by_subgroup: list[Floats]) -> AuditDesign:
    """Make an aimed design from each subgroup's table of chances."""
    tables = tuple(map(_as_table, by_subgroup)) if len(by_subgroup) > 1 else ()
    least = _as_table(np.min(by_subgroup, axis=0))
    return replace(design, kind=AIMED, chances=least, subgroup_chances=tables)


def _as_table(values: Floats) -> ByLabelAndStratum:
    return tuple(map(tuple, values.tolist()))
