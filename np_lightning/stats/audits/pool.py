"""Draw the items to label from a pool that has no labels.

The draw is uniform. A protected item that is released weighs the most, and could be any of the bulk of the
items. So aiming would gain next to nothing, and without labels there is no telling where to aim.
"""

from typing import NamedTuple

import numpy as np

from np_lightning.stats.audits.allocation import shared_out
from np_lightning.stats.audits.choose import check_budget
from np_lightning.stats.audits.designs import draw, of_whole_groups
from np_lightning.stats.diagnostics.labels import check_target
from np_lightning.stats.inputs.reader import Problem
from np_lightning.stats.maths.binomial import Ints, fewest_items
from np_lightning.stats.maths.seeds import generator, is_sorted, seed_for_rows
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.records.audit_design import UNIFORM, AuditDesign, DataMarks
from np_lightning.stats.records.coding import Label


class Drawn(NamedTuple):
    """The fields of an `AuditPlan` that depend on how it was drawn."""

    positions: list[int]
    designs: list[AuditDesign]
    margin: float | None = None
    inclusion: tuple[float, ...] = ()
    classes: tuple[Label, ...] = ()


def draw_from_pool(problem: Problem, budget: int) -> Drawn:
    if problem.settings.sampling_rates is not None:
        raise CalibrationError(
            f"{named('sampling_rates')} go by label, and there are no labels. Leave them out."
        )
    pools, seed = list(problem.each_head(problem.unlabelled).values()), problem.spec.seed
    n, group, subgroup = len(pools[0]), problem.group, problem.subgroup
    check_budget(budget, n)
    seed = seed_for_rows(seed, next(filter(is_sorted, pools), None))
    marks = [DataMarks.of(scores, np.zeros(n, dtype=bool), group, None, subgroup) for scores in pools]
    designs = [AuditDesign(UNIFORM, own, False, seed, is_unlabelled=True) for own in marks]
    inclusion: tuple[float, ...] = ()
    if group is not None:
        designs = [of_whole_groups(design, group, budget) for design in designs]
        rows = draw(
            designs[0], np.where(designs[0].pilot(n, group), 0.0, designs[0].chances[0][0]), group, budget
        )
    elif subgroup is None:
        rows = draw(designs[0], np.ones(n), None, budget)
    else:  # as many of each, since the one that is known least sets the threshold
        sizes, rng = np.bincount(subgroup), generator(seed, "planned audit")
        checks = shared_out(budget, sizes.astype(float), np.ones(len(sizes))).round().astype(int)
        each = [
            rng.choice(np.flatnonzero(subgroup == at), own, replace=False) for at, own in enumerate(checks)
        ]
        rows = np.sort(np.concatenate(each))
        inclusion = tuple((checks / sizes)[subgroup[rows]].round(9).tolist())
    _require_enough(problem, rows)
    warn(
        [*problem.diagnostics, *(own for t in problem.spec.calibrated().values() for own in check_target(t))],
        4,
    )
    return Drawn(rows.tolist(), designs, inclusion=inclusion)


def _require_enough(problem: Problem, rows: Ints) -> None:
    """Even if every one proved protected."""
    needed = max(
        fewest_items(own.alpha - own.epsilon, own.delta) for own in problem.spec.calibrated().values()
    )
    units = rows if problem.group is None else problem.group[rows]
    for index, name in enumerate(problem.subgroup_names or [None]):
        found = len(np.unique(units if problem.subgroup is None else units[problem.subgroup[rows] == index]))
        if found <= needed:
            where = "" if name is None else f" of the subgroup {name!r}"
            raise CalibrationError(
                f"The audit would label {found} {'items' if problem.group is None else 'groups'}{where}, and "
                f"at least {needed} must prove protected. Divide {needed} by the share that you expect to be "
                f"protected, and give a {named('budget')} of a few times that, for each subgroup if there "
                "are any."
            )
