"""LightningCLI, set up for the image model and the calibration callback.

A *shipped* config is one of `configs/`, which is installed with the package.
"""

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

_MISSING_DATA_OPTION = re.compile(r'(?:required: |Key ")(?:data\.)?(?:init_args\.)?(protected|root)\b')


def find_config(path: str) -> str:
    """Let `configs/NAME.yaml` mean the shipped file, where there is no checkout."""
    if os.path.exists(path) or Path(path).parent.name not in ("configs", ""):
        return path
    shipped = shipped_configs() / Path(path).name
    return str(shipped) if shipped.is_file() else path


def _with_shipped_configs(arguments: Sequence[str]) -> list[str]:
    """Put the path of the shipped file in the place of each config that means one."""
    words = []
    for argument in arguments:
        if argument.startswith("--config="):
            words.extend(argument.split("=", 1))
        else:
            words.append(argument)
    for index in range(1, len(words)):
        if words[index - 1] in ("--config", "-c"):
            words[index] = find_config(words[index])
    return words


def _bad_config_error(error: Exception) -> CalibrationError:
    """Word an error of the parser for the user."""
    cause = str(error)
    # jsonargparse buries this commonest of mistakes in a long account of what it tried.
    missing_option = _MISSING_DATA_OPTION.search(cause)
    if missing_option:
        cause = f"--data.{missing_option[1]} is required."
    return CalibrationError(
        f"{cause}\nStart from --config configs/cifar10.yaml or configs/image_folder.yaml; see "
        "np-lightning fit --help.",
        code="bad-config",
    )


class ImageCLI(LightningCLI):
    """Parses a config and builds its model, data and Trainer, without running them."""

    def __init__(self, arguments: Sequence[str], **trainer_defaults: Any) -> None:
        # LightningCLI warns if it gets arguments beside those of the process; DDP needs those to relaunch.
        process_arguments = sys.argv
        sys.argv = process_arguments[:1]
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
            raise _bad_config_error(error) from None
        finally:
            sys.argv = process_arguments

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """Add the callback's arguments under `calibration`, and the flags of `fit`."""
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
        """Refuse those settings of the callback that `fit` cannot honour."""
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
    """Parses the config of a finished run, and builds its model and data but no Trainer.

    The config's Trainer may ask for the devices, loggers and cluster of another machine.
    """

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self.config["trainer"] = self.parser.get_defaults()["trainer"]

    def instantiate_trainer(self, **_: Any) -> Any:
        return None
