"""A checkpoint with its config, as `calibrate` and `audit` see it."""

import os
import pkgutil
import sys
from argparse import ArgumentError, Namespace
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser
from lightning.pytorch import seed_everything
from PIL import Image

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.cli.config import ImageDataCLI, find_config
from np_lightning.cli.output import warn_not_blind
from np_lightning.cli.score_table import data_settings, key_columns
from np_lightning.cli.stored import config_beside
from np_lightning.files import read_yaml
from np_lightning.heldout.own_split import allow_for_split
from np_lightning.recheck.answer_sheet import AuditedItems
from np_lightning.recheck.blinding import names_its_label
from np_lightning.recheck.form import named_classes
from np_lightning.runtime.compat import classes, quieten_lightning
from np_lightning.runtime.context import default_device
from np_lightning.scoring.options import SOURCES
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.second_look import SecondLookPlan, plan_second_look
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.inputs.given_items import Origin
from np_lightning.stats.inputs.labels import ignored_labels, protected_labels
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import OwnSplit
from np_lightning.stats.problem.spelling import label_key, typed_label
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import CONFIG, REQUEST, ResolvedSettings, resolve_typed
from np_lightning.stats.settings import FLAGS, SETTING_NAMES, RuleName, spells_out_default
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import earlier_calibrations
from np_lightning.storage.restore import restore_module
from np_lightning.tables.table import Table
from np_lightning.tables.text import python_array
from np_lightning.training.carry_over import predecessors
from np_lightning.training.naming import request_of
from np_lightning.vision.evaluation import scores_and_labels
from np_lightning.vision.model import ImageClassifier

_NOT_SETTINGS = ("dataloader", "all_checkpoints", "verbose", "dry_run")
_LENT_TO_PLANS = ("alpha", "delta", "sampling_rates", "groups")
_ABOUT_THE_MODEL = ("name", "precision", "class_axis", "score_fn", "scores_from", "labels_from")


def _config_file(args: Namespace) -> str:
    file = find_config(args.config) if args.config else str(config_beside(args.file))
    if not os.path.isfile(file):
        raise FileNotFoundError(
            f"There is no config at {file}. Give the one that trained {args.file} with --config."
        )
    return file


class ImageRun:
    """A run of `np-lightning fit`."""

    model, has_labels = ImageClassifier, True

    def __init__(self, args: Namespace) -> None:
        if args.protected:
            raise CalibrationError(
                "The protected classes of a checkpoint were fixed in training. Leave --protected out.",
                code="conflicting-settings",
            )
        if any(option.startswith("--model.bit_depth") for option in args.config_options):
            raise CalibrationError(
                "A checkpoint's bit depth was fixed in training. Give --model.bit_depth to fit.",
                code="conflicting-settings",
            )
        self.checkpoint = checkpoint = read_checkpoint(args.file)
        self.earlier = earlier_calibrations(checkpoint)
        cli = ImageDataCLI(["--config", _config_file(args), *args.config_options])
        self.settings = {
            key: value for key, value in vars(cli.config["calibration"]).items() if key not in _NOT_SETTINGS
        }
        self.data = data = cli.datamodule
        data.image_size = checkpoint.get("hyper_parameters", {}).get("image_size")
        data.bit_depth = checkpoint.get("hyper_parameters", {}).get("bit_depth")
        if args.command == "audit" and getattr(data, "each_class", False) and len(data.protected) > 1:
            raise CalibrationError(
                "An audit cannot serve a bound on each class as it is labelled. For one on the protected "
                "classes pooled, add --data.each_class false, here and to calibrate.",
                code="bad-subgroups",
            )
        if type(data).__qualname__ not in checkpoint:
            raise CalibrationError(
                f"{args.file} was not trained on a {type(data).__name__}. Give the config that trained it.",
                code="bad-config",
            )
        data.prepare_data()
        data.setup("fit")
        data.load_state_dict(checkpoint[type(data).__qualname__])
        self.labels = data.labels[data.split.held_out]
        if key_columns(args) or args.ignore:
            raise CalibrationError(
                "An image checkpoint's groups and classes come from its config, as with --data.group_column.",
                code="conflicting-settings",
            )
        self.typed = data_settings(args, self.classes())

    def classes(self) -> dict[Label, int]:
        """The label of each name that a user may type: a class's, or a decision's."""
        return {
            label_key(name): label for label, name in enumerate(self.data.decision_names)
        } | self.data.class_codes

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        return choose_audit(self.labels, budget, rule, seed)

    def problem(self, settings: ResolvedSettings) -> Problem:
        """Score the held-out images, to plan an audit with the audit command's settings."""
        loader = self.data.calibration_dataloader()
        model = restore_module(self.model, self.checkpoint, {})
        # The flags name a new audit's goal, and do not choose among the checkpoint's calibrations.
        of_run = with_offers_of_run(resolve_typed(), self)
        settings = settings.replacing(**self.typed)
        settings = settings.with_offer(CONFIG, {name: of_run[name] for name in _LENT_TO_PLANS})
        settings = allow_for_split(loader, settings)
        scores, _ = scores_and_labels(model, loader, default_device())
        split = OwnSplit(self.data.split.sampling_rates, self.data.split.method)
        return pose(scores, self.labels, settings, Origin(from_model=True, split=split))

    def audit(self, files: FilesByHead, may_be_unsettled: bool = False) -> Any:
        if set(files) != {None} or files[None].stamp.heads != [None]:
            raise CalibrationError(
                "An image checkpoint has no heads. Give the files of its own audit, each after an --audit.",
                code="unknown-head",
            )
        items = AuditedItems(len(self.labels), self.identify, self.classes())
        return files[None].audit(items, may_be_unsettled)

    def labels_at(self, positions: Sequence[int]) -> dict[int, Label]:
        return {at: int(self.labels[at]) for at in positions}

    def second_look(self, audit: Any) -> SecondLookPlan:
        return plan_second_look(audit, self.labels)

    def classes_to_offer(self, names: Mapping[Label, str]) -> tuple[dict[str, Label], tuple[Label, ...]]:
        codes = self.data.class_codes
        return {name: codes[own] for name, own in named_classes(sorted(codes, key=str), (), names).items()}, (
            0,
        )

    def page_items(self, positions: Sequence[int], args: Namespace) -> tuple[Iterator[Any], None]:
        return map(self.data.picture, self._to_show(positions, args)), None

    def _to_show(self, positions: Sequence[int], args: Namespace) -> list[int]:
        if args.columns is not None or args.root:
            raise CalibrationError(
                "--columns and --root are for a table. To hide the images' names, write a page.",
                code="conflicting-settings",
            )
        warn(self.data.notes)  # such as that the pictures will be black
        return self.data.split.held_out[list(positions)].tolist()

    def identify(self, position: int) -> str:
        return f"{position} {self.data.names[self.data.split.held_out[position]]}"

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        items = self._to_show(positions, args)
        paths = [self.data.names[item] for item in items]
        if args.copies:
            paths = self._copy_images(items, Path(args.copies))
        elif len({Path(path).parent for path in paths}) > 1 or names_its_label(
            paths, self.labels[list(positions)]
        ):
            warn_not_blind(
                "the images' paths may name their class. Write a page, with --out FILE.html, or add "
                "--copies DIR."
            )
        return Table("", ["path"], [python_array(paths)], np.arange(len(paths)))

    def _copy_images(self, items: list[int], folder: Path) -> list[str]:
        """Written anew, since a file's type, date or metadata can give its class away too."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise CalibrationError(f"{folder} is in use. Give --copies a new folder.", code="bad-output")
        root = getattr(self.data, "root", None)
        if (
            root
            and not getattr(self.data, "table", None)
            and folder.resolve().is_relative_to(Path(root).expanduser().resolve())
        ):
            raise CalibrationError(
                f"{folder} would pass for a class of {root}. Give --copies a folder outside it.",
                code="bad-output",
            )
        folder.mkdir(parents=True, exist_ok=True)
        files = [folder / f"{number:05d}.png" for number in range(1, len(items) + 1)]
        for item, file in zip(items, files, strict=True):
            Image.fromarray(self.data.picture(item).permute(1, 2, 0).numpy()).save(file)
        return [file.as_posix() for file in files]


class OwnRun:
    """A run of the user's own LightningCLI, whose config names its model and data by `class_path`."""

    def __init__(self, args: Namespace, config: dict[str, Any]) -> None:
        if args.command == "audit" or args.audit:
            raise CalibrationError(
                "For a model of your own, audit in Python, with np_lightning.plan_audit.",
                code="conflicting-settings",
            )
        sys.path.insert(0, os.getcwd())  # where the user's script found these classes
        if type(config.get("seed_everything")) is int:  # a split that relies on it would else be drawn anew
            seed_everything(config["seed_everything"], workers=True, verbose=False)
        parser = ArgumentParser(exit_on_error=False)
        for section, base in (("model", "LightningModule"), ("data", "LightningDataModule")):
            parser.add_subclass_arguments(classes("core", base), section)
        try:
            given = parser.parse_object({section: config.get(section) for section in ("model", "data")})
            built = parser.instantiate_classes(parser.parse_args(args.config_options, namespace=given))
        except ArgumentError as error:
            raise CalibrationError(
                f"The config's model and data cannot be built: {error}", code="bad-config"
            ) from None
        self.model, self.data = built["model"], built["data"]
        self.earlier = earlier_calibrations(read_checkpoint(args.file))
        listed = (config.get("trainer") or {}).get("callbacks") or []
        ours = [
            c
            for c in (listed if isinstance(listed, list) else [listed])
            if c["class_path"].endswith("NoisyNPCalibration")
        ]
        if len(ours) > 1:
            raise CalibrationError(
                "The config has several calibration callbacks. Leave one in, or use calibrate_checkpoint.",
                code="bad-config",
            )
        self.settings = {
            key: value
            for c in ours
            for key, value in c.get("init_args", {}).items()
            if key not in _NOT_SETTINGS
        }
        for name in SOURCES:
            if "." in str(self.settings.get(name)):  # an import path, not a method's or field's name
                self.settings[name] = pkgutil.resolve_name(self.settings[name])
        if spells_out_default(self.settings):
            del self.settings["protected"]
        self.typed = data_settings(args) | key_columns(args)
        if args.protected:
            self.typed["protected"] = list(map(typed_label, args.protected))


def open_run(args: Namespace) -> Any:
    quieten_lightning()
    if not os.path.exists(args.file):
        raise FileNotFoundError(f"There is no checkpoint file at {args.file}.")
    file = _config_file(args)
    config = read_yaml(file)
    own_model, named_data = (
        isinstance(config, dict) and "class_path" in (config.get(part) or ()) for part in ("model", "data")
    )
    if isinstance(config, dict) and "calibration" not in config and not (own_model or named_data):
        raise CalibrationError(
            f"{file} does not name the classes of its model and data. Give each as class_path and init_args, "
            "or calibrate in Python.",
            code="bad-config",
        )
    return OwnRun(args, config) if own_model else ImageRun(args)


def with_offers_of_run(flags: ResolvedSettings, run: "ImageRun | OwnRun") -> ResolvedSettings:
    """Let a run offer its config, and the request of the stored calibration that the flags would replace."""
    settings = flags.replacing(**run.typed)
    config = dict(run.settings)
    stated_flags = {name: value for name, value in flags.stated().items() if name in FLAGS}
    before = predecessors(run.earlier, config | stated_flags)
    if not before:
        return settings.with_offer(CONFIG, config)

    in_config = config.get("protected")
    if not in_config:  # LightningCLI spells its default out, which the stored class must not yield to
        config.pop("protected", None)
    stored = before[0].coding.protected
    if (
        stored
        and in_config is not None
        and "protected" not in run.typed
        and protected_labels(in_config) != stored
    ):
        winner = "config" if in_config else "checkpoint"
        warn([diagnose("config-protects-other", config=in_config, stored=stored, winner=winner)])
    settings = settings.with_offer(CONFIG, config)
    if len(before) > 1:
        return settings

    request = dict(request_of(before[0]).settings)
    if config.get("ignore") is not None:  # a label that either calls unknown is so
        request["ignore"] = (*ignored_labels(request["ignore"]), *ignored_labels(config["ignore"]))
    return settings.with_offer(REQUEST, request)


def arguments_for_checkpoint(settings: ResolvedSettings) -> dict[str, Any]:
    """Pick what `calibrate_checkpoint` takes from the settings that some source gave."""
    return {
        name: value
        for name, value in settings.stated().items()
        if name in (*SETTING_NAMES, *_ABOUT_THE_MODEL)
    }
