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
DEFAULT_KLIEP, FIXED_WIDTH = "liu-tao-default-kliep", "liu-tao-fixed-width"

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


def outcome_row(cell: Row, method: str, errors: Mapping[str, float], warned: float = 0.0) -> Row:
    return {**CELL, **cell, "method": method, **errors, "warned": warned}


def refused_row(cell: Row, rule: RuleName) -> Row:
    return outcome_row(cell, rule, {"type1": math.nan, "type2": math.nan}, warned=math.nan)


def rule_row(
    cell: Row, rule: RuleName, scores: Any, labels: Any, evaluate: Evaluate, **arguments: Any
) -> Row:
    """Calibrate and measure. A refusal is an outcome too, and is counted."""
    target: Row = {key: cell.get(key, CELL[key]) for key in ("alpha", "delta", "epsilon")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            calibration = calibrate(scores, labels, rule=rule, **target, **arguments)
    except CalibrationError:
        return refused_row(cell, rule)
    return outcome_row(cell, rule, evaluate(calibration), warned=float(bool(calibration.warnings)))
