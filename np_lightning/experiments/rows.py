"""One outcome of one method: the unit that studies yield and results are made of."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from np_lightning.stats.calibrating.calibrate import calibrate
from np_lightning.stats.messages.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.settings import RuleName

Settings = dict[str, Any]
Row = dict[str, Any]
Evaluate = Callable[[Calibration], dict[str, float]]

ADJUSTED_RULES: tuple[RuleName, ...] = ("umbrella", "exact")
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
REFUSED = {"type1": math.nan, "type2": math.nan, "warned": math.nan}


def outcome_row(cell: Row, method: str, measured: Mapping[str, float]) -> Row:
    """`measured` has `type1` and `type2`, and `warned` if the method can warn."""
    return {**CELL, **cell, "method": method, **measured, "warned": measured.get("warned", 0.0)}


def rule_row(
    cell: Row, rule: RuleName, scores: Any, labels: Any, evaluate: Evaluate, **arguments: Any
) -> Row:
    """Calibrate and measure. A refusal is an outcome too, and is counted."""
    target = {key: cell.get(key, CELL[key]) for key in ("alpha", "delta", "epsilon")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            calibration = calibrate(scores, labels, rule=rule, **target, **arguments)
    except CalibrationError:
        return outcome_row(cell, rule, REFUSED)
    return outcome_row(cell, rule, {**evaluate(calibration), "warned": float(bool(calibration.warnings))})
