"""What a checkpoint's earlier calibrations say about the next one."""

from collections.abc import Mapping, Sequence
from typing import Any

from np_lightning.stats.heads import MULTILABEL
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration, records_of
from np_lightning.stats.settings import FLAGS
from np_lightning.training.naming import is_made_by


def predecessors(earlier: Sequence[AnyCalibration], given: Mapping[str, Any]) -> list[AnyCalibration]:
    """The calibration that the `given` arguments replace; or else all those of their kind."""
    with_heads = [c for c in earlier if isinstance(c, MultilabelCalibration)]
    alike: list[Any] = with_heads if given.get("task") else [c for c in earlier if c not in with_heads]
    if not alike and not given.get("name") and "protected" not in given:  # else it may be for one head
        alike = with_heads
    same = [c for c in (earlier if given.get("name") else alike) if is_made_by(c, given)]
    return same or alike


def carried_over(
    before: Sequence[AnyCalibration], given: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The arguments that are not `given`, and warnings where the earlier calibrations differ on them.

    Falling back to a default would quietly bound the opposite error, or calibrate another score.
    """
    options = [
        {key: value for key, value in _what_is_calibrated(c, given).items() if given.get(key) is None}
        for c in before
    ]
    carried = options[0] if options else {}
    notes = [
        f"The checkpoint's calibrations differ in {key}, and this one takes the first's, {value!r}. Pass "
        f"{key}=... to choose, or name=... to replace one of them."
        for key, value in carried.items()
        if any(other.get(key) != value for other in options)
    ]
    return carried, notes


def _what_is_calibrated(calibration: AnyCalibration, given: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {"ignore": records_of(calibration)[0].ignore}
    if isinstance(calibration, MultilabelCalibration):
        found |= {"task": MULTILABEL, "head_names": calibration.head_names}
    elif not given.get("task"):
        found["protected"] = calibration.coding.protected
    path = calibration.scoring.path if calibration.scoring else None
    if path is not None and given.get("score_fn") is None:
        found |= {"scores_from": path.scores_from, "labels_from": path.labels_from}
    return found


def protected_in(entry: Any) -> dict[str, Any]:
    """What may be left of a calibration that cannot be read, such as one of a newer format."""
    try:
        return {"protected": entry["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}


def settings_of(calibration: AnyCalibration) -> dict[str, Any]:
    """The arguments that would make this calibration again, as far as it records them."""
    found = _settings_of(calibration) | ({"name": calibration.name} if calibration.name else {})
    precision = calibration.scoring.precision if calibration.scoring else ""
    return found | ({"precision": precision} if "16" in precision else {})


def _settings_of(calibration: AnyCalibration) -> dict[str, Any]:
    if isinstance(calibration, MultilabelCalibration):
        heads = {name: _settings_of(head) for name, head in calibration.calibrated().items()}
        by_head = {
            key: {name: own[key] for name, own in heads.items() if key in own}
            for key in ("alpha", "m0", "m1", "epsilon", "rule")
        }
        left_out = [name for name in calibration.head_names if name not in heads]
        shared = {"delta": calibration.delta, "joint": calibration.joint, "leave_out": left_out}
        return next(iter(heads.values())) | by_head | shared
    found = {name: getattr(calibration, name) for name in FLAGS} | {"protected": calibration.coding.protected}
    if calibration.ignore:
        found["ignore"] = calibration.ignore
    # An audit's bounds, and the mean over subgroups, are no claim of the user's.
    for level in ("m0", "m1"):
        if calibration.audit:
            del found[level]
        elif calibration.subgroups and calibration.m0 < 1:
            found[level] = {part.name: getattr(part, level) for part in calibration.subgroups}
    return found
