"""Draw the items to re-check among labelled ones, or refuse a budget whose answers would be of no use."""

import math
from dataclasses import replace

import numpy as np

from np_lightning.stats.audits.candidates import Candidates, Draft, HeadToAudit
from np_lightning.stats.audits.choose import check_budget
from np_lightning.stats.audits.designs import draft_design
from np_lightning.stats.audits.outlook import advised_budget, falling_short
from np_lightning.stats.audits.plan import Drawn
from np_lightning.stats.calibrating.direction import require_decisions_as_labelled, settle_direction
from np_lightning.stats.calibrating.problem import Problem
from np_lightning.stats.diagnostics.goal import check_goal
from np_lightning.stats.diagnostics.labels import stray_labels
from np_lightning.stats.inputs.held_out import HeldOutHead
from np_lightning.stats.maths.seeds import is_sorted, seed_for_rows
from np_lightning.stats.messages.diagnostic import Diagnostic, by_head, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.subgroups import promised_subgroups
from np_lightning.stats.records.audit_design import AIMED, UNIFORM, AuditDesign
from np_lightning.stats.records.data_marks import DataMarks
from np_lightning.stats.rules.proof import require_covered
from np_lightning.stats.settings import HeadName

_AMPLE_MARGIN = 0.45  # of the level: such an audit finds twice the items that it must
Shortfalls = list[tuple[int, int]]  # heads and subgroups, by their numbers


def draw_by_labels(problem: Problem, budget: int, may_pool: bool) -> Drawn:
    """Design an audit for the problem's heads and subgroups, and draw its positions.

    With `may_pool`, a design that takes no notice of the subgroups stands wherever it serves them all.
    """
    heads = problem.each_head(lambda name: _read_head(problem, name))
    candidates = _candidates(problem, heads, by_subgroup=True)
    check_budget(budget, len(candidates))
    budget = int(budget)
    drawn_from = candidates
    if may_pool and problem.items.subgroup is not None:
        pooled = _candidates(problem, heads, by_subgroup=False)
        if _serves_every_subgroup(pooled, candidates, budget):
            drawn_from = pooled
    draft = draft_design(drawn_from, budget)

    diagnostics = {name: list(head.diagnostics) for name, head in heads.items()}
    about_budget = _check_outlook(problem, candidates, draft)
    for (name, head), to_audit in zip(heads.items(), candidates.heads, strict=True):
        diagnostics[name] += [*about_budget, *_check_reach(head, to_audit, draft.margin)]

    rows = drawn_from.draw(draft)
    design = draft.designs[0]
    inclusion: tuple[float, ...] = ()
    if design.kind == AIMED and (design.shares_pilot or design.subgroup_chances):
        inclusion = tuple(drawn_from.chances(draft)[rows].tolist())
    first_sample = candidates.heads[0].sample
    return Drawn(
        positions=rows.tolist() if problem.items.has_heads else first_sample.as_given(rows),
        designs=draft.designs,
        diagnostics=by_head(diagnostics),
        margin=draft.margin,
        inclusion=inclusion,
        classes=tuple(first_sample.label_map.sides),
    )


def _read_head(problem: Problem, name: HeadName) -> HeldOutHead:
    """Read a head, with the refusals and warnings that would else come only after the re-checking."""
    head = problem.held_out(name)
    settings = problem.items.label_settings
    require_covered(head.sample, problem.goals.targets[name])
    require_decisions_as_labelled(head.sample, settings)
    if head.sample.subgroup is not None:
        promised_subgroups(head.sample, has_audit=True)
    head = settle_direction(head, settings)
    about_input = [*stray_labels(head.sample), *check_goal(problem.goals.targets[name].goal)]
    return replace(head, diagnostics=[*head.diagnostics, *about_input])


def _candidates(problem: Problem, heads: dict[HeadName, HeldOutHead], by_subgroup: bool) -> Candidates:
    """Gather the items that are not ignored; with heads all items, since each may ignore others."""
    items = problem.items
    to_audit = []
    for name, head in heads.items():
        sample = head.sample if by_subgroup else replace(head.sample, subgroup=None)
        rows = np.arange(len(sample.labels))
        if items.has_heads and sample.positions is not None:
            rows = sample.positions
        goal = problem.goals.targets[name].goal_to_test()
        to_audit.append(HeadToAudit(sample.oriented(head.scores), sample, goal, rows))

    seed = _seed_for(to_audit, problem.goals.seed)
    designs = [_uniform_design(head, seed, shares_pilot=items.has_heads) for head in to_audit]
    first_sample = to_audit[0].sample
    if items.has_heads:
        n_items, group, subgroup = items.n_items, items.group, items.subgroup
    else:
        n_items, group, subgroup = len(first_sample.labels), first_sample.group, first_sample.subgroup
    if subgroup is None:
        subgroup = np.zeros(n_items, dtype=np.int64)
    return Candidates(to_audit, designs, group, subgroup)


def _seed_for(heads: list[HeadToAudit], seed: int) -> int:
    """Mix the seed with the first head whose rows are sorted, where a fixed seed would pick fixed ranks."""
    for head in heads:
        if is_sorted(head.scores, head.sample.is_protected):
            return seed_for_rows(seed, head.scores, head.sample.is_protected)
    return seed


def _uniform_design(head: HeadToAudit, seed: int, shares_pilot: bool) -> AuditDesign:
    sample = head.sample
    return AuditDesign(
        kind=UNIFORM,
        data=DataMarks.of(head.scores, sample.is_protected, sample.group, sample.positions, sample.subgroup),
        mirrored=sample.coding.mirrored,
        seed=seed,
        sampling_rates=tuple((sample.sampling.rates or {}).items()),
        fixed_counts=sample.sampling.fixed_counts,
        shares_pilot=shares_pilot,
    )


def _serves_every_subgroup(pooled: Candidates, by_subgroup: Candidates, budget: int) -> bool:
    by_pilot = by_subgroup.has_pilot(budget)
    if by_pilot:  # which is rough, so it must show a third to spare
        budget -= budget // 3
    return not falling_short(by_subgroup, draft_design(pooled, budget), by_pilot)


def _is_one_promise(problem: Problem) -> bool:
    return not problem.items.has_heads and problem.items.subgroup is None


def _check_outlook(problem: Problem, candidates: Candidates, draft: Draft) -> list[Diagnostic]:
    """Refuse a budget that is unlikely to certify. A single promise is worth a try, and gets a warning."""
    is_one_promise = _is_one_promise(problem)
    if is_one_promise and draft.margin < _AMPLE_MARGIN * candidates.heads[0].goal.level:
        return []
    short = falling_short(candidates, draft)
    if not math.isfinite(draft.margin) or (short and not is_one_promise):
        raise _too_small(problem, candidates, draft, short)
    if short and draft.budget < len(candidates):
        return [diagnose("plan-may-fall-short", needed=advised_budget(candidates, draft.budget))]
    return []


def _check_reach(head: HeldOutHead, to_audit: HeadToAudit, margin: float) -> list[Diagnostic]:
    """Warn if more protected items have an infinite score than the threshold may miss."""
    protected_scores = to_audit.scores[head.sample.is_protected]
    never_flagged = np.mean(protected_scores == head.never_flagged())
    if never_flagged > max(to_audit.goal.level - margin, 0):
        return [diagnose("plan-out-of-reach", share=never_flagged)]
    return []


def _too_small(problem: Problem, candidates: Candidates, draft: Draft, short: Shortfalls) -> CalibrationError:
    """Name the promises that fall short, and the budget that would do, if any would."""
    n_items = len(candidates)
    everything = draft_design(candidates, n_items)
    beyond_reach = [] if _is_one_promise(problem) else falling_short(candidates, everything)
    promise, remedies = _describe(problem, beyond_reach or short or [(0, 0)])
    if beyond_reach or not math.isfinite(everything.margin):
        return CalibrationError(
            f"Even re-checking all {n_items:,} items could not be relied on to certify {promise}: too few of "
            f"them, or of their groups, are protected. Add held-out items, or {remedies}.",
            code="too-few-items",
        )
    needed = advised_budget(candidates, draft.budget)
    return CalibrationError(
        f"A budget of {draft.budget:,} checks is unlikely to certify {promise}: protected items could hide "
        f"among the unchecked ones. It takes about {needed:,}, and {min(n_items, 2 * needed):,} would leave "
        f"a useful margin. Or {remedies}.",
        code="budget-too-small",
    )


def _describe(problem: Problem, short: Shortfalls) -> tuple[str, str]:
    """Put the promises that fall short in words, and what would help beside more checks."""
    names = list(problem.goals.targets)
    short_heads = [names[head] for head, _ in short]
    alpha = problem.goals.targets[short_heads[0]].goal.level
    promise = f"{arg('alpha', alpha)} at {arg('delta', problem.goals.delta)}"
    remedies = ["raise alpha or delta"]
    if problem.items.has_heads:
        promise += f" for the heads {sorted(set(short_heads), key=str)}"
        remedies.append("leave those heads out")
    if problem.items.subgroup is not None:
        subgroups = sorted({problem.items.subgroup_names[subgroup] for _, subgroup in short})
        promise += f" in the subgroups {subgroups[:12]}"
        remedies.append("merge small subgroups")
    return promise, ", or ".join(remedies)
