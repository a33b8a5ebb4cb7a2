"""Plan an audit for the weighted rule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.audits.choose import check_budget
from np_lightning.stats.audits.designs import Candidates, Draft, HeadToAudit
from np_lightning.stats.audits.outlook import advised_budget, falling_short
from np_lightning.stats.audits.plan import AuditPlan
from np_lightning.stats.audits.pool import Drawn, draw_from_pool
from np_lightning.stats.calibrating.direction import require_decisions_as_labelled, settle_direction
from np_lightning.stats.calibrating.pipeline import by_head
from np_lightning.stats.calibrating.subgroups import promised_subgroups
from np_lightning.stats.diagnostics.labels import check_target, stray_labels
from np_lightning.stats.inputs.arrays import as_cells
from np_lightning.stats.inputs.rates import require_by_label
from np_lightning.stats.inputs.reader import Head, Problem
from np_lightning.stats.inputs.types import (
    HeadKeys,
    IgnoredLabels,
    Keys,
    LabelLike,
    LabelRates,
    LabelsLike,
    OneOrMoreLabels,
    PerHead,
)
from np_lightning.stats.maths.seeds import is_sorted, seed_for_rows
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.records.audit_design import AIMED, UNIFORM, AuditDesign, DataMarks
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL, PLANNED_RULE, Settings

_ALWAYS_KEPT = ("alpha", "delta", "rule", "task", "head_names")
_AMPLE_MARGIN = 0.45  # of alpha: such an audit finds twice the protected items that it must


def plan_audit(
    scores: ArrayLike,
    labels: LabelsLike | None,
    budget: int,
    *,
    alpha: PerHead[float],
    delta: float,
    protected: OneOrMoreLabels = DEFAULT_PROTECTED,
    seed: int = 0,
    higher: LabelLike | None = None,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    subgroups: Keys | None = None,
    sampling_rates: LabelRates | None = None,
    epsilon: PerHead[float] = 0.0,
    head_names: Sequence[str] | None = None,
    leave_out: HeadKeys = (),
    joint: bool = True,
) -> AuditPlan:
    """Choose about `budget` held-out labels to re-check, for `rule="weighted"`.

    The promise then holds whatever the noise. Each item is drawn by its own coin, so the number of checks
    varies around the budget. Make one plan and keep it: drawing until the number pleases is not covered by
    the proof.

    Args:
        labels: None if there are none yet, so that the audit is all the labelling there is. With a column for
            each column of `scores`, one plan serves all the heads of `calibrate_multilabel`.
        groups: Whole groups are then re-checked.
        subgroups: Each then gets enough checks for a promise of its own.

    The other arguments are those of `calibrate` and `calibrate_multilabel`.

    Returns:
        The positions to re-check. Its `answer` turns their true labels into an `audit`.

    Raises:
        CalibrationError: If the answers would be refused, as for a budget that is too small.

    Examples:
        >>> from np_lightning import calibrate, corrupt_labels
        >>> true = np.random.default_rng(0).random(6000) > 0.2
        >>> scores, labels = np.random.default_rng(1).normal(3 * true), corrupt_labels(true, 0.9, 0.02)
        >>> plan = plan_audit(scores, labels, 500, alpha=0.1, delta=0.1)
        >>> calibration = calibrate(scores, labels, audit=plan.answer(true[plan.positions]))
        >>> calibration.errors(scores, true)["type1"] < 0.1
        True
    """
    if scores is None:
        raise CalibrationError("scores must be numbers, one per held-out item, not None.")
    settings = Settings(
        alpha=alpha,
        delta=delta,
        epsilon=epsilon,
        rule=PLANNED_RULE,
        seed=seed,
        protected=protected,
        higher=higher,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
        task=MULTILABEL if head_names is not None or _have_heads(scores, labels) else None,
        head_names=head_names,
        leave_out=leave_out or None,
        joint=joint,
    )
    return plan_for(Problem(scores, labels, settings), budget, labels is not None)


def _have_heads(scores: Any, labels: Any) -> bool:
    if not hasattr(labels, "shape") and not (isinstance(labels, list | tuple) and np.ndim(labels[:1]) == 2):
        return False
    shape = np.shape(labels)
    if len(shape) != 2 or shape[1] < 2 or len(np.shape(scores)) != 2:
        return False
    if np.all(np.count_nonzero(as_cells(labels) == 1, axis=1) == 1):
        raise CalibrationError(
            "Each row of labels has a single 1. If they are one-hot, turn them into class indices. If each "
            f"column is a finding of its own, name them in {arg('head_names')}."
        )
    return True


def plan_for(problem: Problem, budget: int, has_labels: bool = True, may_pool: bool = False) -> AuditPlan:
    """For a problem whose rule is the one that takes a plan.

    `may_pool` is for subgroups that an estimator or a config supplies. Version 0.1.0 planned without regard
    to those, and a seeded plan must not change, so that plan stands wherever it serves them all.
    """
    require_by_label(problem.settings.sampling_rates, "A planned audit")
    spec, names = problem.spec, list(problem.spec.calibrated())
    drawn = _aim_by_labels(problem, budget, may_pool) if has_labels else draw_from_pool(problem, budget)
    settings = {
        name: own for name, own in spec.arguments().items() if name in spec.given or name in _ALWAYS_KEPT
    }
    settings = {name: own for name, own in settings.items() if name not in ("seed", "m0", "m1")}
    heads = tuple(zip(map(str, names), drawn.designs, strict=True)) if spec.is_multilabel else ()
    return AuditPlan(
        drawn.positions,
        drawn.margin,
        settings["alpha"],
        spec.delta,
        drawn.designs[0],
        heads,
        drawn.inclusion,
        settings,
        drawn.classes,
        problem.n_items(names[0]),
    )


def _aim_by_labels(problem: Problem, budget: int, may_pool: bool) -> Drawn:
    read = problem.each_head(lambda name: _read_head(problem, name))
    candidates = _candidates(problem, [(head, sample) for head, sample, _ in read.values()])
    check_budget(budget, len(candidates.subgroup))
    draft, found = candidates.draft(int(budget)), {name: list(own[2]) for name, own in read.items()}
    drawn_from = candidates
    if may_pool and problem.subgroup is not None:
        pooled = _candidates(
            problem, [(head, replace(sample, subgroup=None)) for head, sample, _ in read.values()]
        )
        by_pilot = candidates.has_pilot(draft.budget)  # which is rough, so it must show a third to spare
        if not falling_short(candidates, pooled.draft(draft.budget - by_pilot * draft.budget // 3), by_pilot):
            drawn_from, draft = pooled, pooled.draft(draft.budget)
    is_plain = not problem.spec.is_multilabel and problem.subgroup is None
    is_ample = is_plain and draft.margin < _AMPLE_MARGIN * candidates.heads[0].alpha
    short = [] if is_ample else falling_short(candidates, draft)
    # With several promises at stake, one of them would soon be refused. A single one is worth a try.
    if not math.isfinite(draft.margin) or (short and not is_plain):
        raise _too_small(problem, candidates, draft, short)
    if short and budget < len(candidates.subgroup):
        found[None].append(diagnose("plan-may-fall-short", needed=advised_budget(candidates, draft.budget)))
    for (name, (head, sample, _)), own in zip(read.items(), candidates.heads, strict=True):
        unflagged = np.mean(own.scores[sample.is_protected] == head.never_flagged(sample))
        if unflagged > max(own.alpha - draft.margin, 0):
            found[name].append(diagnose("plan-out-of-reach", share=unflagged))
    # The answers will be of no use if the input was misread, so say that now.
    warn([*problem.diagnostics, *by_head(found)], stacklevel=4)
    rows, first = drawn_from.draw(draft), candidates.heads[0].sample
    design = draft.designs[0]
    differ = design.kind == AIMED and (design.shares_pilot or design.subgroup_chances)
    return Drawn(
        rows.tolist() if problem.spec.is_multilabel else first.as_given(rows),
        draft.designs,
        draft.margin,
        tuple(candidates.chances(draft)[rows].tolist()) if differ else (),
        tuple(first.label_map.sides),
    )


def _read_head(problem: Problem, name: HeadName) -> tuple[Head, Sample, list[Diagnostic]]:
    """With the refusals that the calibration would else make after the re-checking."""
    head = problem.held_out(name)
    require_decisions_as_labelled(head.sample, problem.spec)
    if head.sample.subgroup is not None:
        promised_subgroups(head.sample, True)
    sample, guessed = settle_direction(head.sample, head.scores, problem.spec)
    return head, sample, [*head.diagnostics, *guessed, *stray_labels(sample), *check_target(head.target)]


def _candidates(problem: Problem, read: list[tuple[Head, Sample]]) -> Candidates:
    """With heads, all items, since each head may ignore others. Else those that are not ignored."""
    has_heads, heads, seed = problem.spec.is_multilabel, [], problem.spec.seed
    for head, sample in read:
        rows = (
            sample.positions if has_heads and sample.positions is not None else np.arange(len(sample.labels))
        )
        alpha, scores = head.target.alpha - head.target.epsilon, sample.oriented(head.scores)
        heads.append(HeadToAudit(scores, sample, alpha, head.target.delta, rows))
        if seed == problem.spec.seed and is_sorted(scores, sample.is_protected):
            seed = seed_for_rows(seed, scores, sample.is_protected)
    designs = [
        AuditDesign(
            UNIFORM,
            DataMarks.of(own.scores, sample.is_protected, sample.group, sample.positions, sample.subgroup),
            sample.coding.mirrored,
            seed,
            sampling_rates=tuple((sample.sampling.rates or {}).items()),
            fixed_counts=sample.sampling.fixed_counts,
            shares_pilot=has_heads,
        )
        for own, (_, sample) in zip(heads, read, strict=True)
    ]
    (head, sample), keys = read[0], problem if has_heads else read[0][1]
    n_items = len(head.scores) if has_heads else len(sample.labels)
    subgroup = np.zeros(n_items, dtype=np.int64) if keys.subgroup is None else keys.subgroup
    return Candidates(heads, designs, keys.group, subgroup)


def _too_small(
    problem: Problem, candidates: Candidates, draft: Draft, short: list[tuple[int, int]]
) -> CalibrationError:
    n, spec = len(candidates.subgroup), problem.spec
    everything = candidates.draft(n)
    is_plain = not spec.is_multilabel and problem.subgroup is None
    beyond_reach = [] if is_plain else falling_short(candidates, everything)
    short, target = beyond_reach or short or [(0, 0)], list(spec.calibrated().items())
    name, own = target[short[0][0]]
    promise = f"{arg('alpha', own.alpha)} at {arg('delta', spec.delta)}"
    remedies = ["raise alpha or delta"]
    if name is not None:
        promise += f" for the heads {sorted({target[head][0] for head, _ in short}, key=str)}"
        remedies.append("leave those heads out")
    if problem.subgroup is not None:
        promise += f" in the subgroups {sorted({problem.subgroup_names[index] for _, index in short})[:12]}"
        remedies.append("merge small subgroups")
    if beyond_reach or not math.isfinite(everything.margin):
        return CalibrationError(
            f"Even re-checking all {n:,} items could not be relied on to certify {promise}: too few of them, "
            f"or of their groups, are protected. Add held-out items, or {', or '.join(remedies)}."
        )
    needed = advised_budget(candidates, draft.budget)
    return CalibrationError(
        f"A budget of {draft.budget:,} checks is unlikely to certify {promise}: protected items could hide "
        f"among the unchecked ones. It takes about {needed:,}, and {min(n, 2 * needed):,} would leave a "
        f"useful margin. Or {', or '.join(remedies)}."
    )
