"""What tells a calibration from the others of its run or checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.heads import MULTILABEL, value_for_each
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.settings import DEFAULTS


def label_for(name: str | None, has_heads: bool, rule: Any, alpha: Any, delta: float) -> str:
    """With heads, `rule` and `alpha` may have a value for each."""
    kind = f"{MULTILABEL}_{_shown(rule)}" if has_heads else rule
    return name or f"{kind}_alpha{_shown(alpha)}_delta{delta:g}"


def _shown(setting: Any) -> str:
    by_head = dict(setting if isinstance(setting, Mapping) else enumerate(np.ravel(setting).tolist()))
    texts = {head: value if isinstance(value, str) else f"{value:g}" for head, value in by_head.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return "-".join(sorted(f"{head}_{text}" for head, text in texts.items()))


def label_of(calibration: AnyCalibration) -> str:
    if not isinstance(calibration, MultilabelCalibration):
        return label_for(calibration.name, False, calibration.rule, calibration.alpha, calibration.delta)
    rule, alpha = (
        {name: getattr(head, key) for name, head in calibration.calibrated().items()}
        for key in ("rule", "alpha")
    )
    return label_for(calibration.name, True, rule, alpha, calibration.delta)


def is_made_by(calibration: AnyCalibration, arguments: Mapping[str, Any]) -> bool:
    """Whether it has their name, or else their rule, alpha and delta."""
    if arguments.get("name") or calibration.name:
        return arguments.get("name") == calibration.name
    names: tuple[str, ...] = ("",)
    heads: list[Any] = [calibration]
    if isinstance(calibration, MultilabelCalibration):
        names, heads = calibration.head_names, list(calibration)
    given, left_out = {**DEFAULTS, **arguments}, {at for at, head in enumerate(heads) if head is None}
    try:
        wanted = {key: value_for_each(given.get(key), key, names, left_out) for key in ("rule", "alpha")}
    except CalibrationError:  # they are for other heads
        return False
    return calibration.delta == given.get("delta") and all(
        head is None or getattr(head, key) == values[at]
        for key, values in wanted.items()
        for at, head in enumerate(heads)
    )


def displaced_note(kept: Sequence[AnyCalibration], new: AnyCalibration) -> list[str]:
    """For one that was to be kept, and is about something else than the `new` one with its label."""

    def subject(calibration: AnyCalibration) -> str:
        path = calibration.scoring.path if calibration.scoring else None
        if isinstance(calibration, MultilabelCalibration):
            return f"had the heads {list(calibration.calibrated())}"
        return f"protected {list(calibration.coding.protected)}" + (f" by {path.score}" if path else "")

    return [
        f"This replaces the calibration that {subject(old)}, since it has the same rule, alpha and delta. To "
        "keep both, give one a name=...."
        for old in kept
        if not new.name and label_of(old) == label_of(new) and not subject(new).startswith(subject(old))
    ]


def dropped_note(stored: Sequence[AnyCalibration], written: Sequence[AnyCalibration]) -> list[str]:
    """A lone calibration is replaced as a matter of course. One of several was added on purpose."""
    dropped = [label for label in map(label_of, stored) if label not in map(label_of, written)]
    note = (
        f"The checkpoint also held the calibrations {dropped}, which are gone now. To keep them, add each "
        "in Python, with calibrate_checkpoint(..., keep=True)."
    )
    return [note] if dropped and len(stored) > 1 else []
