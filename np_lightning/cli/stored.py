"""Calibrations in files: a checkpoint, or the JSON that `calibrate --out` writes."""

from argparse import Namespace
from pathlib import Path

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.results.json_file import load_json
from np_lightning.stats.results.multilabel import AnyCalibration, setting_of


def is_checkpoint(path: str) -> bool:
    return Path(path).suffix.lower() in (".ckpt", ".pt", ".pth")


def config_beside(checkpoint: str | Path) -> Path:
    return Path(checkpoint).with_suffix(".config.yaml")


def load_stored(args: Namespace) -> AnyCalibration:
    if is_checkpoint(args.file):
        from np_lightning.storage.entry import load_calibration

        return load_calibration(
            args.file, weights_only=not getattr(args, "trust", False), alpha=args.alpha, name=args.name
        )
    calibration = load_json(args.file)
    alpha = setting_of(calibration, "alpha")
    if args.alpha not in (None, alpha) or args.name not in (None, calibration.name):
        raise CalibrationError(
            f"{args.file} holds one calibration, with alpha={alpha}. Calibrate again to change it.",
            code="no-matching-calibration",
        )
    return calibration
