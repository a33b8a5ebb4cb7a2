"""Where a threshold is chosen: a `Problem` goes to its rule, then to the diagnostics, then into a record."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.calibrating.direction import (
    is_direction_open,
    require_decisions_as_labelled,
    require_direction,
    settle_direction,
)
from np_lightning.stats.calibrating.prepared import Prepared
from np_lightning.stats.calibrating.recording import record_of
from np_lightning.stats.calibrating.subgroups import BySubgroup
from np_lightning.stats.diagnostics.audits import drawn_by_label, fixed_ranks, unrelated_answers
from np_lightning.stats.diagnostics.labels import check_labels, check_target
from np_lightning.stats.diagnostics.rows import check_rows
from np_lightning.stats.diagnostics.sampling import check_sampling, labelled_by_score
from np_lightning.stats.diagnostics.slips import slipped_answers
from np_lightning.stats.inputs.reader import Head, Problem
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.audit import OTHER
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import HeadName, Spec, Target
from np_lightning.stats.records.audit_design import UNIFORM
from np_lightning.stats.records.record import SecondLook
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.rules.precision import precision_and_prevalence
from np_lightning.stats.rules.proof import design_of
from np_lightning.stats.settings import PLANNED_RULE


def calibrate_problem(problem: Problem) -> AnyCalibration:
    """Its warnings are in the result, and are not raised."""
    spec = problem.spec
    found = problem.each_head(lambda name: _calibrate_head(problem.held_out(name), spec))
    diagnostics = [*problem.diagnostics, *by_head({name: own.diagnostics for name, own in found.items()})]
    if not spec.is_multilabel:
        return found[None].with_diagnostics(diagnostics)
    heads = []
    for at, name in enumerate(spec.head_names):
        shown = f"head {name}" if name == str(at) else name
        heads.append(replace(found[name], class_names=(shown, f"not {shown}")) if name in found else None)
    whole = MultilabelCalibration(tuple(heads), spec.head_names, spec.delta, spec.joint)
    if problem.score_columns and all(isinstance(column, str) for column in problem.score_columns):
        whole = whole.with_score_columns(problem.score_columns)
    return whole.with_diagnostics(diagnostics)


def check_problem(problem: Problem) -> list[Diagnostic]:
    """Raise now, before a long training, whatever does not depend on the scores; and give such warnings."""
    found = problem.each_head(lambda name: _prepare(problem.held_out(name), problem.spec)[1])
    return [*problem.diagnostics, *by_head(found)]


def by_head(found: Mapping[HeadName, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Each with its head's name, but for those that all of several heads have."""
    shared = set.intersection(*map(set, found.values())) if len(found) > 1 else set()
    return [own if own in shared else own.within(head=name) for name in found for own in found[name]]


def _prepare(head: Head, spec: Spec) -> tuple[Prepared | BySubgroup, list[Diagnostic]]:
    sample, target, rule = head.sample, head.target, find_rule(head.target.rule)
    if sample.design is not None and sample.design.kind != UNIFORM and not rule.uses_weights:
        raise CalibrationError(
            f"This audit was planned for {arg('rule', PLANNED_RULE)}. It is not uniform, so "
            f"{arg('rule', target.rule)} cannot use it."
        )
    require_decisions_as_labelled(sample, spec)
    prepared = Prepared.of(rule, sample, target) if sample.subgroup is None else BySubgroup(sample, target)
    diagnostics = [
        *head.diagnostics,
        *check_target(target),
        *check_labels(sample, spec),
        *check_sampling(sample, rule, target),
        *unrelated_answers(sample.audit),
    ]
    if rule.holds_for_any_noise(sample.audit is not None):
        diagnostics += drawn_by_label(sample, target)
    return prepared, diagnostics


def _calibrate_head(head: Head, spec: Spec) -> Calibration:
    prepared, about_input = _prepare(head, spec)
    sample, guessed = head.sample, list[Diagnostic]()
    if sample.design is not None:
        sample.design.data.require_scores(sample.oriented(head.scores))
    elif is_direction_open(sample, spec) or sample.subgroup is not None:  # else the rule's summary will tell
        sample, guessed = settle_direction(sample, head.scores, spec)
    scores, rule = sample.oriented(head.scores), find_rule(head.target.rule)
    choice, about_choice = prepared.choose(scores, sample)
    require_direction(choice.summary, sample)
    if choice.threshold == head.never_flagged(sample):
        raise _out_of_reach(scores == choice.threshold, sample, head.target)
    precision, prevalence = precision_and_prevalence(
        scores, choice.threshold, sample, *prepared.noise.levels()
    )
    calibration = replace(
        record_of(choice, sample, prepared.noise, head.target),
        sample_design=design_of(sample, rule),
        precision=precision,
        prevalence=prevalence,
    )
    if sample.audit is not None:
        calibration = replace(calibration, second_look=_second_look(calibration, prepared, scores, sample))
        about_input += slipped_answers(scores, sample)
    about_input += check_rows(scores, sample, rule, choice.summary)
    about_input += fixed_ranks(scores, sample, head.target)
    if sample.n1:  # else the ignored label may well be the other class
        about_input += labelled_by_score(head.scores, calibration.threshold, sample)
    return calibration.with_diagnostics([*about_choice, *guessed, *about_input])


def _second_look(
    found: Calibration, prepared: Prepared | BySubgroup, scores: Floats, sample: Sample
) -> SecondLook:
    audit, lowest = sample.audit, None
    assert audit is not None
    # An answer that clears an item labelled protected costs nothing, so the best case lets it stand.
    costly = audit.is_unsettled & (audit.first != OTHER)
    if costly.any() and found.type2 and prepared.rule.holds_for_any_noise(True):
        settled = replace(
            sample, audit=replace(audit, second=np.where(costly, audit.as_labelled, audit.second))
        )
        with suppress(CalibrationError):
            choice = prepared.choose(scores, settled)[0]
            type2 = record_of(choice, settled, prepared.noise, prepared.target).type2
            lowest = type2 if type2 is not None and type2 < found.type2 else None
    items, unsettled = int(audit.is_disputed.sum()), int(audit.is_unsettled.sum())
    changed = int(np.count_nonzero(audit.answers != audit.first))
    return SecondLook(items, unsettled, items > 0 == unsettled, changed, lowest)


def _out_of_reach(is_never_flagged: NDArray[np.bool_], sample: Sample, target: Target) -> CalibrationError:
    count = np.count_nonzero(is_never_flagged & sample.is_protected)
    where = "" if sample.subgroup is None else " in at least one subgroup"
    return CalibrationError(
        f"{arg('alpha', target.alpha)} is out of reach{where}: {count:,} of the {sample.n0:,} items labelled "
        f"protected ({count / sample.n0:.1%}) have an infinite score, which no threshold flags. That is more "
        "than alpha, or too near it to certify. Raise alpha, or have the model score more of them, as by "
        "lowering a detector's own cut-off."
    )
