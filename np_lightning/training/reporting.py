"""Tell the user and the Trainer's loggers about a calibration.

A metric is logged as PREFIX/KEY, or with heads as PREFIX/HEAD/KEY. The *prefix* is "np", with the
calibration's label after it if it has a name or the run has several. A *folder* is all that precedes the key.
"""

import os
import re
import zlib
from collections.abc import Iterable, Sequence

from lightning.pytorch import Trainer

from np_lightning.runtime.compat import classes
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose, warn
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import HeadName

_LOGGED = ("threshold", "alpha", "delta", "m0", "m1", "n0", "n1", "type2")
# Parts between slashes, of letters, digits, spaces and "_-.". None is empty or starts with a dot.
_PORTABLE_NAME = re.compile(r"[\w -][\w .-]*(/[\w -][\w .-]*)*", re.ASCII)


def warn_on_rank_zero(trainer: Trainer, diagnostics: Iterable[Diagnostic]) -> None:
    """Raise the warnings in one process of the run, so that the user sees each once."""
    if trainer.is_global_zero:
        warn(diagnostics, stacklevel=3)


def log_calibration(trainer: Trainer, calibration: AnyCalibration, prefix: str) -> None:
    """Send each head's threshold, settings and counts to every logger. One that fails gets a warning."""
    folders = metric_folders(trainer, prefix, calibration)
    metrics = {}
    for head_name, head in records_of(calibration).items():
        for key in _LOGGED:
            value = getattr(head, key)
            if value is not None:
                metrics[f"{folders[head_name]}/{key}"] = float(value)
    for logger in trainer.loggers:
        try:
            logger.log_metrics(metrics, trainer.global_step)
        except Exception as error:  # the calibration is stored already
            not_logged = diagnose("not-logged", logger=type(logger).__name__, cause=str(error))
            warn_on_rank_zero(trainer, [not_logged])


def metric_folders(trainer: Trainer, prefix: str, calibration: AnyCalibration) -> dict[HeadName, str]:
    """Name the folder of each head's metrics. A single label is one head, whose name is None."""
    # That logger drops most characters, which would merge or empty names.
    is_strict = any(isinstance(logger, classes("loggers", "MLFlowLogger")) for logger in trainer.loggers)
    if is_strict:
        prefix = _portable(prefix, stand_in=f"np/{zlib.crc32(prefix.encode()):08x}")
    folders: dict[HeadName, str] = {}
    for position, head_name in enumerate(calibration.by_head()):
        if head_name is None:
            folders[head_name] = prefix
        elif is_strict:
            folders[head_name] = f"{prefix}/{_portable(head_name, stand_in=f'head{position}')}"
        else:
            folders[head_name] = f"{prefix}/{head_name}"
    return folders


def _portable(name: str, stand_in: str) -> str:
    """Return a name that every logger keeps: `name` itself, or else `stand_in` and its letters and digits."""
    if _PORTABLE_NAME.fullmatch(name):
        return name
    return "_".join([stand_in, *re.findall(r"[A-Za-z0-9]+", name)])


def print_summary(
    trainer: Trainer, calibration: AnyCalibration, files: Sequence[str], is_alone: bool
) -> None:
    """Print the calibration of the final weights, and what to do next.

    Args:
        files: The checkpoints that got a calibration from the same callback.
        is_alone: Whether the run has no other callback of ours.
    """
    title = f"Calibration {calibration.name!r}" if calibration.name else "Calibration"
    brief = calibration.brief(_next_step(trainer, calibration, files, is_alone))
    print(f"{title} of the final weights; its `details()` says more", brief, sep="\n", flush=True)


def _next_step(trainer: Trainer, calibration: AnyCalibration, files: Sequence[str], is_alone: bool) -> str:
    """Say how to serve the best of the calibrated files, or how to write one."""
    if not files:
        return "No file holds it yet. `trainer.save_checkpoint(path)` writes one."
    best = getattr(trainer.checkpoint_callback, "best_model_path", "")
    path = best if best in files else files[0]
    short_path = path.removeprefix(os.getcwd() + os.sep)
    arguments = [repr(short_path), type(trainer.lightning_module).__name__]
    if not is_alone:  # the file holds several calibrations to choose from
        arguments.append(f"name={calibration.name!r}" if calibration.name else "alpha=...")
    next_step = f"`NPClassifier.from_checkpoint({', '.join(arguments)})`"
    if len(files) > 1:
        next_step += f"\nEach of {len(files)} files has the threshold of its own weights."
    return next_step
