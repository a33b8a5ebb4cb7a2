"""A checkpoint of `np-lightning fit`, with its images, as `calibrate` and `audit` see it.

The data module codes the protected classes as the label 0, and all others as 1. A *position* is an image's
place among the held-out ones, and an *index* is its place among all the images.
"""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.cli.config import ImageDataCLI
from np_lightning.cli.output import warn_not_blind
from np_lightning.cli.run_offers import retyped_settings, settings_of_callback, with_offers_of_run
from np_lightning.cli.table_flags import data_settings, key_columns
from np_lightning.heldout.own_split import allow_for_split
from np_lightning.recheck.answer_sheet import AuditedItems
from np_lightning.recheck.blinding import names_its_label
from np_lightning.recheck.form import named_classes
from np_lightning.runtime.context import default_device
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.second_look import SecondLookPlan, plan_second_look
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.inputs.given_items import Origin
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import OwnSplit
from np_lightning.stats.problem.spelling import label_key
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import CONFIG, ResolvedSettings, resolve_typed
from np_lightning.stats.settings import RuleName
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import earlier_calibrations
from np_lightning.storage.restore import restore_module
from np_lightning.tables.table import Table
from np_lightning.tables.text import python_array
from np_lightning.vision.evaluation import scores_and_labels
from np_lightning.vision.model import ImageClassifier

_PROTECTED = (0,)
_LENT_TO_PLANS = ("alpha", "delta", "sampling_rates", "groups")


class ImageRun:
    """The `TrainedRun` of an image model, and the `AuditSource` of its held-out images.

    Attributes:
        model: The class to restore the checkpoint into.
        data: The config's data module, with the split that the checkpoint was trained on.
        labels: Those of the held-out images.
        typed_settings: The flags that name classes, with the classes' labels for their names.
        config_settings: Those of the config's calibration callback.
        retyped: The names of those that the command's options changed.
        earlier_calibrations: Those that the checkpoint holds.
    """

    model = ImageClassifier
    has_labels = True

    def __init__(self, args: Namespace, config_file: str) -> None:
        _refuse_what_training_fixed(args)
        self.checkpoint = read_checkpoint(args.file)
        self.earlier_calibrations = earlier_calibrations(self.checkpoint)
        cli = ImageDataCLI(["--config", config_file, *args.config_options])
        self.config_settings = settings_of_callback(vars(cli.config["calibration"]))
        self.retyped = retyped_settings(args.config_options)
        self.data = cli.datamodule
        if args.command == "audit":
            self._require_pooled_classes()
        self._restore_data(args.file)
        self.labels = self.data.labels[self.data.split.held_out]
        if key_columns(args) or args.ignore:
            raise CalibrationError(
                "An image checkpoint's groups and classes come from its config, as with --data.group_column.",
                code="conflicting-settings",
            )
        self.typed_settings = data_settings(args, self._labels_by_name())

    def _require_pooled_classes(self) -> None:
        if getattr(self.data, "each_class", False) and len(self.data.protected) > 1:
            raise CalibrationError(
                "An audit cannot serve a bound on each class as it is labelled. For one on the protected "
                "classes pooled, add --data.each_class false, here and to calibrate.",
                code="bad-subgroups",
            )

    def _restore_data(self, checkpoint_file: str) -> None:
        """Set the data module up as it was in training."""
        hyper_parameters = self.checkpoint.get("hyper_parameters", {})
        self.data.image_size = hyper_parameters.get("image_size")
        self.data.bit_depth = hyper_parameters.get("bit_depth")
        data_class = type(self.data)
        state_key = data_class.__qualname__  # where Lightning keeps a data module's state
        if state_key not in self.checkpoint:
            raise CalibrationError(
                f"{checkpoint_file} was not trained on a {data_class.__name__}. Give the config that trained "
                "it.",
                code="bad-config",
            )
        self.data.prepare_data()
        self.data.setup("fit")
        self.data.load_state_dict(self.checkpoint[state_key])

    def _labels_by_name(self) -> dict[Label, int]:
        """Return the label of each name that a user may type: a class's, or a decision's."""
        of_decisions = {label_key(name): label for label, name in enumerate(self.data.decision_names)}
        return of_decisions | self.data.class_codes

    def problem(self, settings: ResolvedSettings) -> Problem:
        """Score the held-out images, to plan an audit with the audit command's settings."""
        loader = self.data.calibration_dataloader()
        model = restore_module(self.model, self.checkpoint, {})
        # The flags name a new audit's goal, and do not choose among the checkpoint's calibrations.
        run_settings = with_offers_of_run(resolve_typed(), self)
        settings = settings.replacing(**self.typed_settings)
        settings = settings.with_offer(CONFIG, {name: run_settings[name] for name in _LENT_TO_PLANS})
        settings = allow_for_split(loader, settings)
        scores, _ = scores_and_labels(model, loader, default_device())
        split = OwnSplit(self.data.split.sampling_rates, self.data.split.method)
        return pose(scores, self.labels, settings, Origin(from_model=True, split=split))

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        """Draw the positions to re-check, for a rule that takes no plan."""
        return choose_audit(self.labels, budget, rule, seed)

    def labels_at(self, positions: Sequence[int]) -> dict[int, Label]:
        """Return the given labels, by position."""
        return {position: int(self.labels[position]) for position in positions}

    def audit(self, files: FilesByHead, may_be_unsettled: bool = False) -> Any:
        """Read a re-checker's answers, in the form that `calibrate` takes as its `audit`."""
        if set(files) != {None} or files[None].stamp.heads != [None]:
            raise CalibrationError(
                "An image checkpoint has no heads. Give the files of its own audit, each after an --audit.",
                code="unknown-head",
            )
        items = AuditedItems(len(self.labels), self.identify, self._labels_by_name())
        return files[None].audit(items, may_be_unsettled)

    def second_look(self, audit: Any) -> SecondLookPlan:
        """Choose those answers of an audit that someone else should look at."""
        return plan_second_look(audit, self.labels)

    def classes_to_offer(self, names: Mapping[Label, str]) -> tuple[dict[str, Label], tuple[Label, ...]]:
        """Return each class's label by the name to show, and the protected labels. `names` are the user's."""
        label_of_class = self.data.class_codes
        class_by_title = named_classes(sorted(label_of_class, key=str), (), names)
        return {title: label_of_class[name] for title, name in class_by_title.items()}, _PROTECTED

    def identify(self, position: int) -> str:
        """Return a text that ties a sheet's row to its image."""
        index = self.data.split.held_out[position]
        return f"{position} {self.data.names[index]}"

    def page_items(self, positions: Sequence[int], args: Namespace) -> tuple[Iterator[Any], None]:
        """Return the pictures for a page, which have no fields to name."""
        indices = self._indices_to_show(positions, args)
        return map(self.data.picture, indices), None

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        """Return what a sheet shows of the images: their paths, or with --copies those of neutral copies."""
        indices = self._indices_to_show(positions, args)
        if args.copies:
            paths = self._copy_images(indices, Path(args.copies))
        else:
            paths = [self.data.names[index] for index in indices]
            self._warn_if_paths_tell(paths, positions)
        return Table("", ["path"], [python_array(paths)], np.arange(len(paths)))

    def _indices_to_show(self, positions: Sequence[int], args: Namespace) -> list[int]:
        """Find the images at `positions`, after any refusal or warning about showing them."""
        if args.columns is not None or args.root:
            raise CalibrationError(
                "--columns and --root are for a table. To hide the images' names, write a page.",
                code="conflicting-settings",
            )
        warn(self.data.notes)  # such as that the pictures will be black
        return self.data.split.held_out[list(positions)].tolist()

    def _warn_if_paths_tell(self, paths: list[str], positions: Sequence[int]) -> None:
        folders = {Path(path).parent for path in paths}
        if len(folders) > 1 or names_its_label(paths, self.labels[list(positions)]):
            warn_not_blind(
                "the images' paths may name their class. Write a page, with --out FILE.html, or add "
                "--copies DIR."
            )

    def _copy_images(self, indices: list[int], folder: Path) -> list[str]:
        """Copy the images into a new folder under running numbers, and return the copies' paths."""
        self._check_folder_for_copies(folder)
        folder.mkdir(parents=True, exist_ok=True)
        paths = []
        for number, index in enumerate(indices, start=1):
            file = folder / f"{number:05d}.png"
            # Written anew, since a file's type, date or metadata can give its class away too.
            channels_last = self.data.picture(index).permute(1, 2, 0)
            Image.fromarray(channels_last.numpy()).save(file)
            paths.append(file.as_posix())
        return paths

    def _check_folder_for_copies(self, folder: Path) -> None:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise CalibrationError(f"{folder} is in use. Give --copies a new folder.", code="bad-output")
        root = getattr(self.data, "root", None)
        if not root or getattr(self.data, "table", None):  # then no folder is taken for a class
            return
        if folder.resolve().is_relative_to(Path(root).expanduser().resolve()):
            raise CalibrationError(
                f"{folder} would pass for a class of {root}. Give --copies a folder outside it.",
                code="bad-output",
            )


def _refuse_what_training_fixed(args: Namespace) -> None:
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
