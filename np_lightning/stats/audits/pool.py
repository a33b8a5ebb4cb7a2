"""Draw the items to label from a pool that has no labels.

The draw is uniform. A protected item that is released weighs the most, and could be any of the bulk of the
items. So aiming would gain next to nothing, and without labels there is no telling where to aim.
"""

import numpy as np

from np_lightning.stats.audits.allocation import shared_out
from np_lightning.stats.audits.candidates import draw, of_whole_groups
from np_lightning.stats.audits.choose import check_budget
from np_lightning.stats.audits.plan import Drawn
from np_lightning.stats.calibrating.problem import Problem
from np_lightning.stats.diagnostics.goal import check_goal
from np_lightning.stats.inputs.pool import pool_scores
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.seeds import generator, is_sorted, seed_for_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.records.audit_design import UNIFORM, AuditDesign
from np_lightning.stats.records.data_marks import DataMarks


def draw_from_pool(problem: Problem, budget: int) -> Drawn:
    """Draw whole groups if there are groups; else as many of each subgroup; else a plain sample."""
    items = problem.items
    if items.has_rates:
        raise CalibrationError(
            f"{named('sampling_rates')} go by label, and there are no labels. Leave them out.",
            code="conflicting-settings",
        )
    scores_by_head = list(problem.each_head(lambda name: pool_scores(items.heads[name])).values())
    n_items = items.n_items
    check_budget(budget, n_items)
    first_sorted = next(filter(is_sorted, scores_by_head), None)
    seed = seed_for_rows(problem.goals.seed, first_sorted)
    no_labels = np.zeros(n_items, dtype=bool)
    marks = [DataMarks.of(scores, no_labels, items.group, None, items.subgroup) for scores in scores_by_head]
    designs = [AuditDesign(UNIFORM, data, mirrored=False, seed=seed, is_unlabelled=True) for data in marks]

    inclusion: tuple[float, ...] = ()
    if items.group is not None:
        designs = [of_whole_groups(design, items.group, budget) for design in designs]
        chances = np.where(designs[0].pilot(n_items, items.group), 0.0, designs[0].chances[0][0])
        rows = draw(designs[0], chances, items.group, budget)
    elif items.subgroup is not None:
        rows, inclusion = _draw_within_subgroups(items.subgroup, budget, seed)
    else:
        rows = draw(designs[0], np.ones(n_items), None, budget)
    _require_enough(problem, rows)
    diagnostics = [
        warning for target in problem.goals.targets.values() for warning in check_goal(target.goal)
    ]
    return Drawn(rows.tolist(), designs, diagnostics, inclusion=inclusion)


def _draw_within_subgroups(subgroup: Ints, budget: int, seed: int) -> tuple[Ints, tuple[float, ...]]:
    """Draw as many of each subgroup, since the one that is known least sets the threshold.

    Returns the positions, and each one's chance of having been drawn.
    """
    sizes = np.bincount(subgroup)
    checks = shared_out(budget, sizes.astype(float), needs=np.ones(len(sizes))).round().astype(int)
    members_by_subgroup = np.split(np.argsort(subgroup, kind="stable"), np.cumsum(sizes)[:-1])
    rng = generator(seed, "planned audit")
    drawn = [
        rng.choice(members, n_checks, replace=False)
        for members, n_checks in zip(members_by_subgroup, checks, strict=True)
    ]
    rows = np.sort(np.concatenate(drawn))
    inclusion = (checks / sizes)[subgroup[rows]]
    return rows, tuple(inclusion.round(9).tolist())


def _require_enough(problem: Problem, rows: Ints) -> None:
    """Refuse a draw that would be too small in some subgroup, even if every unit proved protected."""
    items = problem.items
    needed = problem.goals.fewest_items()
    n_subgroups = max(len(items.subgroup_names), 1)
    units = rows if items.group is None else items.group[rows]
    subgroups = 0 if items.subgroup is None else items.subgroup[rows]
    pairs = units * n_subgroups + subgroups
    if items.group is not None:  # several rows may be of one unit
        pairs = np.unique(pairs)
    n_units = np.bincount(pairs % n_subgroups, minlength=n_subgroups)
    too_small = np.flatnonzero(n_units <= needed)
    if not len(too_small):
        return
    first = too_small[0]
    what = "items" if items.group is None else "groups"
    if items.subgroup is not None:
        what += f" of the subgroup {items.subgroup_names[first]!r}"
    raise CalibrationError(
        f"The audit would label {n_units[first]} {what}, and at least {needed} must prove protected. Divide "
        f"{needed} by the share that you expect to be protected, and give a {named('budget')} of a few times "
        "that, for each subgroup if there are any.",
        code="budget-too-small",
    )
