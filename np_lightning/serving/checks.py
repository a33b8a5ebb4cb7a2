"""Check that a rebuilt model scores as the calibrated one did."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import nn

from np_lightning.scoring.modes import device_of, is_quantised
from np_lightning.scoring.probe import Score, made_up_batches, matches_format_1_probe, same_scores, tolerances
from np_lightning.stats.messages.about_models import CALIBRATE_QUANTISED
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration, records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.storage.weights import parameters_digest

_DIFFERS = (
    "This model does not score as the calibrated one did, so the threshold does not hold for it.{} Its "
    "weights (those that the checkpoint leaves out too), its code, state made in setup(), the score_fn or "
    "scores_from, or the data module's hooks must differ. Pass unsaved constructor arguments as "
    "init_args={{...}}, or an instance built as in training; or calibrate again."
)


def _spread(calibration: AnyCalibration) -> float:
    """The distance from the 10th to the 90th percentile of the scores, in the narrowest head."""
    spreads = []
    for summary in (record.summary for record in records_of(calibration).values()):
        below = 1 - np.add(*summary.counts()) / (summary.n0 + summary.n1)
        spreads.append(float(np.ptp(np.array(summary.cutoffs)[np.searchsorted(below, [0.1, 0.9])])))
    return min(spreads)


def check_on_loading(
    calibration: AnyCalibration, module: nn.Module, score: Score, run_forward: Score
) -> list[Diagnostic]:
    """Refuse a scoring path that can be seen to differ, and give warnings where that cannot be seen."""
    scoring = calibration.scoring
    if scoring is None:  # calibrated on bare scores, so the user has just put the two together
        return []
    path = scoring.path
    if path is None:
        if scoring.probe and not matches_format_1_probe(run_forward, scoring):
            raise CalibrationError(_DIFFERS.format(""))
        if scoring.probe and not scoring.datamodule_hooks:
            return []
        return [diagnose("unchecked-format")]

    same_parameters = not path.parameters or parameters_digest(module) == path.parameters
    if not same_parameters and is_quantised(module):
        raise CalibrationError(
            f"This model is quantised, and the calibrated one was not. {CALIBRATE_QUANTISED}"
        )
    if not scoring.probe:
        if not same_parameters:
            raise CalibrationError(_DIFFERS.format(" Some of its parameters have other values."))
        # a random model's record has its own warning
        return [diagnose("only-weights-checked")] if path.repeatable else []
    try:
        found = np.concatenate([score(batch) for batch in made_up_batches(path)])
    except Exception as error:
        cause = f" It fails on input of the calibrated form ({type(error).__name__}: {error})."
        cause += (
            " If it needs a GPU, pass device=... to from_checkpoint."
            if device_of(module).type == "cpu"
            else ""
        )
        raise CalibrationError(_DIFFERS.format(cause)) from error
    if not same_scores(found, scoring.probe, _spread(calibration), scoring.precision):
        raise CalibrationError(_DIFFERS.format(""))
    return [] if same_parameters else [diagnose("parameters-differ")]


def verify_scores(calibration: AnyCalibration, batches: Iterable[Any], score: Score) -> None:
    scoring = calibration.scoring
    path, precision = (scoring.path, scoring.precision) if scoring else (None, "32-true")
    if path is None and (
        isinstance(calibration, MultilabelCalibration)
        or find_rule(calibration.rule).summary_classes != "labelled"
    ):
        raise CalibrationError("This calibration stores no scores to verify against. Calibrate again.")
    found: list[np.ndarray] = []
    for batch in batches:
        found.append(score(batch))
        if path is not None and sum(map(len, found)) >= len(path.first_scores):
            break
    if not found:
        raise CalibrationError("The loader gave no items to verify.")
    scores, spread = np.concatenate(found), _spread(calibration)
    if path is None:
        assert isinstance(calibration, Calibration)
        agrees = _fits_summary(scores, calibration, tolerances(spread, precision))
    else:
        shared = min(len(scores), len(path.first_scores))
        agrees = same_scores(scores[:shared], path.first_scores[:shared], spread, precision)
    if not agrees:
        raise CalibrationError(_DIFFERS.format(" (Or these are not the held-out items, in their order.)"))


def _fits_summary(scores: np.ndarray, calibration: Calibration, tolerance: tuple[float, float]) -> bool:
    """Whether as many scores lie above each stored cutoff as did in the calibration, up to rounding."""
    summary = calibration.summary
    scores, cutoffs = np.sort(calibration.coding.orient(scores)), np.array(summary.cutoffs)
    slack, above = tolerance[0] * abs(cutoffs) + tolerance[1], np.add(*summary.counts())
    most, fewest = (len(scores) - np.searchsorted(scores, cutoffs + side * slack) for side in (-1, 1))
    return len(scores) == summary.n0 + summary.n1 and bool(np.all((fewest <= above) & (above <= most)))
