"""A calibration in a JSON file of its own."""

import json

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.records.stored_form import as_stored
from np_lightning.stats.results.multilabel import AnyCalibration, calibration_from_dict


def save_json(calibration: AnyCalibration, path: PathLike) -> None:
    write_text(path, json.dumps(as_stored(calibration, "provenance")) + "\n")


def load_json(path: PathLike) -> AnyCalibration:
    what = "a calibration: neither a .ckpt checkpoint nor whole JSON from `calibrate --out`"
    return calibration_from_dict(read_json(path, what))
