"""One outcome of one method: the unit that studies yield and results are made of."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, cast

from np_lightning.stats.calibrating.calibrate import calibrate
from np_lightning.stats.messages.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.settings import RuleName

Row = dict[str, Any]
Evaluate = Callable[[Calibration], dict[str, float]]

FIXED_WIDTH = "liu-tao-fixed-width"

# What tells one cell of a results table from another, with the value for studies that do not vary it.
CELL: Row = {
    "data": "",
    "model": "",
    "n": 0,
    "m0": math.nan,
    "m1": math.nan,
    "alpha": math.nan,
    "delta": math.nan,
    "epsilon": 0.0,
    "claim": "true",
    "method": "",
}


def rule_row(
    cell: Mapping[str, Any], rule: str, scores: Any, labels: Any, evaluate: Evaluate, **arguments: Any
) -> Row:
    """Calibrate and measure. A refusal is an outcome too, and is counted."""
    row = {**CELL, **cell, "method": rule}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            calibration = calibrate(
                scores,
                labels,
                alpha=row["alpha"],
                delta=row["delta"],
                epsilon=row["epsilon"],
                rule=cast(RuleName, rule),
                **arguments,
            )
    except CalibrationError:
        return refused_row(cell, rule)
    return {**row, **evaluate(calibration), "warned": float(bool(calibration.warnings))}


def refused_row(cell: Mapping[str, Any], rule: str) -> Row:
    return {**CELL, **cell, "method": rule, "type1": math.nan, "type2": math.nan, "warned": math.nan}
