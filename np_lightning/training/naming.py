"""What tells a calibration from the others of its run or checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.stats.heads import MULTILABEL
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration


def label_for(name: str | None, kind: str, alpha: Any, delta: float) -> str:
    """`kind` is the rule, or `MULTILABEL`, where `alpha` may have a value per head."""
    alphas = np.ravel(list(alpha.values()) if isinstance(alpha, Mapping) else alpha).tolist()
    shown = "-".join(f"{value:g}" for value in (alphas if len(set(alphas)) > 1 else alphas[:1]))
    return name or f"{kind}_alpha{shown}_delta{delta:g}"


def label_of(calibration: AnyCalibration) -> str:
    if isinstance(calibration, MultilabelCalibration):
        alphas = [head.alpha for head in calibration.calibrated().values()]
        return label_for(calibration.name, MULTILABEL, alphas, calibration.delta)
    return label_for(calibration.name, calibration.rule, calibration.alpha, calibration.delta)


def dropped_note(stored: Sequence[AnyCalibration], written: Sequence[AnyCalibration]) -> list[str]:
    """A lone calibration is replaced as a matter of course. One of several was added on purpose."""
    dropped = [label for label in map(label_of, stored) if label not in map(label_of, written)]
    note = (
        f"The checkpoint also held the calibrations {dropped}, which are gone now. To keep them, add each "
        "with calibrate_checkpoint(..., keep=True)."
    )
    return [note] if dropped and len(stored) > 1 else []
