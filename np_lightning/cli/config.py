"""LightningCLI, set up for the image model and the calibration callback."""

import os
import re
import sys
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from np_lightning.files import shipped_configs
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.rules.interface import find_rule
from np_lightning.training.callback import NoisyNPCalibration
from np_lightning.vision.model import ImageClassifier
from np_lightning.vision.splits import SplitImages


def find_config(path: str) -> str:
    """Let `configs/NAME.yaml` mean the shipped file, where there is no checkout."""
    shipped = shipped_configs() / Path(path).name
    means_shipped = (
        not os.path.exists(path) and Path(path).parent.name in ("configs", "") and shipped.is_file()
    )
    return str(shipped) if means_shipped else path


def _with_shipped_configs(arguments: Sequence[str]) -> list[str]:
    split = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    return [
        find_config(word) if before in ("--config", "-c") else word
        for before, word in zip(["", *split], split, strict=False)
    ]


class ImageCLI(LightningCLI):
    """Parses a config and builds its model, data and Trainer, without running them."""

    def __init__(self, arguments: Sequence[str], **trainer_defaults: Any) -> None:
        # LightningCLI warns if it gets arguments beside those of the process; DDP needs those to relaunch.
        process_arguments, sys.argv = sys.argv, sys.argv[:1]
        try:
            super().__init__(
                ImageClassifier,
                SplitImages,
                subclass_mode_data=True,
                args=_with_shipped_configs(arguments),
                run=False,
                save_config_callback=None,
                auto_configure_optimizers=False,
                seed_everything_default=0,
                trainer_defaults={"logger": False, "enable_model_summary": False, **trainer_defaults},
                parser_kwargs={
                    "prog": "np-lightning fit",
                    "description": "Train and calibrate an image model.",
                    "exit_on_error": False,
                },
            )
        except UnicodeDecodeError:
            raise CalibrationError(
                "The config is not UTF-8 text. Save it as UTF-8.", code="bad-config"
            ) from None
        except (ArgumentError, TypeError, MisconfigurationException) as error:
            # jsonargparse buries this commonest of mistakes in a long account of what it tried.
            absent = re.search(
                r'(?:required: |Key ")(?:data\.)?(?:init_args\.)?(protected|root)\b', str(error)
            )
            cause = f"--data.{absent[1]} is required." if absent else error
            raise CalibrationError(
                f"{cause}\nStart from --config configs/cifar10.yaml or configs/image_folder.yaml; see "
                "np-lightning fit --help.",
                code="bad-config",
            ) from None
        finally:
            sys.argv = process_arguments

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(NoisyNPCalibration, "calibration")
        parser.set_defaults({"calibration.verbose": False})  # the command prints the result itself
        parser.add_argument(
            "--out",
            type=str,
            default="checkpoints/model.ckpt",
            help="The checkpoint to write. A name in use gets a suffix.",
        )
        parser.add_argument(
            "--resume", action="store_true", help="Go on from the run's last epoch, if it was cut short."
        )
        parser.add_argument("--json", action="store_true", help="Print the result as JSON.")

    def before_instantiate_classes(self) -> None:
        rule = self.config["calibration.rule"]
        if find_rule(rule).needs_audit and not self.config["calibration.audit"]:
            raise CalibrationError(
                f"The {rule} rule comes after training: run `np-lightning audit CHECKPOINT --rule {rule}`, "
                f"then `np-lightning calibrate CHECKPOINT --rule {rule} --audit SHEET`.",
                code="audit-missing",
            )
        if self.config["calibration.ignore"] is not None:
            raise CalibrationError(
                "Name the classes to leave out with --data.ignore; the data module codes the others.",
                code="bad-config",
            )
        if self.config["calibration.protected"] != 0:
            raise CalibrationError(
                "Name the protected classes with --data.protected; the data module codes them as 0.",
                code="bad-config",
            )


class ImageDataCLI(ImageCLI):
    """Builds no Trainer: the config's may ask for the devices, loggers and cluster of another machine."""

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self.config["trainer"] = self.parser.get_defaults()["trainer"]

    def instantiate_trainer(self, **_: Any) -> Any:
        return None
