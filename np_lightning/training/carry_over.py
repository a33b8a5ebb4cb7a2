"""What a checkpoint's earlier calibrations say about the next one."""

from collections.abc import Mapping, Sequence
from typing import Any

from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.results.request import request_of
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
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """The arguments that are not `given`, and warnings where the earlier calibrations differ on them.

    Falling back to a default would quietly bound the opposite error, or calibrate another score.
    """
    names = ["ignore", "task", "head_names"]
    if not given.get("task"):
        names.append("protected")
    if given.get("score_fn") is None:
        names += ["scores_from", "labels_from"]
    stored = [request_of(calibration).settings for calibration in before]
    carried = {name: stored[0].get(name) for name in names if stored and given.get(name) is None}
    differing = [name for name, value in carried.items() if any(other.get(name) != value for other in stored)]
    guesses = [
        diagnose("guessed-from-first-calibration", setting=name, value=carried[name]) for name in differing
    ]
    return {name: value for name, value in carried.items() if value is not None}, guesses


def protected_in(entry: Any) -> dict[str, Any]:
    """What may be left of a calibration that cannot be read, such as one of a newer format."""
    try:
        return {"protected": entry["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}
