"""Where a threshold is chosen: a `Problem` goes to its rule, then to the diagnostics, then into a record."""

from dataclasses import replace

import numpy as np

from np_lightning.stats.calibrating.choosing import Chooser, prepare
from np_lightning.stats.calibrating.direction import (
    is_direction_open,
    require_decisions_as_labelled,
    require_direction,
    settle_direction,
)
from np_lightning.stats.calibrating.problem import Problem
from np_lightning.stats.calibrating.recording import record_of
from np_lightning.stats.diagnostics.audits import check_audit_labels, fixed_ranks
from np_lightning.stats.diagnostics.goal import check_goal, unused_plan_rule
from np_lightning.stats.diagnostics.labels import check_labels, default_protected
from np_lightning.stats.diagnostics.rows import check_rows
from np_lightning.stats.diagnostics.sampling import check_sampling, labelled_by_score
from np_lightning.stats.diagnostics.slips import slipped_answers
from np_lightning.stats.inputs.held_out import HeldOutHead
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.messages.diagnostic import Diagnostic, by_head
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.checked_items import OTHER
from np_lightning.stats.problem.precision import precision_and_prevalence
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.promise.risk import Misses
from np_lightning.stats.records.record import SecondLook
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.rules.proof import design_to_record
from np_lightning.stats.settings import HeadName


def calibrate_problem(problem: Problem) -> AnyCalibration:
    """Find each head's threshold. The warnings are in the result, and are not raised."""
    calibrations = problem.each_head(lambda name: _calibrate_head(problem, name))
    about_heads = by_head({name: calibration.diagnostics for name, calibration in calibrations.items()})
    whole = _join_heads(problem, calibrations) if problem.items.has_heads else calibrations[None]
    return whole.with_diagnostics([*problem.items.diagnostics, *about_heads])


def check_problem(problem: Problem) -> list[Diagnostic]:
    """Raise now, before a long training, whatever does not depend on the scores; and list such warnings."""

    def check_head(name: HeadName) -> list[Diagnostic]:
        head = problem.held_out(name)
        _, about_labels = _accept_labels(problem, name, head.sample)
        return [*head.diagnostics, *about_labels]

    return [*problem.items.diagnostics, *by_head(problem.each_head(check_head))]


def _join_heads(problem: Problem, calibrations: dict[HeadName, Calibration]) -> MultilabelCalibration:
    names = tuple(map(str, problem.items.names))
    heads: list[Calibration | None] = []
    for position, name in enumerate(names):
        if name in calibrations:
            shown = f"head {name}" if name == str(position) else name
            heads.append(replace(calibrations[name], class_names=(shown, f"not {shown}")))
        else:
            heads.append(None)
    whole = MultilabelCalibration(tuple(heads), names, problem.goals.delta, problem.goals.joint)
    columns = problem.items.score_columns
    if columns and all(isinstance(column, str) for column in columns):
        return whole.with_score_columns(columns)
    return whole


def _accept_labels(problem: Problem, name: HeadName, sample: Sample) -> tuple[Chooser, list[Diagnostic]]:
    """Have the head's rule accept its labels, and make the checks that need no scores."""
    target = problem.goals.targets[name]
    settings = problem.items.label_settings
    require_decisions_as_labelled(sample, settings)
    chooser = prepare(sample, target)
    diagnostics = [
        *check_goal(target.goal),
        *unused_plan_rule(sample, chooser.guarantee, target.is_rule_stated),
        *check_labels(sample),
        *default_protected(sample, settings.protected_by_default),
        *check_sampling(sample, chooser.guarantee),
        *check_audit_labels(sample, chooser.guarantee, target.seed),
    ]
    return chooser, diagnostics


def _calibrate_head(problem: Problem, name: HeadName) -> Calibration:
    if not isinstance(problem.goals.targets[name].goal.risk, Misses):
        raise NotImplementedError("A record holds no risk, so it would pass for a promise about misses.")
    head = problem.held_out(name)
    chooser, about_labels = _accept_labels(problem, name, head.sample)
    head = _with_direction(problem, head)
    sample = head.sample
    scores = sample.oriented(head.scores)

    choice, about_choice = chooser.choose(scores, sample)
    require_direction(choice.summary, sample)
    if choice.threshold == head.never_flagged():
        raise _out_of_reach(scores, choice.threshold, sample, chooser.target.goal)

    noise = chooser.noise
    calibration = record_of(choice, sample, noise, chooser.target)
    precision, prevalence = precision_and_prevalence(
        scores, Cut(choice.threshold), sample, noise.m0, noise.m1
    )
    calibration = replace(
        calibration,
        sample_design=design_to_record(sample, chooser.guarantee),
        precision=precision,
        prevalence=prevalence,
        second_look=_second_look(chooser, scores, sample, calibration.type2),
    )
    about_scores = [
        *slipped_answers(scores, sample),
        *check_rows(scores, sample, chooser.guarantee, choice.summary),
        *fixed_ranks(scores, sample, chooser.target.seed),
    ]
    if sample.n1:  # else the ignored label may well be the other class
        about_scores += labelled_by_score(head.scores, calibration.oriented_cut, sample)
    return calibration.with_diagnostics([*about_choice, *head.diagnostics, *about_labels, *about_scores])


def _with_direction(problem: Problem, head: HeldOutHead) -> HeldOutHead:
    """Settle which way the scores point, where the rule's own summary would show it too late."""
    sample = head.sample
    settings = problem.items.label_settings
    if sample.design is not None:  # its plan settled it, for these very scores
        sample.design.data.require_scores(sample.oriented(head.scores))
        return head
    if is_direction_open(sample, settings) or sample.subgroup is not None:
        return settle_direction(head, settings)
    return head


def _second_look(chooser: Chooser, scores: Floats, sample: Sample, type2: float | None) -> SecondLook | None:
    """Count the audit's disputed answers, and say what settling them could gain."""
    checked = sample.checked
    if checked is None:
        return None
    n_disputed = int(checked.is_disputed.sum())
    n_unsettled = int(checked.is_unsettled.sum())
    type2_if_settled = None
    if type2 and chooser.guarantee.holds_for_any_noise:
        best_case = _type2_if_settled(chooser, scores, sample)
        if best_case is not None and best_case < type2:
            type2_if_settled = best_case
    return SecondLook(
        items=n_disputed,
        unsettled=n_unsettled,
        done=n_disputed > 0 and n_unsettled == 0,
        changed=int(np.count_nonzero(checked.answers != checked.first)),
        type2_if_settled=type2_if_settled,
    )


def _type2_if_settled(chooser: Chooser, scores: Floats, sample: Sample) -> float | None:
    """Calibrate as if a second look overturned every costly answer; None if there is nothing to gain."""
    checked = sample.checked
    assert checked is not None
    # An answer that clears an item labelled protected costs nothing, so the best case lets it stand.
    is_costly = checked.is_unsettled & (checked.first != OTHER)
    if not is_costly.any():
        return None
    second = np.where(is_costly, checked.as_labelled, checked.second)
    settled = replace(sample, checked=replace(checked, second=second))
    try:
        choice, _ = chooser.choose(scores, settled)
    except CalibrationError:
        return None
    return record_of(choice, settled, chooser.noise, chooser.target).type2


def _out_of_reach(scores: Floats, never_flagged: float, sample: Sample, goal: Goal) -> CalibrationError:
    count = np.count_nonzero((scores == never_flagged) & sample.is_protected)
    where = "" if sample.subgroup is None else " in at least one subgroup"
    return CalibrationError(
        f"{arg('alpha', goal.level)} is out of reach{where}: {count:,} of the {sample.n0:,} items labelled "
        f"protected ({count / sample.n0:.1%}) have an infinite score, which no threshold flags. That is more "
        "than alpha, or too near it to certify. Raise alpha, or have the model score more of them, as by "
        "lowering a detector's own cut-off.",
        code="out-of-reach",
    )
