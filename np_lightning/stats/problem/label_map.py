"""The classes of a problem, as the user spells them, and the side of the threshold that each belongs on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.problem.spelling import is_missing, label_key, matching, spells_missing
from np_lightning.stats.records.coding import Coding, Label
from np_lightning.stats.records.record import Record


@dataclass(frozen=True)
class LabelMap:
    """One head's classes.

    Attributes:
        coding: The direction of the scores, and the decisions.
        sides: Each known class, and whether it is protected.
        ignore: The labels that mean "unknown".
        is_complete: Whether `sides` has every class. A record lists only the largest of many.
        are_names: Whether the classes are names that a data module merged into the labels 0 and 1.
    """

    coding: Coding
    sides: Mapping[Label, bool]
    ignore: tuple[Label, ...] = ()
    is_complete: bool = True
    are_names: bool = False

    @classmethod
    def of(cls, record: Record, labels: Collection[Label] = ()) -> "LabelMap":
        """That of a stored calibration, for reading the distinct `labels` of new items."""
        coding, names = record.coding, class_sides(record)
        if names and _are_names(labels, names, record):
            # If the other side is only "not" the protected one, any further name belongs to it.
            is_open = not record.class_codes and f"not {next(iter(names))}" in names
            return cls(coding, names, record.ignore, not is_open, True)
        counts = dict(record.classes)
        classes = (*coding.protected, *counts, *range(coding.columns or 0))
        classes = classes if coding.grouped else coding.decisions
        is_complete = bool(record.n1) and (
            not coding.grouped or sum(counts.values()) == record.n0 + record.n1
        )
        return cls(coding, {own: own in coding.protected for own in classes}, record.ignore, is_complete)

    @property
    def protected(self) -> tuple[Label, ...]:
        return tuple(label for label, is_protected in self.sides.items() if is_protected)

    def find(self, label: Any) -> Label | None:
        """The class that a label names; None if there is none, or if it could be on either side."""
        found = matching(label, self.sides)
        return found[0] if len({self.sides[own] for own in found}) == 1 else None

    def is_ignored(self, label: Any) -> bool:
        return is_missing(label) or bool(ignored_among([label], self.ignore, self.sides))

    def including(self, labels: Collection[Label]) -> "LabelMap":
        """With the `labels` as classes in their own spelling. One that names no class is not protected."""
        found = {label: self.find(label) for label in labels}
        sides = {label: own is not None and self.sides[own] for label, own in found.items()}
        return replace(
            self, sides=sides | {own: side for own, side in self.sides.items() if own not in found.values()}
        )

    def is_protected(self, labels: NDArray) -> NDArray[np.bool_]:
        return is_among(
            labels, [own for own in self.protected if isinstance(own, str) == (labels.dtype.kind == "U")]
        )


def class_sides(record: Record) -> dict[Label, bool]:
    """For a model that knows its classes as 0 and 1: their names, and whether each is protected."""
    if record.class_names is None or isinstance(record.coding.protected[0], str):
        return {}
    own, other = map(label_key, record.class_names)
    merged = {name: code in record.coding.protected for name, code in record.class_codes}
    return {own: True, other: False} | dict.fromkeys(record.merged_classes, True) | merged


def _are_names(labels: Collection[Label], names: Collection[Label], record: Record) -> bool:
    """The numbers 0 and 1 are the model's own labels, whatever its classes are called. Text may be names."""
    codes = set(record.coding.decisions)
    if any(isinstance(label, str) for label in labels):
        return not set(map(label_key, labels)) <= codes or bool(codes & set(names))
    return bool(record.class_codes) and not set(labels) <= codes


def ignored_among(
    labels: Collection[Label], ignore: Collection[Label], classes: Collection[Label]
) -> set[Label]:
    """One of the known `classes` is ignored only under its very spelling."""
    return {own for code in ignore for own in matching(code, labels) if own == code or own not in classes}


def ignores_missing(ignore: Collection[Label]) -> bool:
    """Any one spelling of a missing value stands for them all, since a blank is hard to type."""
    return any(map(spells_missing, ignore))


def distinct(labels: NDArray) -> list[Label]:
    """The sorted classes; two-class labels are answered without a sort."""
    if len(labels) and labels.dtype.kind in "biu":
        low, high = labels.min().item(), labels.max().item()
        if high - low <= 1:
            return sorted({low, high})
    return np.unique(labels).tolist()


def is_among(labels: NDArray, chosen: Sequence[Label]) -> NDArray[np.bool_]:
    return labels == chosen[0] if len(chosen) == 1 else np.isin(labels, chosen)
