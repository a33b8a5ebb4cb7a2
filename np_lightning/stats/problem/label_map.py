"""The classes of a problem, as the user spells them, and the side of the threshold that each belongs on.

A label is a value as someone typed it, and a class is one that the problem knows. A label names the class
that equals it, or else those that differ from it in spelling alone, as 1 does from "1.0" and "cat" from
"Cat ". A class's side is True if it is protected, which means that its misses are bounded.
"""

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
        """Rebuild a stored calibration's map, for reading new items.

        Their distinct `labels` show whether they go by the model's own labels, or by its classes' names.
        """
        coding = record.coding
        side_by_name = class_sides(record)
        if side_by_name and _are_names(labels, side_by_name, record):
            # If the other side is only "not" the protected one, any further name belongs to it.
            protected_name = next(iter(side_by_name))
            is_open = not record.class_codes and f"not {protected_name}" in side_by_name
            return cls(coding, side_by_name, record.ignore, is_complete=not is_open, are_names=True)
        sides = {label: label in coding.protected for label in _stored_classes(record)}
        return cls(coding, sides, record.ignore, is_complete=_lists_every_class(record))

    @property
    def protected(self) -> tuple[Label, ...]:
        """The protected classes."""
        return tuple(label for label, is_protected in self.sides.items() if is_protected)

    def find(self, label: Any) -> Label | None:
        """Find the class that a label names. Return None if there is none, or it could be on either side."""
        matches = matching(label, self.sides)
        matched_sides = {self.sides[match] for match in matches}
        if len(matched_sides) != 1:
            return None
        return matches[0]

    def is_ignored(self, label: Any) -> bool:
        """Tell whether a label is missing, or means "unknown"."""
        if is_missing(label):
            return True
        return bool(ignored_among([label], self.ignore, self.sides))

    def including(self, labels: Collection[Label]) -> "LabelMap":
        """Return a map that has the `labels` as classes, in their own spelling.

        Each takes the place of the class that it names. One that names no class is not protected.
        """
        sides = {}
        replaced_classes = set()
        for label in labels:
            named_class = self.find(label)
            if named_class is None:
                sides[label] = False
            else:
                sides[label] = self.sides[named_class]
                replaced_classes.add(named_class)
        kept_sides = {label: side for label, side in self.sides.items() if label not in replaced_classes}
        return replace(self, sides=sides | kept_sides)

    def is_protected(self, labels: NDArray) -> NDArray[np.bool_]:
        """Tell which items are protected, from labels that are spelled as the classes are."""
        are_text = labels.dtype.kind == "U"
        # NumPy would turn a mix of numbers and text into text.
        comparable = [label for label in self.protected if isinstance(label, str) == are_text]
        return is_among(labels, comparable)


def _stored_classes(record: Record) -> tuple[Label, ...]:
    """List the classes that a record knows of. Some may be listed twice."""
    coding = record.coding
    if not coding.grouped:  # there are two classes, and each is its own decision
        return coding.decisions
    counted_classes = [label for label, _ in record.classes]
    logit_positions = range(coding.columns or 0)
    return (*coding.protected, *counted_classes, *logit_positions)


def _lists_every_class(record: Record) -> bool:
    """Tell whether the calibration saw both sides, and its record lists the classes of all of its items."""
    if record.n1 == 0:
        return False
    if not record.coding.grouped:
        return True
    count_by_class = dict(record.classes)
    return sum(count_by_class.values()) == record.n0 + record.n1


def class_sides(record: Record) -> dict[Label, bool]:
    """Tell the side of each class by its name, for a model that knows its classes as 0 and 1.

    The protected side's name comes first. The result is empty for any other model.
    """
    if record.class_names is None or isinstance(record.coding.protected[0], str):
        return {}
    protected_name, other_name = record.class_names
    sides: dict[Label, bool] = {label_key(protected_name): True, label_key(other_name): False}
    for name in record.merged_classes:
        sides[name] = True
    for name, code in record.class_codes:
        sides[name] = code in record.coding.protected
    return sides


def _are_names(labels: Collection[Label], names: Collection[Label], record: Record) -> bool:
    """Tell whether new items' labels are the `names` of the model's classes, as against its own labels.

    The numbers 0 and 1 are the model's own labels, whatever its classes are called. Text may be names.
    """
    model_labels = set(record.coding.decisions)
    if any(isinstance(label, str) for label in labels):
        spell_model_labels = set(map(label_key, labels)) <= model_labels
        names_look_like_labels = not model_labels.isdisjoint(names)
        return names_look_like_labels or not spell_model_labels
    if not record.class_codes:
        return False
    return not set(labels) <= model_labels


def ignored_among(
    labels: Collection[Label], ignore: Collection[Label], classes: Collection[Label]
) -> set[Label]:
    """Find the `labels` that `ignore` names.

    One of the known `classes` is ignored only under its very spelling.
    """
    ignored = set()
    for entry in ignore:
        for label in matching(entry, labels):
            if label == entry or label not in classes:
                ignored.add(label)
    return ignored


def ignores_missing(ignore: Collection[Label]) -> bool:
    """Tell whether missing labels are ignored.

    Any one spelling of a missing value stands for them all, since a blank is hard to type.
    """
    return any(map(spells_missing, ignore))


def distinct(labels: NDArray) -> list[Label]:
    """List the classes that occur, sorted."""
    if len(labels) > 0 and labels.dtype.kind in "biu":
        lowest = labels.min().item()
        highest = labels.max().item()
        if highest - lowest <= 1:  # no class lies between them, so the labels need no sort
            return sorted({lowest, highest})
    return np.unique(labels).tolist()


def is_among(labels: NDArray, chosen: Sequence[Label]) -> NDArray[np.bool_]:
    """Tell which items have one of the `chosen` labels."""
    if len(chosen) == 1:  # the usual case, and faster than `isin`
        return labels == chosen[0]
    return np.isin(labels, chosen)
