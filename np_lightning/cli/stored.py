"""Calibrations in files: a checkpoint, or the JSON that `calibrate --out` writes."""

from argparse import Namespace
from pathlib import Path

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.results.json_file import load_json
from np_lightning.stats.results.multilabel import AnyCalibration, setting_of


def is_checkpoint(path: str) -> bool:
    """Tell by its suffix alone whether a path is a checkpoint's."""
    return Path(path).suffix.lower() in (".ckpt", ".pt", ".pth")


def config_beside(checkpoint: str | Path) -> Path:
    """Return the path at which `fit` keeps the config that trained a checkpoint."""
    return Path(checkpoint).with_suffix(".config.yaml")


def load_stored(args: Namespace) -> AnyCalibration:
    """Load the calibration that the command's file holds. --alpha and --name choose among several."""
    if is_checkpoint(args.file):
        from np_lightning.storage.entry import load_calibration  # this imports torch

        is_trusted = getattr(args, "trust", False)
        return load_calibration(args.file, weights_only=not is_trusted, alpha=args.alpha, name=args.name)

    calibration = load_json(args.file)
    alpha = setting_of(calibration, "alpha")
    if args.alpha not in (None, alpha) or args.name not in (None, calibration.name):
        raise CalibrationError(
            f"{args.file} holds one calibration, with alpha={alpha}. Calibrate again to change it.",
            code="no-matching-calibration",
        )
    return calibration
