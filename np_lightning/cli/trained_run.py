"""Opens a *run* for `calibrate` and `audit`: a checkpoint, with the config that trained it.

The config tells the two kinds apart. An `ImageRun` came from `np-lightning fit`, and an `OwnRun` from the
user's own LightningCLI.
"""

import os
from argparse import Namespace
from typing import Any

from np_lightning.cli.config import find_config
from np_lightning.cli.image_run import ImageRun
from np_lightning.cli.own_run import OwnRun
from np_lightning.cli.stored import config_beside
from np_lightning.files import read_yaml
from np_lightning.runtime.compat import quieten_lightning
from np_lightning.stats.messages.errors import CalibrationError


def open_run(args: Namespace) -> ImageRun | OwnRun:
    """Build the model and the data of the checkpoint that a command names."""
    quieten_lightning()
    if not os.path.exists(args.file):
        raise FileNotFoundError(f"There is no checkpoint file at {args.file}.")
    config_file = _config_file(args)
    config = read_yaml(config_file)
    if not isinstance(config, dict):
        return ImageRun(args, config_file)  # whose parser says what is wrong with the file

    names_model = _names_class(config, "model")
    names_data = _names_class(config, "data")
    if names_model:
        return OwnRun(args, config)
    if names_data or "calibration" in config:
        return ImageRun(args, config_file)
    raise CalibrationError(
        f"{config_file} does not name the classes of its model and data. Give each as class_path and "
        "init_args, or calibrate in Python.",
        code="bad-config",
    )


def _config_file(args: Namespace) -> str:
    """Find the config: that of --config, or else the one beside the checkpoint."""
    file = find_config(args.config) if args.config else str(config_beside(args.file))
    if not os.path.isfile(file):
        raise FileNotFoundError(
            f"There is no config at {file}. Give the one that trained {args.file} with --config."
        )
    return file


def _names_class(config: dict[str, Any], section: str) -> bool:
    return "class_path" in (config.get(section) or ())
