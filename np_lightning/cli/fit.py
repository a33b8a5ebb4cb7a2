"""`np-lightning fit`."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from itertools import count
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


def run(arguments: Sequence[str]) -> None:
    quieten_lightning()
    cli = ImageCLI(arguments, enable_checkpointing=False, enable_progress_bar=sys.stderr.isatty())
    trainer = cli.trainer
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
        return note(
            f"There is nothing to resume: {out} is finished, and no setting given now was applied. For "
            f"another alpha, run `np-lightning calibrate {out}` with it. To train again, drop --resume."
        )

    out.parent.mkdir(parents=True, exist_ok=True)
    callbacks_of(trainer).append(ModelCheckpoint(out.parent, unfinished.stem, enable_version_counter=False))
    if trainer.progress_bar_callback is None:
        callbacks_of(trainer).append(TrainingLog())
    try:
        with redirect_stdout(sys.stderr):  # Lightning's progress bar
            trainer.fit(
                cli.model, datamodule=cli.datamodule, ckpt_path=unfinished if unfinished.exists() else None
            )
    except SystemExit:  # how Lightning ends on Ctrl-C and SIGTERM; the latter with status 0
        raise CalibrationError(
            "The run was interrupted. Add --resume to go on from its last finished epoch.", code="interrupted"
        ) from None
    if is_fast_dev_run(trainer):
        return None
    trainer.save_checkpoint(unfinished)
    if not trainer.is_global_zero:
        return None

    out, calibration = _publish(cli, unfinished, out)
    errors = _true_errors(cli, calibration) if overrides(cli.datamodule, "test_dataloader") else {}
    if cli.config["json"]:
        return print_json({**calibration.to_dict(), "checkpoint": str(out), "true_errors": errors})
    print(calibration.brief(next_commands(out, "IMAGES")))
    if errors:
        print_errors("True errors on the evaluation images", errors)


def _publish(cli: ImageCLI, unfinished: Path, out: Path) -> tuple[Path, Any]:
    """Write the config, and the checkpoint without its training state (large, and with local paths)."""
    checkpoint = {
        key: value for key, value in read_checkpoint(unfinished).items() if key not in _TRAINING_STATE
    }
    checkpoint["hyper_parameters"].pop("_instantiator", None)  # so that loading does not need LightningCLI
    names = (out.with_stem(f"{out.stem}-v{version}") if version else out for version in count())
    for key in ("data.init_args.root", "data.init_args.table"):  # so that the config works from any folder
        if cli.config.get(key):
            cli.config[key] = str(Path(cli.config[key]).expanduser().absolute())
    config = cli.parser.dump(cli.config, skip_none=False)
    out = next(name for name in names if not name.exists())
    write_checkpoint(checkpoint, out)
    write_text(config_beside(out), config)
    unfinished.unlink()
    return out, stored_calibrations(checkpoint, out)[-1]


def _true_errors(cli: ImageCLI, calibration: Calibration) -> dict[str, dict[str, float]]:
    device, data = cli.trainer.strategy.root_device, cli.datamodule
    data.setup("test")
    held_out = scores_and_labels(cli.model, data.calibration_dataloader(), device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        original = calibrate(*held_out, alpha=calibration.alpha, delta=calibration.delta, rule="original")
    test = scores_and_labels(cli.model, data.test_dataloader(), device)
    return {result.rule: result.errors(*test) for result in (calibration, original)}
