"""Whether the answers to a design are likely to certify any threshold at all.

At the first threshold nothing is decided wrongly, so each unit's term is -level * W, where W is its weight in
the risk's population. The test's p-value is then at most the product of 1 / (1 + level * W / U), where U
bounds the terms. So there is a threshold once the *evidence*, the sum of log(1 + level * W / U), reaches
log(1 / delta).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audits.candidates import Candidates, Draft, HeadToAudit, chance_tables
from np_lightning.stats.audits.designs import draft_design
from np_lightning.stats.audits.stand_ins import StandIns
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.problem.audit import Strata
from np_lightning.stats.records.audit_design import UNIFORM, AuditDesign
from np_lightning.stats.rules.weighted.by_group import largest_group_term
from np_lightning.stats.rules.weighted.by_item import term_bounds

# Standard deviations of the evidence. Where there are several promises, any one can end in a refusal.
_CAUTION_FOR_ONE = 1.4
_CAUTION_FOR_SEVERAL = 2.0
_LEAST_STAKE = -0.9  # of level * W / U; at -1, one unit's evidence would be minus infinity
_LEAST_RAISE = 1.25  # of a budget that fell short: the pilot may be kinder than the rest has shown itself


class _Units(NamedTuple):
    """The items, or the groups, that an outlook is judged by.

    Attributes:
        stand_ins: How many of each subgroup's units each of them stands for.
        in_population: Each one's chance of belonging to the risk's population.
        scales: How many of the population each stands for.
        cells: Each one's place in the tables `guesses` and `chances`.
        guesses: Of belonging to the population, by cell.
        chances: Of a check, by subgroup and cell.
        bounds: U, by subgroup.
    """

    stand_ins: StandIns
    in_population: Floats
    scales: Floats
    cells: Ints
    guesses: Floats
    chances: Floats
    bounds: Floats


def falling_short(candidates: Candidates, draft: Draft, by_pilot: bool = False) -> list[tuple[int, int]]:
    """List the heads and subgroups, by their numbers, that may well end in a refusal.

    Advice on the budget must be `by_pilot`: a design that followed the counted items would void the proof.
    """
    in_pilot = candidates.pilot(draft.designs[0])
    is_one_promise = len(candidates.heads) == 1 and candidates.n_subgroups == 1
    caution = _CAUTION_FOR_ONE if is_one_promise else _CAUTION_FOR_SEVERAL
    is_judged = in_pilot if by_pilot else ~in_pilot
    stand_ins = _pilot_stand_ins(candidates, in_pilot) if by_pilot else candidates.themselves()

    short = []
    for number, (head, design) in enumerate(zip(candidates.heads, draft.designs, strict=True)):
        if design.kind == UNIFORM:
            chance = draft.budget / np.count_nonzero(~in_pilot)
            design = replace(design, chances=((chance,), (chance,)))
        is_used = is_judged[head.rows]
        in_population = head.in_population_among(is_used) if by_pilot else head.in_population[is_used]
        as_units = _items_as_units if candidates.group is None else _groups_as_units
        units = as_units(head, design, is_used, in_population, stand_ins.take(head.rows[is_used]))
        means, spreads = _evidence(units, head.goal.level)
        is_short = means - caution * spreads < -math.log(head.goal.delta)
        short += [(number, subgroup) for subgroup in np.flatnonzero(is_short).tolist()]
    return short


def _pilot_stand_ins(candidates: Candidates, in_pilot: NDArray[np.bool_]) -> StandIns:
    if candidates.group is None:
        return candidates.pilot_stand_ins(in_pilot)
    groups_per_pilot_group = (candidates.group.max() + 1) / len(np.unique(candidates.group[in_pilot]))
    return StandIns(candidates.subgroup, np.full(candidates.n_subgroups, groups_per_pilot_group))


def _items_as_units(
    head: HeadToAudit,
    design: AuditDesign,
    is_used: NDArray[np.bool_],
    in_population: Floats,
    stand_ins: StandIns,
) -> _Units:
    risk, level = head.goal.risk, head.goal.level
    chances = chance_tables(design, stand_ins.n_subgroups)
    strata = Strata.planned(design)
    largest_scales = head.sample.largest_scales()
    bounds = [
        # The bound is least at the first threshold.
        term_bounds(replace(strata, inclusion=table.reshape(2, -1)), largest_scales, risk, level).min()
        for table in chances
    ]
    guesses = risk.in_population(strata.guess.ravel())
    cells = head.cells(design, is_used)
    return _Units(stand_ins, in_population, head.scales[is_used], cells, guesses, chances, np.array(bounds))


def _groups_as_units(
    head: HeadToAudit,
    design: AuditDesign,
    is_used: NDArray[np.bool_],
    in_population: Floats,
    stand_ins: StandIns,
) -> _Units:
    """Make a unit of each group's items in each subgroup. It counts if any is in the risk's population."""
    assert head.sample.group is not None
    n_subgroups = stand_ins.n_subgroups
    pairs = head.sample.group[is_used] * n_subgroups + stand_ins.subgroup
    _, first_items, unit = np.unique(pairs, return_index=True, return_inverse=True)
    log_chance_of_none = np.bincount(unit, np.log1p(-in_population.clip(max=0.999)))
    # The labels are the guess, so there are two cells: groups with no such label, and groups with one.
    is_concerned = head.goal.risk.concerns(head.sample.is_protected[is_used])
    cells = (np.bincount(unit, is_concerned) > 0).astype(np.int64)
    chance = design.chances[0][0]
    bound = head.sample.largest_scales().max() * largest_group_term(head.goal.risk, head.goal.level, chance)
    return _Units(
        stand_ins.take(first_items),
        in_population=-np.expm1(log_chance_of_none),
        scales=head.scales[is_used][first_items],
        cells=cells,
        guesses=np.array([0.0, 1.0]),
        chances=np.full((n_subgroups, 2), chance),
        bounds=np.full(n_subgroups, bound),
    )


def _evidence(units: _Units, level: float) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of the evidence, in each subgroup."""
    # Units of one *kind*, with the same scale and cell, give the same evidence for the same outcome.
    distinct_scales = np.unique(units.scales)
    n_cells = len(units.guesses)
    n_kinds = len(distinct_scales) * n_cells
    kinds = np.searchsorted(distinct_scales, units.scales) * n_cells + units.cells
    scale = np.repeat(distinct_scales, n_cells)
    guess = np.tile(units.guesses, len(distinct_scales))
    chance = np.tile(units.chances, len(distinct_scales))

    def evidence_of(weight: Floats) -> Floats:
        return np.log1p((level * scale * weight / units.bounds[:, None]).clip(min=_LEAST_STAKE))

    if_unchecked = evidence_of(guess)
    if_member = evidence_of(guess + (1 - guess) / chance)
    if_not = evidence_of(guess - guess / chance)

    # For a unit that is a member with the chance p, each moment is a + b * p.
    def moment(power: int) -> tuple[Floats, Floats]:
        constant = (1 - chance) * if_unchecked**power + chance * if_not**power
        return constant, chance * (if_member**power - if_not**power)

    count, sum_of_p, sum_of_p_squared = (
        units.stand_ins.totals_by_kind(kinds, n_kinds, units.in_population**power) for power in (0, 1, 2)
    )
    a, b = moment(1)
    a_of_square, b_of_square = moment(2)
    means = a * count + b * sum_of_p
    mean_squares = a_of_square * count + b_of_square * sum_of_p
    squared_means = a**2 * count + 2 * a * b * sum_of_p + b**2 * sum_of_p_squared
    variances = (mean_squares - squared_means).sum(axis=1)
    return means.sum(axis=1), np.sqrt(variances.clip(min=0))


def advised_budget(candidates: Candidates, budget: int) -> int:
    """Find about the least budget that would do, judging by the pilot; all items if no design would."""

    def is_enough(larger: int) -> bool:
        if not candidates.has_pilot(larger):
            return True
        return not falling_short(candidates, draft_design(candidates, larger), by_pilot=True)

    too_few, enough = budget, len(candidates)
    while enough - too_few > max(1, too_few // 20):
        is_far = enough > 2 * too_few
        middle = math.isqrt(too_few * enough) + 1 if is_far else (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    enough = max(enough, math.ceil(_LEAST_RAISE * budget))
    return enough if candidates.has_pilot(enough) else len(candidates)
