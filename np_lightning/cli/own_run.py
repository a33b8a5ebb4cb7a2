"""A checkpoint of the user's own LightningCLI, whose config names its model and data by `class_path`."""

import os
import pkgutil
import sys
from argparse import ArgumentError, Namespace
from collections.abc import Sequence
from typing import Any

from jsonargparse import ArgumentParser
from lightning.pytorch import LightningDataModule, LightningModule, seed_everything

from np_lightning.cli.run_offers import settings_of_callback
from np_lightning.cli.table_flags import data_settings, key_columns
from np_lightning.runtime.compat import classes
from np_lightning.scoring.options import SOURCES
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import typed_label
from np_lightning.stats.settings import spells_out_default
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import earlier_calibrations


class OwnRun:
    """The `TrainedRun` of a user's own model. The commands can calibrate it, but not audit it.

    Attributes:
        model: Built from the config, and still without the checkpoint's weights.
        data: The config's data module.
        typed_settings: The flags that name labels or keys, as arguments of `calibrate_checkpoint`.
        config_settings: Those of the config's calibration callback.
        earlier_calibrations: Those that the checkpoint holds.
    """

    retyped = ()  # options change only its model and its data

    def __init__(self, args: Namespace, config: dict[str, Any]) -> None:
        if args.command == "audit" or args.audit:
            raise CalibrationError(
                "For a model of your own, audit in Python, with np_lightning.plan_audit.",
                code="conflicting-settings",
            )
        self.model, self.data = _build_model_and_data(config, args.config_options)
        self.earlier_calibrations = earlier_calibrations(read_checkpoint(args.file))
        self.config_settings = _config_settings(config)
        self.typed_settings = data_settings(args) | key_columns(args)
        if args.protected:
            self.typed_settings["protected"] = [typed_label(text) for text in args.protected]


def _build_model_and_data(
    config: dict[str, Any], options: Sequence[str]
) -> tuple[LightningModule, LightningDataModule]:
    """Build them as the user's script did, but for `options` such as --data.root."""
    sys.path.insert(0, os.getcwd())  # where the user's script found these classes
    seed = config.get("seed_everything")
    if type(seed) is int:  # True is an int too, but no seed
        seed_everything(seed, workers=True, verbose=False)  # a split that relies on it would else be new
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(classes("core", "LightningModule"), "model")
    parser.add_subclass_arguments(classes("core", "LightningDataModule"), "data")
    try:
        from_config = parser.parse_object({"model": config.get("model"), "data": config.get("data")})
        with_options = parser.parse_args(options, namespace=from_config)
        built = parser.instantiate_classes(with_options)
    except ArgumentError as error:
        raise CalibrationError(
            f"The config's model and data cannot be built: {error}", code="bad-config"
        ) from None
    return built["model"], built["data"]


def _config_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Read the settings of the config's calibration callback, with the functions that they name."""
    settings = settings_of_callback(_callback_arguments(config))
    for name in SOURCES:
        if "." in str(settings.get(name)):  # an import path, not a method's or field's name
            settings[name] = pkgutil.resolve_name(settings[name])
    if spells_out_default(settings):
        del settings["protected"]
    return settings


def _callback_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """Find the arguments of the config's calibration callback. There are none if it has no such callback."""
    trainer = config.get("trainer") or {}
    callbacks = trainer.get("callbacks") or []
    if not isinstance(callbacks, list):
        callbacks = [callbacks]
    calibrating = [
        callback for callback in callbacks if callback["class_path"].endswith("NoisyNPCalibration")
    ]
    if not calibrating:
        return {}
    if len(calibrating) > 1:
        raise CalibrationError(
            "The config has several calibration callbacks. Leave one in, or use calibrate_checkpoint.",
            code="bad-config",
        )
    return calibrating[0].get("init_args", {})
