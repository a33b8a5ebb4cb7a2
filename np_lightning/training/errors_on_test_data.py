"""Log a calibration's errors on the data of `trainer.test`.

The *weights* under test are known by their fingerprint, a hash. Their calibration is in the checkpoint that
the Trainer loaded, or among those that the callback made in this run. Under DDP every rank must call
`log_test_errors`, since they share the scoring.
"""

from dataclasses import replace

from lightning.pytorch import Trainer

from np_lightning.heldout.overlap import each_loader
from np_lightning.runtime.compat import given_loaders
from np_lightning.runtime.context import RunContext
from np_lightning.scoring.calls import stored_call
from np_lightning.scoring.tally import ScoredItems
from np_lightning.stats.inputs.masks import MaskScores, mask_errors
from np_lightning.stats.messages.diagnostic import diagnose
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
from np_lightning.training.reporting import metric_folders, warn_on_rank_zero

ErrorsByHead = dict[HeadName, dict[str, float]]


def log_test_errors(
    trainer: Trainer,
    calibrator: Calibrator,
    made_in_run: dict[str, AnyCalibration],
    prefix: str,
    is_alone: bool,
) -> None:
    """Score the test data as the calibration was scored, and log the errors against its labels.

    A refusal on the way becomes a warning, so that the user's own test goes on.

    Args:
        calibrator: The callback's.
        made_in_run: The callback's calibrations, by the fingerprint of their weights.
        prefix: What the names of its metrics start with.
        is_alone: Whether the run has no other callback of ours.
    """
    module = trainer.lightning_module
    context = RunContext.of(trainer)
    loaders = each_loader(given_loaders(trainer, "test"))
    weights = live_fingerprint(trainer)
    errors_by_loader = []
    try:
        calibration = context.ranks.on_first(
            lambda: _calibration_under_test(trainer, calibrator, made_in_run, is_alone, weights)
        )
        as_calibrated = _scoring_like(calibration, calibrator)
        for loader in loaders:
            items = as_calibrated.score_only(module, loader, context)
            errors_by_loader.append(_error_rates(calibration, items, as_calibrated.options.ignore))
    except CalibrationError as error:
        warn_on_rank_zero(trainer, [diagnose("test-errors-not-logged", cause=error.message)])
        return
    _log_error_rates(trainer, metric_folders(trainer, prefix, calibration), errors_by_loader)


def _calibration_under_test(
    trainer: Trainer,
    calibrator: Calibrator,
    made_in_run: dict[str, AnyCalibration],
    is_alone: bool,
    weights: str,
) -> AnyCalibration:
    """Find the callback's calibration of `weights`: the one in `ckpt_path`, or else this run's.

    A lone callback takes a file's lone calibration, whatever its rule, alpha and delta.
    """
    try:
        stored = _stored_for(weights, trainer)
    except CalibrationError:
        if weights not in made_in_run:
            raise
        stored = []
    has_heads = calibrator.options.heads
    same_kind = [
        candidate for candidate in stored if isinstance(candidate, MultilabelCalibration) == has_heads
    ]
    wanted = {key: calibrator.settings[key] for key in ("alpha", "delta", "rule")}
    wanted["name"] = calibrator.name

    matches = [candidate for candidate in same_kind if is_made_by(candidate, wanted)]
    if not matches and is_alone:
        matches = same_kind
    if len(matches) == 1:
        return matches[0]
    if weights in made_in_run:
        return made_in_run[weights]
    return select(same_kind, wanted)  # if it refuses, it lists what the file has


def _stored_for(weights: str, trainer: Trainer) -> list[AnyCalibration]:
    """Read the calibrations in the checkpoint that the Trainer loaded. Refuse those of other weights."""
    if trainer.ckpt_path is None:
        raise CalibrationError(
            "These weights have no known calibration. Pass a calibrated checkpoint as ckpt_path.",
            code="not-calibrated",
        )
    weights_only = False  # Lightning has just loaded this file, on the user's terms
    checkpoint = read_checkpoint(trainer.ckpt_path, weights_only, trainer.strategy.checkpoint_io)
    calibrations = stored_calibrations(checkpoint, trainer.ckpt_path)
    if checkpoint[KEY]["fingerprint"] != weights:
        raise CalibrationError(
            "The weights changed after loading, perhaps by a cast to the Trainer's precision.",
            code="weights-differ",
        )
    return calibrations


def _scoring_like(calibration: AnyCalibration, calibrator: Calibrator) -> Calibrator:
    """Return a copy of `calibrator` that reads the module and the batches as was done for `calibration`."""
    scoring = calibration.scoring or Scoring()
    options = calibrator.options
    call = stored_call(scoring, options.score_fn, options.scores_from)
    settings = calibrator.settings.replacing(protected=calibration.coding.protected)
    ignore = (*options.ignore, *setting_of(calibration, "ignore"))
    options = replace(options, key_fields=(), ignore=ignore)  # test data need no groups
    if scoring.path is not None:
        if scoring.path.per_pixel:
            options = replace(options, class_axis=scoring.path.class_axis)
        if options.labels_from is None and options.score_fn is None:
            options = replace(options, labels_from=scoring.path.labels_from)
    return replace(calibrator, settings=settings, options=options, settled=(scoring.precision, call))


def _error_rates(calibration: AnyCalibration, items: ScoredItems, ignore: tuple[Label, ...]) -> ErrorsByHead:
    """Measure each head's errors on one loader's items. A single label is one head, whose name is None."""
    [(protected, scores)] = items.scores.items()
    if items.pixels is None:
        return errors_by_head(calibration.by_head(), scores, items.labels, ignore)
    masks = MaskScores(scores, items.pixels[protected])
    only_head = records_of(calibration)[None]
    return {None: mask_errors(masks, only_head.cut)}


def _log_error_rates(
    trainer: Trainer, folders: dict[HeadName, str], errors_by_loader: list[ErrorsByHead]
) -> None:
    """Log through the module, so that `trainer.test` returns them. Several loaders get Lightning's suffix."""
    for index, by_head in enumerate(errors_by_loader):
        suffix = f"/dataloader_idx_{index}" if len(errors_by_loader) > 1 else ""
        for head_name, rates in by_head.items():
            for key, rate in rates.items():
                trainer.lightning_module.log(f"{folders[head_name]}/test_{key}{suffix}", rate, sync_dist=True)
