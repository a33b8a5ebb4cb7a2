"""Which images there are, and of what class: from a folder per class, or from a table."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.problem.spelling import label_key, spells_missing
from np_lightning.vision.image_files import PassedOver, find_images

_TRAINING, _VALIDATION, _TEST = {"train", "training"}, {"val", "valid", "validation"}, {"test", "testing"}
_PER_IMAGE = ("names", "classes", "groups", "subgroups", "is_validation")
_LOG = logging.getLogger("np_lightning")


@dataclass(frozen=True)
class Listing:
    """An entry per image, whose name is its path below `base`. `is_validation` is a split that was given."""

    base: Path
    names: list[str]
    classes: list[str]
    groups: list[str] | None = None
    subgroups: list[str] | None = None
    is_validation: list[bool] | None = None
    diagnostics: Sequence[Diagnostic] = ()

    def without(self, classes: Sequence[str | int]) -> "Listing":
        ignored = set(map(label_key, classes))
        found = list(map(label_key, self.classes)) if ignored else []
        if absent := [name for name in classes if label_key(name) not in found and not spells_missing(name)]:
            _LOG.warning(
                "Note: no image has the class %s, which was to be ignored. Check its spelling.", absent
            )
        stays = [name not in ignored for name in found]
        if all(stays):
            return self
        _LOG.warning("Note: %d images of the classes %s are left out.", stays.count(False), list(classes))
        columns: dict[str, Any] = {
            name: list(compress(values, stays))
            for name, values in vars(self).items()
            if name in _PER_IMAGE and values
        }
        return replace(self, **columns)


def list_folder(root: str) -> Listing:
    base = Path(root).expanduser()
    if not base.is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give one that has a subfolder per class.")
    passed_over = PassedOver()
    found = [path.relative_to(base) for path in find_images(base, passed_over)]
    for note in passed_over.notes():
        _LOG.warning("Note: %s", note)
    loose = [path for path in found if len(path.parts) == 1]
    if loose or not found:
        detail = (
            f"{len(loose)} images, such as {loose[0]}, are in no subfolder" if loose else "it has no images"
        )
        problem = f"{root} must have a subfolder of images per class, but {detail}."
        raise ValueError(" ".join([problem, *map(str, passed_over.diagnostics())]))
    tops = {path.parts[0].casefold() for path in found}
    used = [path for path in found if path.parts[0].casefold() not in _TEST]
    is_nested = all(len(path.parts) > 2 for path in used)  # else "train" is a class, as among vehicles
    in_parts = is_nested and bool(tops & _TRAINING) and tops <= _TRAINING | _VALIDATION | _TEST
    if in_parts:
        found, held = used, "val" if tops & _VALIDATION else "a share of train"
        _LOG.warning("Note: %s is held out for calibration; test is not used.", held)
    is_validation = [in_parts and path.parts[0].casefold() in _VALIDATION for path in found]
    return Listing(
        base,
        [path.as_posix() for path in found],
        [path.parts[int(in_parts)] for path in found],
        is_validation=is_validation if any(is_validation) else None,
        diagnostics=passed_over.diagnostics(),
    )


def list_table(
    file: str,
    root: str | None,
    columns: Sequence[str],
    subgroup_column: str | None,
    ignore: Sequence[str | int],
) -> Listing:
    """`columns` are those of the paths, the classes, and any groups."""
    from np_lightning.tables.reader import read_table  # pyarrow, which a folder does not need

    table = read_table(file, columns, as_text=True)
    # Any one code for a missing value stands for them all.
    if any(map(spells_missing, ignore)) and (gaps := table.missing(columns[1])).any():
        _LOG.warning("Note: %d images without a label are left out.", gaps.sum())
        table = table.take(np.flatnonzero(~gaps))
    names, classes, *groups = map(table.text, columns)
    if not names:
        raise ValueError(f"{file} has no image with a label in the column {columns[1]!r}.")
    base = Path(root).expanduser() if root else Path(file).parent
    names = [name if (base / name).exists() else name.replace("\\", "/") for name in names]
    if not any((base / name).exists() for name in names):
        raise FileNotFoundError(
            f"None of the paths in {file}, such as {names[0]}, exists below {base}. Set --data.root."
        )
    subgroups = table.text(subgroup_column) if subgroup_column else None
    return Listing(base, names, classes, groups[0] if groups else None, subgroups)
