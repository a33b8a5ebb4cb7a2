"""Calibrations in files: a checkpoint, or the JSON that `calibrate --out` writes."""

import json
from argparse import Namespace
from pathlib import Path

from np_lightning.files import read_json, write_text
from np_lightning.stats.calibration import Calibration


def is_checkpoint(path: str) -> bool:
    return Path(path).suffix.lower() in (".ckpt", ".pt", ".pth")


def config_beside(checkpoint: str | Path) -> Path:
    return Path(checkpoint).with_suffix(".config.yaml")


def save_json(calibration: Calibration, path: str) -> None:
    write_text(path, json.dumps(calibration.to_dict()) + "\n")


def load_stored(args: Namespace) -> Calibration:
    if is_checkpoint(args.file):
        from np_lightning.storage.entry import load_calibration

        return load_calibration(
            args.file, weights_only=not getattr(args, "trust", False), alpha=args.alpha, name=args.name
        )
    file = args.file
    stored = read_json(
        file, "a calibration: neither a .ckpt checkpoint nor whole JSON from `calibrate --out`"
    )
    calibration = Calibration.from_dict(stored)
    if args.alpha not in (None, calibration.alpha) or args.name not in (None, calibration.name):
        raise ValueError(
            f"{file} holds one calibration, with alpha={calibration.alpha:g}. Calibrate again to change it."
        )
    return calibration
