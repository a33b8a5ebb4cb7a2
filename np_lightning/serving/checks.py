"""Check that a rebuilt model scores as the calibrated one did.

A calibration that was made from a model keeps a record of its `scoring`. That may hold a probe: the scores
of made-up inputs, which can be made again. Its `path` describes the batches, and has a digest of the
parameters and the first held-out scores. A record of format 1 has no path.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import nn

from np_lightning.runtime.failures import type_and_message
from np_lightning.scoring.modes import device_of, is_quantised
from np_lightning.scoring.probe import Score, made_up_batches, matches_format_1_probe, same_scores, tolerances
from np_lightning.stats.maths.summary import pooled_quantiles
from np_lightning.stats.messages.about_models import CALIBRATE_QUANTISED
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import Scoring, ScoringPath
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration, records_of
from np_lightning.storage.weights import parameters_digest

_SPREAD_QUANTILES = [0.1, 0.9]


def _model_differs(detail: str = "") -> CalibrationError:
    """Word the refusal of a model whose scores differ. Any `detail` is a sentence, after a space."""
    return CalibrationError(
        "This model does not score as the calibrated one did, so the threshold does not hold for "
        f"it.{detail} Its weights (those that the checkpoint leaves out too), its code, state made in "
        "setup(), the score_fn or scores_from, or the data module's hooks must differ. Pass unsaved "
        "constructor arguments as init_args={...}, or an instance built as in training; or calibrate again.",
        code="model-differs",
    )


def _spread(calibration: AnyCalibration) -> float:
    """Measure from the 10th to the 90th percentile of the scores, in the narrowest head."""
    spreads = []
    for record in records_of(calibration).values():
        percentiles = pooled_quantiles(record.summary, _SPREAD_QUANTILES)
        spreads.append(float(np.ptp(percentiles)))
    return min(spreads)


def check_on_loading(
    calibration: AnyCalibration, module: nn.Module, score: Score, run_forward: Score
) -> list[Diagnostic]:
    """Refuse a scoring path that can be seen to differ, and give warnings where that cannot be seen.

    Args:
        score: Scores a batch, as the calibration did.
        run_forward: Scores a tensor by `forward` alone, as the probe of format 1 did.
    """
    scoring = calibration.scoring
    if scoring is None:  # calibrated on bare scores, so the user has just put the two together
        return []
    path = scoring.path
    if path is None:
        return _check_format_1(scoring, run_forward)

    parameters_differ = bool(path.parameters) and parameters_digest(module) != path.parameters
    if parameters_differ and is_quantised(module):
        raise CalibrationError(
            f"This model is quantised, and the calibrated one was not. {CALIBRATE_QUANTISED}",
            code="model-differs",
        )
    if not scoring.probe:
        if parameters_differ:
            raise _model_differs(" Some of its parameters have other values.")
        if not path.repeatable:  # a random model's record has its own warning
            return []
        return [diagnose("only-weights-checked")]

    probe_scores = _score_made_up_batches(module, score, path)
    if not same_scores(probe_scores, scoring.probe, _spread(calibration), scoring.precision):
        raise _model_differs()
    if parameters_differ:
        return [diagnose("parameters-differ")]
    return []


def _check_format_1(scoring: Scoring, run_forward: Score) -> list[Diagnostic]:
    """Check what a record of format 1 allows: `forward`, but not a data module's hooks."""
    if scoring.probe and not matches_format_1_probe(run_forward, scoring):
        raise _model_differs()
    if not scoring.probe or scoring.datamodule_hooks:
        return [diagnose("unchecked-format")]
    return []


def _score_made_up_batches(module: nn.Module, score: Score, path: ScoringPath) -> np.ndarray:
    """Score the probe's inputs. The calibrated model could, so any failure shows that this one differs."""
    try:
        return np.concatenate([score(batch) for batch in made_up_batches(path)])
    except Exception as error:
        detail = f" It fails on input of the calibrated form ({type_and_message(error)})."
        if device_of(module).type == "cpu":
            detail += " If it needs a GPU, pass device=... to from_checkpoint."
        raise _model_differs(detail) from error


def verify_scores(calibration: AnyCalibration, batches: Iterable[Any], score: Score) -> None:
    """Refuse a model unless the held-out `batches` get the scores that the calibration stores.

    Those are the first few, if it has a path. Otherwise all the scores must fit its summary.
    """
    scoring = calibration.scoring or Scoring()
    if scoring.path is not None:
        stored_scores = scoring.path.first_scores
        scores = _score_batches(batches, score, enough=len(stored_scores))
        n_shared = min(len(scores), len(stored_scores))
        spread = _spread(calibration)
        agrees = same_scores(scores[:n_shared], stored_scores[:n_shared], spread, scoring.precision)
    elif _summarises_every_item(calibration):
        assert isinstance(calibration, Calibration)
        scores = _score_batches(batches, score)
        agrees = _fits_summary(scores, calibration, scoring.precision)
    else:
        raise CalibrationError(
            "This calibration stores no scores to verify against. Calibrate again.", code="cannot-verify"
        )
    if not agrees:
        raise _model_differs(" (Or these are not the held-out items, in their order.)")


def _summarises_every_item(calibration: AnyCalibration) -> bool:
    """Tell whether there is one summary, which counts each held-out item under its label."""
    if isinstance(calibration, MultilabelCalibration):
        return False
    return not calibration.guarantee.counts_audit_alone


def _score_batches(batches: Iterable[Any], score: Score, enough: int | None = None) -> np.ndarray:
    """Score all the batches, or stop once there are `enough` scores."""
    scores_by_batch = []
    n_scores = 0
    for batch in batches:
        batch_scores = score(batch)
        scores_by_batch.append(batch_scores)
        n_scores += len(batch_scores)
        if enough is not None and n_scores >= enough:
            break
    if not scores_by_batch:
        raise CalibrationError("The loader gave no items to verify.", code="cannot-verify")
    return np.concatenate(scores_by_batch)


def _fits_summary(scores: np.ndarray, calibration: Calibration, precision: str) -> bool:
    """Tell whether as many scores lie above each stored cutoff as did in the calibration, up to rounding."""
    summary = calibration.summary
    if len(scores) != summary.n0 + summary.n1:
        return False
    sorted_scores = np.sort(calibration.coding.orient(scores))
    cutoffs = np.array(summary.cutoffs)
    relative_tolerance, absolute_tolerance = tolerances(_spread(calibration), precision)
    slack = relative_tolerance * abs(cutoffs) + absolute_tolerance

    most_above = len(scores) - np.searchsorted(sorted_scores, cutoffs - slack)
    fewest_above = len(scores) - np.searchsorted(sorted_scores, cutoffs + slack)
    protected_above, others_above = summary.counts()
    stored_above = protected_above + others_above
    return bool(np.all((fewest_above <= stored_above) & (stored_above <= most_above)))
