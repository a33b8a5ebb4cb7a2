"""From the user's `audit` to an `Audit`."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.sample import Audit, Sample
from np_lightning.stats.records.audit_design import PlannedAudit, pilot_units


def _one_answer(answer: Any) -> Any:
    """It may come as an array, a tensor or a list of one, as from a table's single column."""
    if isinstance(answer, list | tuple):
        if len(answer) != 1:
            raise CalibrationError(f"An audit's answer must be one label, not {answer!r:.60}.")
        return _one_answer(answer[0])
    return answer.item() if hasattr(answer, "item") else answer


def read_audit(audit: Any, is_protected: NDArray[np.bool_], label_map: LabelMap) -> Audit:
    """`audit` maps positions to true labels. One that is missing, or is in `ignore`, is a blank."""
    given = dict(audit.items())
    for position in given:
        if not isinstance(position, Integral) or not 0 <= int(position) < len(is_protected):
            raise CalibrationError(
                f"The audit names position {position!r}, but positions are whole numbers from 0 to "
                f"{len(is_protected) - 1}, in the order of the held-out data."
            )
    answers = {int(at): _one_answer(own) for at, own in sorted(given.items())}
    classes = {own: label_map.find(own) for own in set(answers.values()) if not label_map.is_ignored(own)}
    if not classes:
        raise CalibrationError("The audit has no answers. Give each position's true label.")
    sides = {own: label_map.sides[found] for own, found in classes.items() if found is not None}
    if len(sides) < len(classes):
        raise CalibrationError(
            f"The audit has the labels {sorted(set(classes) - set(sides), key=str)[:5]}, which no held-out "
            f"item has. Use the same labels as the data: {list(label_map.sides)[:12]}."
        )
    truly = {at: sides[own] for at, own in answers.items() if own in sides}
    positions, blank = np.array(list(truly), dtype=np.int64), [at for at in answers if at not in truly]
    design = audit.design if isinstance(audit, PlannedAudit) else None
    return Audit(positions, is_protected[positions], np.array(list(truly.values())), blank, design)


def as_planned(sample: Sample, is_direction_known: bool) -> Sample:
    """Check that a planned audit belongs to these items, and take over what its plan knew."""
    audit, design = sample.audit, sample.design
    if audit is None or design is None:
        return sample
    design.data.require_labels(sample.is_protected)
    design.data.require_groups(sample.group)
    design.data.require_same_ignored(sample.positions)
    if is_direction_known and design.mirrored != sample.coding.mirrored:
        raise CalibrationError(
            f"The audit was planned for scores that point the other way. Check {named('higher')}."
        )
    unit = sample.group if design.data.groups else None
    pilot = pilot_units(
        design.data.n_items if unit is None else int(unit.max()) + 1, design.pilot_draws, design.seed
    )
    if unit is not None:
        pilot = np.flatnonzero(np.isin(unit, pilot))
    return replace(sample.pointing(design.mirrored), audit=replace(audit, pilot=pilot))
