"""Save a calibration in a JSON file of its own, and load it again."""

import json

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.records.stored_form import as_stored
from np_lightning.stats.results.multilabel import AnyCalibration, calibration_from_dict


def save_json(calibration: AnyCalibration, path: PathLike) -> None:
    """Write a calibration as one line of JSON. Unlike `to_dict`, this keeps its provenance."""
    stored = as_stored(calibration, "provenance")
    write_text(path, json.dumps(stored) + "\n")


def load_json(path: PathLike) -> AnyCalibration:
    """Read a calibration, with or without heads, from a JSON file."""
    expected = "a calibration: neither a .ckpt checkpoint nor whole JSON from `calibrate --out`"
    return calibration_from_dict(read_json(path, expected))
