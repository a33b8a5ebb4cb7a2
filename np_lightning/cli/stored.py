"""Calibrations in files: a checkpoint, or the JSON that `calibrate --out` writes."""

import json
from argparse import Namespace
from pathlib import Path

from np_lightning.files import read_json, write_text
from np_lightning.stats.multilabel import AnyCalibration, calibration_from_dict, setting_of
from np_lightning.stats.provenance import with_provenance


def is_checkpoint(path: str) -> bool:
    return Path(path).suffix.lower() in (".ckpt", ".pt", ".pth")


def config_beside(checkpoint: str | Path) -> Path:
    return Path(checkpoint).with_suffix(".config.yaml")


def save_json(calibration: AnyCalibration, path: str) -> None:
    write_text(path, json.dumps(with_provenance(calibration)) + "\n")


def load_stored(args: Namespace) -> AnyCalibration:
    if is_checkpoint(args.file):
        from np_lightning.storage.entry import load_calibration

        return load_calibration(
            args.file, weights_only=not getattr(args, "trust", False), alpha=args.alpha, name=args.name
        )
    file = args.file
    stored = read_json(
        file, "a calibration: neither a .ckpt checkpoint nor whole JSON from `calibrate --out`"
    )
    calibration = calibration_from_dict(stored)
    alpha = setting_of(calibration, "alpha")
    if args.alpha not in (None, alpha) or args.name not in (None, calibration.name):
        raise ValueError(f"{file} holds one calibration, with alpha={alpha}. Calibrate again to change it.")
    return calibration
