"""Users' own images: a folder per class, or a table of paths and labels.

Every image is read once before training, so that all the unreadable ones are named at once, and so that
*copies* (images with the same pixels) can be kept on one side of the split. An image's *original* is the
first of its copies.
"""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.progress import progress
from np_lightning.stats.diagnostics.labels import missing_codes, near_spellings
from np_lightning.stats.maths.binomial import at_least
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import rates_of_split
from np_lightning.stats.problem.spelling import label_key
from np_lightning.stats.sampling.copies import content_key, originals_of
from np_lightning.stats.sampling.split import Split
from np_lightning.stats.sampling.split_copies import (
    Splitter,
    apart_from_training,
    copies_matter,
    found_copies,
    one_of_each,
)
from np_lightning.stats.settings import SplitMethod
from np_lightning.vision.images import BitDepth, UnreadableImage, load_image, read_image, unreadable_error
from np_lightning.vision.listing import Listing, list_folder, list_table
from np_lightning.vision.splits import SplitImages

_CLASSES_SHOWN = 50
# A val folder counts as richer in protected images if chance cannot explain it, and the difference is large.
_RICHER_P_VALUE = 1e-3
_RICHER_RATIO = 1.25
_MIN_DISTINCT_SHARE = 0.98  # of a val folder; below it, the copies get a warning


def decode_all(
    paths: Sequence[Path],
    size: int,
    keep: bool,
    depth: BitDepth | None = None,
    keys: list[int | None] | None = None,
) -> NDArray[np.uint8]:
    """Read every image as a square of side `size`, and name all that fail.

    Args:
        keep: Whether to return the images. Without it, the result is empty.
        keys: A list to which each image's content key is added. Copies have the same key.
    """
    n_kept = len(paths) if keep else 0
    images = np.empty((n_kept, 3, size, size), dtype=np.uint8)
    problems = []
    for index, path in enumerate(progress(paths, "Reading", "images")):
        try:
            image = load_image(path, size, depth).numpy()
        except UnreadableImage as error:
            problems.append(error.message)
            continue
        if keys is not None:
            keys.append(content_key(image))
        if keep:
            images[index] = image
    if problems:
        raise unreadable_error(problems)
    return images


@dataclass(frozen=True)
class _OnDisk:
    """Images that do not fit in memory, and are read each time that they are asked for."""

    paths: Sequence[Path]
    size: int
    depth: BitDepth

    def __getitem__(self, index: int) -> Tensor:
        return load_image(self.paths[index], self.size, self.depth)


def _shares_in_validation(labels: NDArray[np.int64], is_validation: NDArray[np.bool_]) -> tuple[float, float]:
    """Find the shares of the protected images, and of the others, that are in the val folder.

    They differ only if val is clearly richer in protected images, as after balancing. That hides some of the
    protected ones among the others. A richer train says nothing against val.
    """
    protected_in_val = is_validation[labels == 0]
    others_in_val = is_validation[labels == 1]
    overall_share = float(is_validation.mean())
    if not len(protected_in_val) or not others_in_val.any():
        return overall_share, overall_share
    protected_share = float(protected_in_val.mean())
    other_share = float(others_in_val.mean())
    p_value = at_least(protected_in_val.sum(), len(protected_in_val), overall_share)
    if p_value < _RICHER_P_VALUE and protected_share > _RICHER_RATIO * other_share:
        return protected_share, other_share
    return overall_share, overall_share


def _require_distinct_files(paths: Sequence[Path]) -> None:
    counts = Counter(os.path.realpath(path) for path in paths)
    repeated = [path for path, count in counts.items() if count > 1]
    if repeated:
        raise CalibrationError(
            f"{len(repeated)} images are listed more than once, such as {repeated[0]}. List each once.",
            code="bad-image-list",
        )


def _as_list(classes: str | int | list[str | int]) -> list[str | int]:
    return classes if isinstance(classes, list | tuple) else [classes]


class ImageFolderDataModule(SplitImages):
    """Images with class names, split for training and calibration. Protected classes get label 0.

    Args:
        root: A folder with a subfolder per class, or with train, val and test folders of that kind; with
            `table`, the folder that its paths start from.
        protected: The name, or names, of the classes that must not be missed.
        table: A table with a row per image.
        path_column: The table's column of paths.
        label_column: The table's column of class names.
        group_column: The table's column of keys, such as patients, whose images stay on one side.
        decision_names: What to call the two decisions. By default they are made from the class names.
        held_out: The shares of protected images, and of the others, that are kept for calibration.
        batch_size: For training and scoring.
        num_workers: Processes that read images, when they are streamed.
        cache_megabytes: Resized images are kept in memory up to this size, and streamed from disk beyond it.
        seed: Drives the split. By default that of `seed_everything`, or 0.
        subgroup_column: The table's column of keys, such as sites, in each of which the promise must hold.
        each_class: Bound the misses of each protected class, not of all of them pooled.
        ignore: Classes that mean "unknown", such as -1. Their images are left out.
        split_method: As in `split_indices`, but by default groups go by coin. "chronological" goes by
            the rows of the `table`. A val folder takes the place of any split.
    """

    held_out: tuple[float, float]

    def __init__(
        self,
        protected: str | int | list[str | int],
        root: str | None = None,
        table: str | None = None,
        path_column: str = "path",
        label_column: str = "label",
        group_column: str | None = None,
        decision_names: tuple[str, str] | None = None,
        held_out: tuple[float, float] = (0.3, 0.3),
        batch_size: int = 64,
        num_workers: int = 0,
        cache_megabytes: int = 1000,
        seed: int | None = None,
        subgroup_column: str | None = None,
        each_class: bool = False,
        ignore: str | int | list[str | int] | None = None,
        split_method: SplitMethod | None = None,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        if root is None and table is None:
            raise CalibrationError(
                "Give the images with --data.root FOLDER or --data.table FILE.", code="bad-setting"
            )
        if subgroup_column and (table is None or each_class):
            raise CalibrationError(
                "--data.subgroup_column needs --data.table, and cannot go with --data.each_class.",
                code="conflicting-settings",
            )
        if split_method == "chronological" and table is None:
            raise CalibrationError(
                "Folders have no order of time. List the images in that order in --data.table FILE.",
                code="conflicting-settings",
            )
        self.root = root
        self.table = table
        self.given_names = decision_names
        self.protected = _as_list(protected)
        self.columns = [path_column, label_column]
        if group_column:
            self.columns.append(group_column)
        self.held_out = held_out
        self.cache_megabytes = cache_megabytes
        self.subgroup_column = subgroup_column
        self.each_class = each_class
        self.split_method = split_method
        self.ignore = [] if ignore is None else _as_list(ignore)

    def setup(self, stage: str) -> None:
        """List the images, read them all, and split them. Only the first call does anything."""
        if self.dataset is not None:
            return
        size: int = self.image_size or self.trainer.lightning_module.image_size  # type: ignore[union-attr,assignment]
        listing = self._list_images()
        paths = [listing.base / name for name in listing.names]
        _require_distinct_files(paths)
        labels = self._binary_labels(listing.classes)

        depth = BitDepth(self._stated_bit_depth())
        fits_in_memory = len(paths) * 3 * size**2 <= self.cache_megabytes * 10**6
        content_keys: list[int | None] = []
        decoded = decode_all(paths, size, keep=fits_in_memory, depth=depth, keys=content_keys)
        images = decoded if fits_in_memory else _OnDisk(paths, size, depth)
        self._paths = paths
        self._depth = depth
        self._originals = originals_of(content_keys)

        self.groups = listing.groups
        self.subgroups = listing.subgroups
        if self.each_class and len(self.protected) > 1:
            self.subgroups = [str(label_key(name)) for name in listing.classes]
        if listing.is_validation is None:
            split, has_copies = self._draw_split(labels, listing.names)
        else:
            split, has_copies = self._split_by_folder(labels, np.array(listing.is_validation))

        copy_notes = list(found_copies(self._originals, labels, listing.names)) if has_copies else []
        self.notes = [*copy_notes, *listing.diagnostics, *depth.diagnostics(), *self._check_classes(listing)]
        self.adopt(images, labels, listing.names, split)

    def picture(self, index: int) -> Tensor:
        """Read an image at its full size, for a person to see."""
        return read_image(self._paths[index], self._depth)

    def _list_images(self) -> Listing:
        if self.table:
            listing = list_table(self.table, self.root, self.columns, self.subgroup_column, self.ignore)
        else:
            listing = list_folder(str(self.root))
        return listing.without(self.ignore)

    def _stated_bit_depth(self) -> int | None:
        """Ask the model, or go by this module's own `bit_depth` if there is no Trainer."""
        if self.trainer:
            return getattr(self.trainer.lightning_module, "bit_depth", None)
        return self.bit_depth

    def _binary_labels(self, classes: list[str]) -> NDArray[np.int64]:
        """Label each image 0 if its class is protected, or else 1. Set `decision_names` and `class_codes`."""
        # Spellings of one class, such as "Cat" and "cat", share a key. The first of them names the class.
        key_by_name = {name: label_key(name) for name in dict.fromkeys(classes)}
        name_by_key = {key: name for name, key in reversed(key_by_name.items())}
        listed = ", ".join(sorted(name_by_key.values())[:_CLASSES_SHOWN])

        absent = [name for name in self.protected if label_key(name) not in name_by_key]
        if absent:
            raise CalibrationError(
                f"No image has the protected class {absent[0]!r}. The classes are: {listed}.",
                code="protected-class-missing",
            )
        protected_keys = [label_key(name) for name in self.protected]
        other_names = [name for key, name in name_by_key.items() if key not in protected_keys]
        if not other_names:
            raise CalibrationError(
                f"Every image is of a protected class ({listed}). Add images of another class.",
                code="other-class-missing",
            )

        protected_name = " or ".join(name_by_key[key] for key in protected_keys)
        other_name = other_names[0] if len(other_names) == 1 else f"not {protected_name}"
        self.decision_names = self.given_names or (protected_name, other_name)
        self.class_codes = {key: 0 if key in protected_keys else 1 for key in name_by_key}
        return np.array([self.class_codes[key_by_name[name]] for name in classes], dtype=np.int64)

    def _draw_split(self, labels: NDArray[np.int64], names: list[str]) -> tuple[Split, bool]:
        """Split the images by `split_method`, and tell whether there are enough copies to warn of."""
        has_copies = copies_matter(self._originals, labels, self.subgroups)
        self.splitter = Splitter(
            labels=labels,
            originals=self._originals,
            has_copies=has_copies,
            protected=0,
            held_out=self.held_out,
            groups=self.groups,
            seed=self.seed,
            method=self.split_method,
            names=names,
        )
        return self.splitter.split(), has_copies

    def _split_by_folder(
        self, labels: NDArray[np.int64], is_validation: NDArray[np.bool_]
    ) -> tuple[Split, bool]:
        """Hold out the val folder without its copies, and tell whether they were enough to warn of."""
        is_protected = labels == 0
        by_folder = Split(np.flatnonzero(~is_validation), np.flatnonzero(is_validation))
        split = apart_from_training(by_folder, self._originals, is_protected)
        # Copies would make a balanced val look natural, or the reverse.
        distinct_in_train = one_of_each(split.train, self._originals, is_protected)
        distinct = np.append(distinct_in_train, split.held_out)
        self.held_out = _shares_in_validation(labels[distinct], is_validation[distinct])
        split.shares = self.held_out
        split.method = None
        protected_share, other_share = self.held_out
        if protected_share > other_share:
            split.sampling_rates = rates_of_split((0, 1), self.held_out, "stratified")
            split.method = "stratified"
        has_copies = len(split.held_out) < _MIN_DISTINCT_SHARE * len(by_folder.held_out)
        return split, has_copies

    def _check_classes(self, listing: Listing) -> Iterator[Diagnostic]:
        """Warn of class names that look mistyped or like missing values, and of an unused group column."""
        counts = Counter(label_key(name) for name in listing.classes)
        yield from near_spellings(counts)
        protected_keys = {label_key(name) for name in self.protected}
        for name in missing_codes(counts, protected_keys):
            yield diagnose("class-like-missing", name=name, count=counts[name])
        has_group_column = len(self.columns) > 2
        if has_group_column and not self.table:
            yield diagnose("group-column-unused")
