"""`np-lightning fit`: train an image model from a config, and calibrate it.

While it trains, the run keeps an *unfinished* checkpoint, NAME.training.ckpt, from which `--resume` goes on.
At the end that is *published* as NAME.ckpt, with NAME.config.yaml beside it.
"""

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint

from np_lightning.cli.config import ImageCLI
from np_lightning.cli.output import next_commands, note, print_errors, print_json
from np_lightning.cli.stored import config_beside
from np_lightning.cli.training_log import TrainingLog
from np_lightning.files import write_text
from np_lightning.runtime.compat import callbacks_of, is_fast_dev_run, overrides, quieten_lightning
from np_lightning.stats.calibrating.calibrate import calibrate
from np_lightning.stats.messages.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.results.calibration import Calibration
from np_lightning.storage.checkpoint_files import read_checkpoint, write_checkpoint
from np_lightning.storage.entry import stored_calibrations
from np_lightning.vision.evaluation import scores_and_labels

_TRAINING_STATE = ("optimizer_states", "lr_schedulers", "loops", "callbacks")
_PATH_OPTIONS = ("data.init_args.root", "data.init_args.table")


def run(arguments: Sequence[str]) -> None:
    quieten_lightning()
    cli = ImageCLI(arguments, enable_checkpointing=False, enable_progress_bar=sys.stderr.isatty())
    out = Path(cli.config["out"])
    if out.suffix != ".ckpt":
        raise CalibrationError(f"--out must end in .ckpt, not {out}.", code="bad-output")
    unfinished = out.with_name(f"{out.stem}.training.ckpt")
    if unfinished.exists() and not cli.config["resume"]:
        raise CalibrationError(
            f"{unfinished} is from a run that was cut short. Add --resume, delete it, or choose another "
            "--out.",
            code="bad-output",
        )
    if cli.config["resume"] and out.exists() and not unfinished.exists():
        note(
            f"There is nothing to resume: {out} is finished, and no setting given now was applied. For "
            f"another alpha, run `np-lightning calibrate {out}` with it. To train again, drop --resume."
        )
        return

    _train(cli, unfinished)
    if is_fast_dev_run(cli.trainer):
        return
    cli.trainer.save_checkpoint(unfinished)  # every rank must take part
    if cli.trainer.is_global_zero:
        published, calibration = _publish(cli, unfinished, out)
        _report(cli, calibration, published)


def _train(cli: ImageCLI, unfinished: Path) -> None:
    """Train, from the unfinished checkpoint if there is one, and keep that up to date."""
    trainer = cli.trainer
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    callbacks = callbacks_of(trainer)
    callbacks.append(ModelCheckpoint(unfinished.parent, unfinished.stem, enable_version_counter=False))
    if trainer.progress_bar_callback is None:
        callbacks.append(TrainingLog())
    resume_from = unfinished if unfinished.exists() else None
    try:
        with redirect_stdout(sys.stderr):  # Lightning's progress bar
            trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume_from)
    except SystemExit:  # how Lightning ends on Ctrl-C and SIGTERM; the latter with status 0
        raise CalibrationError(
            "The run was interrupted. Add --resume to go on from its last finished epoch.", code="interrupted"
        ) from None


def _publish(cli: ImageCLI, unfinished: Path, out: Path) -> tuple[Path, Any]:
    """Write the config, and the checkpoint without its training state (large, and with local paths).

    Returns the checkpoint's path, which is `out` unless that is in use, and its calibration.
    """
    checkpoint = {
        key: value for key, value in read_checkpoint(unfinished).items() if key not in _TRAINING_STATE
    }
    checkpoint["hyper_parameters"].pop("_instantiator", None)  # so that loading does not need LightningCLI
    config = _dump_config(cli)
    published = _unused_name(out)
    write_checkpoint(checkpoint, published)
    write_text(config_beside(published), config)
    unfinished.unlink()
    return published, stored_calibrations(checkpoint, published)[-1]


def _dump_config(cli: ImageCLI) -> str:
    """Return the run's config as YAML, with absolute paths so that it works from any folder."""
    for key in _PATH_OPTIONS:
        if cli.config.get(key):
            cli.config[key] = str(Path(cli.config[key]).expanduser().absolute())
    return cli.parser.dump(cli.config, skip_none=False)


def _unused_name(wanted: Path) -> Path:
    """Find the first of NAME, NAME-v1, NAME-v2 and so on that does not exist."""
    path = wanted
    version = 0
    while path.exists():
        version += 1
        path = wanted.with_stem(f"{wanted.stem}-v{version}")
    return path


def _report(cli: ImageCLI, calibration: Calibration, checkpoint: Path) -> None:
    """Print the calibration, and its true errors if the data has images to measure them on."""
    errors = {}
    if overrides(cli.datamodule, "test_dataloader"):
        errors = _true_errors(cli, calibration)
    if cli.config["json"]:
        print_json({**calibration.to_dict(), "checkpoint": str(checkpoint), "true_errors": errors})
        return
    print(calibration.brief(next_commands(checkpoint, "IMAGES")))
    if errors:
        print_errors("True errors on the evaluation images", errors)


def _true_errors(cli: ImageCLI, calibration: Calibration) -> dict[str, dict[str, float]]:
    """Measure the errors on the test images, by rule: the calibration's, and the original to compare."""
    device = cli.trainer.strategy.root_device
    data = cli.datamodule
    data.setup("test")
    scores, labels = scores_and_labels(cli.model, data.calibration_dataloader(), device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        original = calibrate(
            scores, labels, alpha=calibration.alpha, delta=calibration.delta, rule="original"
        )
    test_scores, test_labels = scores_and_labels(cli.model, data.test_dataloader(), device)
    return {result.rule: result.errors(test_scores, test_labels) for result in (calibration, original)}
