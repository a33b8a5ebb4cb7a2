"""Read the user's `audit`, which maps positions to true labels, into `CheckedItems`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.checked_items import BLANK, OTHER, PROTECTED, UNCHECKED, CheckedItems
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditAnswers, AuditDesign, PlannedAudit
from np_lightning.stats.records.coding import Label

Look = dict[Any, Any]  # one round's answers, by position


def require_mapping(audit: Any) -> None:
    """Refuse an audit that is empty, or does not map positions to answers. None is no audit."""
    if audit is not None and (not hasattr(audit, "items") or len(audit) == 0):
        raise CalibrationError("audit must be a non-empty mapping: {position: true label}.", code="bad-audit")


def require_told_apart(audit: Any, protected: Collection[Label]) -> None:
    """Refuse a protected class that the re-checker was not asked about, and so put with the other classes."""
    if not isinstance(audit, AuditAnswers) or audit.told_apart is None:
        return
    hidden = [label for label in protected if not matching(label, audit.told_apart)]
    if hidden:
        raise CalibrationError(
            f"The re-checker was asked to tell {list(audit.told_apart)} from the other classes, so the "
            f"answers do not say which items are {hidden}, and their misses would go unseen. Protect what "
            f"the audit was made for, or make another audit with {arg('protected', list(protected))}.",
            code="audit-other-question",
        )


def looks_of(audit: Any) -> tuple[Look, Look]:
    """Return the answers of the first look, and of any second."""
    if isinstance(audit, AuditAnswers):
        return _plain_answers(audit.first_look), _plain_answers(audit.second_look)
    return _plain_answers(audit), {}


def _plain_answers(look: Mapping[Any, Any]) -> Look:
    return {position: _plain_answer(answer) for position, answer in look.items()}


def _plain_answer(answer: Any) -> Any:
    """Unwrap an answer that came as an array, a tensor or a list of one, as from a table's single column."""
    if isinstance(answer, list | tuple):
        if len(answer) != 1:
            raise CalibrationError(
                f"An audit's answer must be one label, not {answer!r:.60}.", code="bad-audit"
            )
        return _plain_answer(answer[0])
    return answer.item() if hasattr(answer, "item") else answer


def read_answers(audit: Any, is_protected: NDArray[np.bool_], label_map: LabelMap) -> CheckedItems:
    """Read an audit of the items with these labels. An answer that is missing, or is ignored, is a blank."""
    require_mapping(audit)
    first_look, second_look = looks_of(audit)
    _require_positions(first_look, len(is_protected))
    findings = _findings({*first_look.values(), *second_look.values()}, label_map)

    def read_look(look: Look) -> Ints:
        return np.array(
            [findings[look[position]] if position in look else UNCHECKED for position in first_look]
        )

    rows = np.array(list(first_look), dtype=np.int64)
    design = None
    inclusion = np.zeros(len(rows))
    if isinstance(audit, PlannedAudit):
        design = audit.design
        if audit.plan is not None and audit.plan.inclusion:
            inclusion = np.array(audit.plan.inclusion)[np.searchsorted(audit.plan.positions, rows)]
    first, second = read_look(first_look), read_look(second_look)
    return CheckedItems(rows, is_protected[rows], first, second, inclusion, design)


def _require_positions(look: Look, n_items: int) -> None:
    for position in look:
        if not isinstance(position, Integral) or not 0 <= int(position) < n_items:
            raise CalibrationError(
                f"The audit names position {position!r}, but positions are whole numbers from 0 to "
                f"{n_items - 1}, in the order of the held-out data.",
                code="bad-audit",
            )


def _findings(answers: Collection[Any], label_map: LabelMap) -> dict[Any, int]:
    """Map each distinct answer to what it finds: `PROTECTED`, `OTHER` or `BLANK`."""
    findings = {}
    unknown = []
    for answer in answers:
        if label_map.is_ignored(answer):
            findings[answer] = BLANK
            continue
        label = label_map.find(answer)
        if label is None:
            unknown.append(answer)
        else:
            findings[answer] = PROTECTED if label_map.sides[label] else OTHER
    if unknown:
        raise CalibrationError(
            f"The audit has the labels {sorted(unknown, key=str)[:5]}, which no held-out item has. Use the "
            f"same labels as the data: {list(label_map.sides)[:12]}.",
            code="bad-audit",
        )
    if set(findings.values()) <= {BLANK}:
        raise CalibrationError("The audit has no answers. Give each position's true label.", code="bad-audit")
    return findings


def as_planned(everyone: Sample, is_known: NDArray[np.bool_] | None, is_direction_known: bool) -> Sample:
    """Keep the items whose label is known, which None says of all.

    A planned audit must have been planned for just those. It adds its pilot, and the scores' direction.
    """
    design = everyone.design
    if design is None:
        return _without_ignored(everyone, is_known)
    if design.is_unlabelled:
        raise CalibrationError(
            "The audit was planned without labels. Pass just its items, with their answers as labels.",
            code="audit-other-data",
        )
    if design.shares_pilot:  # it was drawn before any head's ignored items were left out
        sample = _without_ignored(_with_pilot(everyone, design), is_known)
    else:
        sample = _without_ignored(everyone, is_known)
    design.data.require_labels(sample.is_protected)
    design.data.require_keys(sample.group, sample.subgroup)
    design.data.require_same_ignored(sample.positions)
    if is_direction_known and design.mirrored != sample.coding.mirrored:
        raise CalibrationError(
            f"The audit was planned for scores that point the other way. Check {named('higher')}.",
            code="audit-other-data",
        )
    if not design.shares_pilot:
        sample = _with_pilot(sample, design)
    return sample.pointing(design.mirrored)


def _without_ignored(everyone: Sample, is_known: NDArray[np.bool_] | None) -> Sample:
    if is_known is None:
        return everyone
    return replace(everyone.among(is_known), n_ignored=int(np.count_nonzero(~is_known)))


def _with_pilot(sample: Sample, design: AuditDesign) -> Sample:
    assert sample.checked is not None
    pilot = np.flatnonzero(design.pilot(len(sample.labels), sample.group))
    return replace(sample, checked=replace(sample.checked, pilot=pilot))
