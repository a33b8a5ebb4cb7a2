"""Users' own images: a folder per class, or a table of paths and labels."""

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


def decode_all(
    paths: Sequence[Path],
    size: int,
    keep: bool,
    depth: BitDepth | None = None,
    keys: list[int | None] | None = None,
) -> NDArray[np.uint8]:
    """Read every image, naming all that fail.

    Without `keep`, the result is empty. `keys` gains their contents'.
    """
    images = np.empty((len(paths) if keep else 0, 3, size, size), dtype=np.uint8)
    problems = []
    for index, path in enumerate(progress(paths, "Reading", "images")):
        try:
            image = load_image(path, size, depth)
        except UnreadableImage as error:
            problems.append(str(error))
            continue
        if keys is not None:
            keys.append(content_key(image.numpy()))
        if keep:
            images[index] = image.numpy()
    if problems:
        raise unreadable_error(problems)
    return images


@dataclass(frozen=True)
class _OnDisk:
    paths: Sequence[Path]
    size: int
    depth: BitDepth

    def __getitem__(self, index: int) -> Tensor:
        return load_image(self.paths[index], self.size, self.depth)


def _shares_in_validation(labels: NDArray[np.int64], is_validation: NDArray[np.bool_]) -> tuple[float, float]:
    """Of each label. They differ only if val is clearly richer in protected images, as after balancing.

    That hides some of the protected ones among the others. A richer train says nothing against val.
    """
    own, other = (is_validation[labels == label] for label in (0, 1))
    overall = float(is_validation.mean())
    if not (len(own) and len(other)):
        return overall, overall
    is_richer = at_least(own.sum(), len(own), overall) < 1e-3 and own.mean() > 1.25 * other.mean() > 0
    return (float(own.mean()), float(other.mean())) if is_richer else (overall, overall)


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
            raise ValueError("Give the images with --data.root FOLDER or --data.table FILE.")
        self.root, self.table, self.given_names = root, table, decision_names
        self.protected = protected if isinstance(protected, list | tuple) else [protected]
        self.columns = [path_column, label_column, *([group_column] if group_column else [])]
        self.held_out, self.cache_megabytes = held_out, cache_megabytes
        if subgroup_column and (table is None or each_class):
            raise ValueError(
                "--data.subgroup_column needs --data.table, and cannot go with --data.each_class."
            )
        if split_method == "chronological" and table is None:
            raise ValueError(
                "Folders have no order of time. List the images in that order in --data.table FILE."
            )
        self.subgroup_column, self.each_class, self.split_method = subgroup_column, each_class, split_method
        self.ignore = [] if ignore is None else ignore if isinstance(ignore, list | tuple) else [ignore]

    def setup(self, stage: str) -> None:
        if self.dataset is not None:
            return
        size: int = self.image_size or self.trainer.lightning_module.image_size  # type: ignore[union-attr,assignment]
        if self.table:
            listing = list_table(self.table, self.root, self.columns, self.subgroup_column, self.ignore)
        else:
            listing = list_folder(str(self.root))
        listing = listing.without(self.ignore)
        paths = [listing.base / name for name in listing.names]
        repeated = [path for path, count in Counter(map(os.path.realpath, paths)).items() if count > 1]
        if repeated:
            raise ValueError(
                f"{len(repeated)} images are listed more than once, such as {repeated[0]}. List each once."
            )
        labels = self._binary_labels(listing.classes)
        depth = BitDepth(
            getattr(self.trainer.lightning_module, "bit_depth", None) if self.trainer else self.bit_depth
        )
        fits, keys = len(paths) * 3 * size**2 <= self.cache_megabytes * 10**6, list[int | None]()
        images = decode_all(paths, size, fits, depth, keys)
        self.groups, self._paths, self._depth = listing.groups, paths, depth
        self._originals = originals_of(keys)
        self.subgroups = (
            [str(label_key(name)) for name in listing.classes]
            if self.each_class and len(self.protected) > 1
            else listing.subgroups
        )
        split, notes = self._split(labels, listing)
        self.notes = [*notes, *listing.diagnostics, *depth.diagnostics(), *self._check_classes(listing)]
        self.adopt(images if fits else _OnDisk(paths, size, depth), labels, listing.names, split)

    def _check_classes(self, listing: Listing) -> Iterator[Diagnostic]:
        counts = Counter(map(label_key, listing.classes))
        yield from near_spellings(counts)
        for name in missing_codes(counts, set(map(label_key, self.protected))):
            yield diagnose("class-like-missing", name=name, count=counts[name])
        if len(self.columns) > 2 and not self.table:
            yield diagnose("group-column-unused")

    def _split(self, labels: NDArray[np.int64], listing: Listing) -> tuple[Split, list[Diagnostic]]:
        if listing.is_validation is None:
            has_copies = copies_matter(self._originals, labels, self.subgroups)
            self.splitter = Splitter(
                labels,
                self._originals,
                has_copies,
                0,
                self.held_out,
                self.groups,
                self.seed,
                self.split_method,
                listing.names,
            )
            split = self.splitter.split()
        else:
            is_validation = np.array(listing.is_validation)
            given = Split(np.flatnonzero(~is_validation), np.flatnonzero(is_validation))
            split = apart_from_training(given, self._originals, labels == 0)
            # Copies would make a balanced val look natural, or the reverse.
            trained = one_of_each(split.train, self._originals, labels == 0)
            distinct = np.append(trained, split.held_out)
            self.held_out = _shares_in_validation(labels[distinct], is_validation[distinct])
            split.shares, split.method = self.held_out, None
            if self.held_out[0] > self.held_out[1]:
                split.sampling_rates, split.method = (
                    rates_of_split((0, 1), self.held_out, "stratified"),
                    "stratified",
                )
            has_copies = len(split.held_out) < 0.98 * len(given.held_out)
        return split, list(found_copies(self._originals, labels, listing.names)) if has_copies else []

    def picture(self, index: int) -> Tensor:
        return read_image(self._paths[index], self._depth)

    def _binary_labels(self, classes: list[str]) -> NDArray[np.int64]:
        keys = {name: label_key(name) for name in dict.fromkeys(classes)}
        spelled = {key: name for name, key in reversed(keys.items())}
        wanted = [label_key(name) for name in self.protected]
        known = ", ".join(sorted(spelled.values())[:50])
        for name, key in zip(self.protected, wanted, strict=True):
            if key not in spelled:
                raise ValueError(f"No image has the protected class {name!r}. The classes are: {known}.")
        others = [name for key, name in spelled.items() if key not in wanted]
        if not others:
            raise ValueError(f"Every image is of a protected class ({known}). Add images of another class.")
        own = " or ".join(spelled[key] for key in wanted)
        self.decision_names = self.given_names or (own, others[0] if len(others) == 1 else f"not {own}")
        self.class_codes = {key: int(key not in wanted) for key in spelled}
        return np.array([self.class_codes[keys[name]] for name in classes], dtype=np.int64)
