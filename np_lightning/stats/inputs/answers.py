"""From the user's `audit` to an `Audit`."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.audit import BLANK, OTHER, PROTECTED, UNCHECKED, Audit
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.audit_design import AuditAnswers, AuditDesign, PlannedAudit


def _one_answer(answer: Any) -> Any:
    """It may come as an array, a tensor or a list of one, as from a table's single column."""
    if isinstance(answer, list | tuple):
        if len(answer) != 1:
            raise CalibrationError(f"An audit's answer must be one label, not {answer!r:.60}.")
        return _one_answer(answer[0])
    return answer.item() if hasattr(answer, "item") else answer


def looks_of(audit: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The answers of the first look and of any second, by position."""
    looks = (audit.first_look, audit.second_look) if isinstance(audit, AuditAnswers) else (audit, {})
    first, second = ({at: _one_answer(own) for at, own in look.items()} for look in looks)
    return first, second


def read_audit(audit: Any, is_protected: NDArray[np.bool_], label_map: LabelMap) -> Audit:
    """`audit` maps positions to true labels. One that is missing, or is in `ignore`, is a blank."""
    first, second = looks_of(audit)
    for position in first:
        if not isinstance(position, Integral) or not 0 <= int(position) < len(is_protected):
            raise CalibrationError(
                f"The audit names position {position!r}, but positions are whole numbers from 0 to "
                f"{len(is_protected) - 1}, in the order of the held-out data."
            )
    given = {*first.values(), *second.values()}
    classes = {own: label_map.find(own) for own in given if not label_map.is_ignored(own)}
    if not classes:
        raise CalibrationError("The audit has no answers. Give each position's true label.")
    states = {
        own: PROTECTED if label_map.sides[found] else OTHER
        for own, found in classes.items()
        if found is not None
    }
    if len(states) < len(classes):
        raise CalibrationError(
            f"The audit has the labels {sorted(set(classes) - set(states), key=str)[:5]}, which no held-out "
            f"item has. Use the same labels as the data: {list(label_map.sides)[:12]}."
        )
    rows = np.array(list(first), dtype=np.int64)
    looks = [
        np.array([states.get(look[at], BLANK) if at in look else UNCHECKED for at in first])
        for look in (first, second)
    ]
    design, plan = (audit.design, audit.plan) if isinstance(audit, PlannedAudit) else (None, None)
    inclusion = np.zeros(len(rows))
    if plan is not None and plan.inclusion:
        inclusion = np.array(plan.inclusion)[np.searchsorted(plan.positions, rows)]
    return Audit(rows, is_protected[rows], looks[0], looks[1], inclusion, design)


def as_planned(everyone: Sample, known: NDArray[np.bool_] | None, is_direction_known: bool) -> Sample:
    """The items whose label is `known`. A planned audit must belong to them, and adds what its plan knew."""
    design = everyone.design
    if design is not None and design.shares_pilot:
        everyone = _with_pilot(everyone, design)
    sample = everyone
    if known is not None:
        sample = replace(everyone.among(known), n_ignored=int(np.count_nonzero(~known)))
    if design is None:
        return sample
    if design.is_unlabelled:
        raise CalibrationError(
            "The audit was planned without labels. Pass just its items, with their answers as labels."
        )
    design.data.require_labels(sample.is_protected)
    design.data.require_keys(sample.group, sample.subgroup)
    design.data.require_same_ignored(sample.positions)
    if is_direction_known and design.mirrored != sample.coding.mirrored:
        raise CalibrationError(
            f"The audit was planned for scores that point the other way. Check {named('higher')}."
        )
    return (sample if design.shares_pilot else _with_pilot(sample, design)).pointing(design.mirrored)


def _with_pilot(sample: Sample, design: AuditDesign) -> Sample:
    assert sample.audit is not None
    pilot = np.flatnonzero(design.pilot(len(sample.labels), sample.group))
    return replace(sample, audit=replace(sample.audit, pilot=pilot))
