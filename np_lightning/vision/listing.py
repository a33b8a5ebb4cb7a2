"""Which images there are, and of what class: from a folder per class, or from a table.

The class folders may lie inside *split folders*, as in `train/cat/1.png` and `val/cat/2.png`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import label_key, spells_missing
from np_lightning.vision.image_files import PassedOver, find_images

_TRAINING_FOLDERS = {"train", "training"}
_VALIDATION_FOLDERS = {"val", "valid", "validation"}
_TEST_FOLDERS = {"test", "testing"}
_SPLIT_FOLDERS = _TRAINING_FOLDERS | _VALIDATION_FOLDERS | _TEST_FOLDERS
_PER_IMAGE_FIELDS = ("names", "classes", "groups", "subgroups", "is_validation")
_LOG = logging.getLogger("np_lightning")


@dataclass(frozen=True)
class Listing:
    """The images of a data set. Each list has an entry per image.

    Attributes:
        names: The images' paths below `base`.
        is_validation: Whether each is in the val folder; None if there is no such folder.
        diagnostics: Warnings about the files that were passed over.
    """

    base: Path
    names: list[str]
    classes: list[str]
    groups: list[str] | None = None
    subgroups: list[str] | None = None
    is_validation: list[bool] | None = None
    diagnostics: Sequence[Diagnostic] = ()

    def without(self, classes: Sequence[str | int]) -> "Listing":
        """Leave out the images of these classes, and log how many they are."""
        if not classes:
            return self
        image_keys = [label_key(name) for name in self.classes]
        absent = [name for name in classes if label_key(name) not in image_keys and not spells_missing(name)]
        if absent:
            _LOG.warning(
                "Note: no image has the class %s, which was to be ignored. Check its spelling.", absent
            )
        ignored_keys = {label_key(name) for name in classes}
        is_kept = [key not in ignored_keys for key in image_keys]
        if all(is_kept):
            return self
        _LOG.warning("Note: %d images of the classes %s are left out.", is_kept.count(False), list(classes))
        shortened: dict[str, Any] = {}
        for field in _PER_IMAGE_FIELDS:
            values = getattr(self, field)
            if values:
                shortened[field] = list(compress(values, is_kept))
        return replace(self, **shortened)


def list_folder(root: str) -> Listing:
    """List the images below `root`, whose classes are the names of their folders."""
    base = Path(root).expanduser()
    if not base.is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give one that has a subfolder per class.")
    passed_over = PassedOver()
    paths = [path.relative_to(base) for path in find_images(base, passed_over)]
    for note in passed_over.notes():
        _LOG.warning("Note: %s", note)
    diagnostics = passed_over.diagnostics()
    _require_class_folders(root, paths, diagnostics)

    class_level = 0  # which part of a path names the class
    is_validation = None
    if _has_split_folders(paths):
        class_level = 1
        paths = [path for path in paths if _top_folder(path) not in _TEST_FOLDERS]
        is_in_val_folder = [_top_folder(path) in _VALIDATION_FOLDERS for path in paths]
        if any(is_in_val_folder):
            is_validation = is_in_val_folder
        held_out = "val" if is_validation else "a share of train"
        _LOG.warning("Note: %s is held out for calibration; test is not used.", held_out)
    names = [path.as_posix() for path in paths]
    classes = [path.parts[class_level] for path in paths]
    return Listing(base, names, classes, is_validation=is_validation, diagnostics=diagnostics)


def _require_class_folders(root: str, paths: Sequence[Path], diagnostics: Sequence[Diagnostic]) -> None:
    """Refuse a folder without images, or with some in no subfolder. The `diagnostics` may tell why."""
    loose = [path for path in paths if len(path.parts) == 1]
    if paths and not loose:
        return
    detail = f"{len(loose)} images, such as {loose[0]}, are in no subfolder" if loose else "it has no images"
    problem = f"{root} must have a subfolder of images per class, but {detail}."
    raise CalibrationError(" ".join([problem, *map(str, diagnostics)]), code="bad-image-list")


def _top_folder(path: Path) -> str:
    return path.parts[0].casefold()


def _has_split_folders(paths: Sequence[Path]) -> bool:
    """Tell whether the top folders are train, and perhaps val and test, with class folders inside them."""
    top_folders = {_top_folder(path) for path in paths}
    if top_folders.isdisjoint(_TRAINING_FOLDERS) or not top_folders.issubset(_SPLIT_FOLDERS):
        return False
    # With images directly inside it, "train" is a class, as among vehicles.
    return all(len(path.parts) > 2 for path in paths if _top_folder(path) not in _TEST_FOLDERS)


def list_table(
    file: str,
    root: str | None,
    columns: Sequence[str],
    subgroup_column: str | None,
    ignore: Sequence[str | int],
) -> Listing:
    """List the images that a table names. Their paths start from `root`, or else from the table's folder.

    `columns` are those of the paths, the classes, and any groups.
    """
    from np_lightning.tables.reader import read_table  # pyarrow, which a folder does not need

    path_column, label_column, *group_columns = columns
    table = read_table(file, columns, as_text=True)
    if any(spells_missing(name) for name in ignore):  # any one code for a missing value stands for them all
        is_unlabelled = table.missing(label_column)
        if is_unlabelled.any():
            _LOG.warning("Note: %d images without a label are left out.", is_unlabelled.sum())
            table = table.take(np.flatnonzero(~is_unlabelled))
    names = table.text(path_column)
    classes = table.text(label_column)
    groups = table.text(group_columns[0]) if group_columns else None
    if not names:
        raise CalibrationError(
            f"{file} has no image with a label in the column {label_column!r}.", code="bad-image-list"
        )

    base = Path(root).expanduser() if root else Path(file).parent
    # A table that was made on Windows has backslashes.
    names = [name if (base / name).exists() else name.replace("\\", "/") for name in names]
    if not any((base / name).exists() for name in names):
        raise FileNotFoundError(
            f"None of the paths in {file}, such as {names[0]}, exists below {base}. Set --data.root."
        )
    subgroups = table.text(subgroup_column) if subgroup_column else None
    return Listing(base, names, classes, groups, subgroups)
