"""Tell the user and the loggers about a calibration, and about its errors on test data."""

import os
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

from lightning.pytorch import Trainer

from np_lightning.heldout.overlap import each_loader
from np_lightning.runtime.compat import classes, given_loaders
from np_lightning.runtime.context import RunContext
from np_lightning.scoring.calls import stored_call
from np_lightning.scoring.tally import ScoredItems
from np_lightning.stats.inputs.masks import MaskScores, mask_errors
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.results.calibration import errors_by_head
from np_lightning.stats.results.multilabel import (
    AnyCalibration,
    MultilabelCalibration,
    records_of,
    setting_of,
)
from np_lightning.stats.settings import HeadName
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import KEY, select, stored_calibrations
from np_lightning.storage.weights import live_fingerprint
from np_lightning.training.calibrator import Calibrator
from np_lightning.training.naming import is_made_by

_LOGGED = ("threshold", "alpha", "delta", "m0", "m1", "n0", "n1", "type2")


def warn_on_rank_zero(trainer: Trainer, diagnostics: Iterable[Diagnostic]) -> None:
    if trainer.is_global_zero:
        warn(diagnostics, stacklevel=3)


def log_calibration(trainer: Trainer, calibration: AnyCalibration, prefix: str) -> None:
    folders = _folders(trainer, prefix, calibration)
    values = {
        f"{folders[head]}/{key}": float(getattr(own, key))
        for head, own in records_of(calibration).items()
        for key in _LOGGED
        if getattr(own, key) is not None
    }
    for logger in trainer.loggers:
        try:
            logger.log_metrics(values, trainer.global_step)
        except Exception as error:  # the calibration is stored already
            warn_on_rank_zero(
                trainer, [diagnose("not-logged", logger=type(logger).__name__, cause=str(error))]
            )


def _folders(trainer: Trainer, prefix: str, calibration: AnyCalibration) -> dict[HeadName, str]:
    """Where each head's metrics go. Some loggers drop most characters, which would merge or empty names."""
    is_strict = any(isinstance(logger, classes("loggers", "MLFlowLogger")) for logger in trainer.loggers)

    def portable(name: str, stand_in: str) -> str:
        if not is_strict or re.fullmatch(r"[\w -][\w .-]*(/[\w -][\w .-]*)*", name, re.ASCII):
            return name
        return "_".join([stand_in, *re.findall(r"[A-Za-z0-9]+", name)])

    prefix = portable(prefix, f"np/{zlib.crc32(prefix.encode()):08x}")
    return {
        head: prefix if head is None else f"{prefix}/{portable(head, f'head{at}')}"
        for at, head in enumerate(calibration.by_head())
    }


def print_summary(
    trainer: Trainer, calibration: AnyCalibration, files: Sequence[str], is_alone: bool
) -> None:
    best = getattr(trainer.checkpoint_callback, "best_model_path", "")
    which = "" if is_alone else f", name={calibration.name!r}" if calibration.name else ", alpha=..."
    if files:
        path, model = best if best in files else files[0], type(trainer.lightning_module).__name__
        next_step = f"`NPClassifier.from_checkpoint({_shortened(path)!r}, {model}{which})`"
        if len(files) > 1:
            next_step += f"\nEach of {len(files)} files has the threshold of its own weights."
    else:
        next_step = "No file holds it yet. `trainer.save_checkpoint(path)` writes one."
    title = f"Calibration{f' {calibration.name!r}' if calibration.name else ''} of the final weights"
    print(f"{title}; its `details()` says more", calibration.brief(next_step), sep="\n", flush=True)


def _shortened(path: str) -> str:
    return path.removeprefix(os.getcwd() + os.sep)


def calibration_under_test(
    trainer: Trainer, calibrator: Calibrator, known: dict[str, AnyCalibration], is_alone: bool, weights: str
) -> AnyCalibration:
    """The one in `ckpt_path`, or else this run's. A lone callback takes a file's lone one, whatever it is."""
    stored = []
    try:
        stored = _stored_for(weights, trainer)
    except CalibrationError:
        if weights not in known:
            raise
    stored = [c for c in stored if isinstance(c, MultilabelCalibration) == calibrator.options.heads]
    wanted = {key: calibrator.settings[key] for key in ("alpha", "delta", "rule")}
    wanted["name"] = calibrator.name
    own = [c for c in stored if is_made_by(c, wanted)] or (stored if is_alone else [])
    if len(own) == 1:
        return own[0]
    if weights in known:
        return known[weights]
    return select(stored, wanted)


def _stored_for(weights: str, trainer: Trainer) -> list[AnyCalibration]:
    if trainer.ckpt_path is None:
        raise CalibrationError(
            "These weights have no known calibration. Pass a calibrated checkpoint as ckpt_path.",
            code="not-calibrated",
        )
    # Lightning has just loaded this file, on the user's terms.
    checkpoint = read_checkpoint(trainer.ckpt_path, False, trainer.strategy.checkpoint_io)
    found = stored_calibrations(checkpoint, trainer.ckpt_path)
    if checkpoint[KEY]["fingerprint"] != weights:
        raise CalibrationError(
            "The weights changed after loading, perhaps by a cast to the Trainer's precision.",
            code="weights-differ",
        )
    return found


def log_test_errors(
    trainer: Trainer, calibrator: Calibrator, known: dict[str, AnyCalibration], prefix: str, is_alone: bool
) -> None:
    """Score the test data as the calibration was scored, and log the errors against its labels."""
    module, context = trainer.lightning_module, RunContext.of(trainer)
    loaders, weights = each_loader(given_loaders(trainer, "test")), live_fingerprint(trainer)
    try:
        calibration = context.ranks.on_first(
            lambda: calibration_under_test(trainer, calibrator, known, is_alone, weights)
        )
        scoring, protected = calibration.scoring or Scoring(), calibration.coding.protected
        call = stored_call(scoring, calibrator.options.score_fn, calibrator.options.scores_from)
        settings = calibrator.settings.replacing(protected=protected)
        ignore = (*calibrator.options.ignore, *setting_of(calibration, "ignore"))
        options = replace(calibrator.options, key_fields=(), ignore=ignore)  # test data need no groups
        if scoring.path and scoring.path.per_pixel:
            options = replace(options, class_axis=scoring.path.class_axis)
        if scoring.path and options.labels_from is None and options.score_fn is None:
            options = replace(options, labels_from=scoring.path.labels_from)
        calibrator = replace(
            calibrator, settings=settings, options=options, settled=(scoring.precision, call)
        )
        results = [
            _errors(calibration, calibrator.score_only(module, loader, context), ignore) for loader in loaders
        ]
    except CalibrationError as error:
        warn_on_rank_zero(trainer, [diagnose("test-errors-not-logged", cause=error.message)])
        return
    folders = _folders(trainer, prefix, calibration)
    for index, by_head in enumerate(results):
        suffix = f"/dataloader_idx_{index}" if len(results) > 1 else ""
        for head, errors in by_head.items():
            for key, error_rate in errors.items():
                module.log(f"{folders[head]}/test_{key}{suffix}", error_rate, sync_dist=True)


def _errors(
    calibration: AnyCalibration, scored: ScoredItems, ignore: tuple[Label, ...]
) -> dict[HeadName, dict[str, float]]:
    [(protected, scores)] = scored.scores.items()
    if scored.pixels is None:
        return errors_by_head(calibration.by_head(), scores, scored.labels, ignore)
    masks, record = MaskScores(scores, scored.pixels[protected]), records_of(calibration)[None]
    return {None: mask_errors(masks, record.cut)}
