"""Read the user's labels, with the arguments `protected`, `higher` and `ignore`, into a `LabelMap`.

The classes are the distinct labels. The protected ones are those whose misses are bounded. A label is known
unless it is in `ignore`, the labels that mean "unknown". A `LabelMap` says which classes are protected, and
its `Coding` which way the scores point and what `predict` answers.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.diagnostics.labels import are_near, unseen_labels
from np_lightning.stats.inputs.arrays import (
    as_cells,
    as_labels,
    flatten_single_column,
    label_set,
    require_flat,
)
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg, first_few, named
from np_lightning.stats.problem.label_map import LabelMap, ignored_among, ignores_missing
from np_lightning.stats.problem.spelling import is_missing, label_key, matching
from np_lightning.stats.records.coding import Coding, Label
from np_lightning.stats.records.record import Record

MISSING = "nan"  # how `ignore` is stored for None, NaN and pandas' NA

# How many labels a refusal lists
_MOST_STRAYS_SHOWN = 5
_MOST_CLASSES_SHOWN = 12
_MOST_STORED_CLASSES_SHOWN = 20


@dataclass(frozen=True)
class LabelSettings:
    """The labels that a user named, as they were typed. A `LabelMap` matches them to the classes.

    Attributes:
        protected: Those whose misses are bounded.
        higher: The label that higher scores point to, if it was named.
        ignore: Those that mean "unknown".
        is_protected_stated: Whether anyone chose the protected class, or it is only the default.
        has_heads: Whether each item has a label for each of several heads.
    """

    protected: tuple[Label, ...]
    higher: Label | None = None
    ignore: tuple[Label, ...] = ()
    is_protected_stated: bool = True
    has_heads: bool = False

    @property
    def protected_by_default(self) -> Label | None:
        """The protected label, if nobody chose it and it could have been another."""
        if self.is_protected_stated or self.has_heads:
            return None
        return self.protected[0]


def protected_labels(protected: Any) -> tuple[Label, ...]:
    """Read the argument `protected`, which is one label or several."""
    return label_set(protected, "protected")


def ignored_labels(ignore: Any) -> tuple[Label, ...]:
    """Read the argument `ignore`, which is None, one label or several.

    They are read one by one, since they may be of other types than the classes, and than each other.
    """
    if hasattr(ignore, "tolist"):
        ignore = ignore.tolist()
    if ignore is None:
        return ()
    if not isinstance(ignore, list | tuple | set | frozenset | range):
        ignore = [ignore]
    labels = [_ignored_label(label) for label in ignore]
    return tuple(dict.fromkeys(labels))  # each once, in their order


def _ignored_label(label: Any) -> Label:
    if is_missing(label):
        return MISSING
    return label_set(label, "ignore")[0]


def which_are_known(
    values: Any, ignore: Collection[Label], classes: Collection[Label] = ()
) -> tuple[NDArray, NDArray[np.bool_]]:
    """Tell which labels are not in `ignore`. Return the labels as they were given, flat, and that mask.

    `classes` are labels that are sure to count, so `ignore` takes one of them only under its very spelling.
    """
    cells = flatten_single_column(as_cells(values))
    require_flat(cells)
    if cells.dtype.kind in "biuf":
        return cells, _are_known_numbers(cells, ignore)
    return cells, _are_known_cells(cells, ignore, classes)


def _are_known_numbers(labels: NDArray, ignore: Collection[Label]) -> NDArray[np.bool_]:
    """Tell which of an array of numbers are not ignored."""
    ignored_numbers = [key for key in map(label_key, ignore) if not isinstance(key, str)]
    is_known = ~np.isin(labels, ignored_numbers)
    if ignores_missing(ignore):
        is_known &= labels == labels  # only NaN differs from itself
    return is_known


def _are_known_cells(
    cells: NDArray, ignore: Collection[Label], classes: Collection[Label]
) -> NDArray[np.bool_]:
    """Tell which of an array of text or objects are not ignored."""
    if cells.dtype.kind == "S":  # bytes
        cells = cells.astype(str)
    labels = cells.tolist()
    distinct_labels = [label for label in set(labels) if not is_missing(label)]
    ignored = ignored_among(distinct_labels, ignore, classes)
    if ignores_missing(ignore):
        is_known = [not is_missing(label) and label not in ignored for label in labels]
    else:  # a missing label stays, for `as_labels` to refuse
        is_known = [is_missing(label) or label not in ignored for label in labels]
    return np.array(is_known, dtype=bool)


def known_labels(
    values: Any, ignore: Collection[Label], classes: Collection[Label] = ()
) -> tuple[NDArray, NDArray[np.bool_] | None]:
    """Convert labels to a flat array of integers, booleans or text, and tell which are not in `ignore`.

    The mask is None if no label is ignored. An ignored item keeps its place, with a known label as filler.
    `classes` are labels that `ignore` takes only under their very spelling.
    """
    if not ignore:
        return as_labels(values), None
    cells, is_known = which_are_known(values, ignore, classes)
    if is_known.all():
        return as_labels(cells), None
    if not is_known.any():
        raise CalibrationError(f"Every label is among those to ignore, {list(ignore)}.", code="bad-labels")
    first_known = cells[is_known.argmax()]
    filled = cells.copy()
    filled[~is_known] = first_known
    return as_labels(filled), is_known


def ignored_by_another_spelling(
    values: Any, known: NDArray[np.bool_], ignore: Collection[Label]
) -> Iterator[Diagnostic]:
    """Warn of each word that is ignored although `ignore` spells it otherwise.

    "NA" takes "Na" with it, which may be a class. `known` tells the labels that are not ignored.
    """
    ignored_cells = as_cells(values)[~known].ravel().tolist()
    ignored_texts = {cell for cell in ignored_cells if isinstance(cell, str)}
    for label in sorted(ignored_texts):
        if label.strip().isalpha() and label not in ignore:
            yield diagnose("guessed-ignored-label", label=label, ignore=list(ignore))


def protected_among(
    classes: list[Label], protected: Iterable[Label], needs_others: bool = True
) -> tuple[Label, ...]:
    """Find the protected classes, as the items' labels spell them.

    A protected label that no item has is refused. `needs_others` refuses classes that are all protected.
    """
    protected_classes = set()
    for label in protected:
        matches = matching(label, classes)
        if not matches:
            raise TooFewItems(
                f"No item has the protected label {label!r}; the labels found are {_shown(classes)}. Set "
                f"{named('protected')} to the class whose misses must be bounded, and include items of that "
                "class.",
                code="protected-class-missing",
            )
        protected_classes.update(matches)
    if needs_others and len(protected_classes) == len(classes):
        raise CalibrationError(
            f"The other class is missing: every item has a protected label ({_shown(classes)}). Include "
            "items of both. With protected items alone, as for an anomaly detector, "
            f"{arg('rule', 'original')} gives a threshold, and so does {arg('rule', 'weighted')} with "
            f"{arg('groups')}.",
            code="other-class-missing",
        )
    return tuple(sorted(protected_classes))


def _shown(classes: list[Label]) -> str:
    """List the first few classes, for a refusal."""
    spellings = [repr(label) for label in classes]
    return f"[{first_few(spellings, _MOST_CLASSES_SHOWN)}]"


def held_out_label_map(
    classes: list[Label], settings: LabelSettings, columns: int | None, needs_others: bool
) -> LabelMap:
    """Match the labels that the user named to the held-out items' classes.

    Args:
        classes: The distinct known labels, sorted.
        settings: The labels that the user named.
        columns: The width of the model's output, where it has one logit per class.
        needs_others: Whether to refuse classes that are all protected.
    """
    if settings.has_heads:
        _require_zero_or_one(classes)
    protected = protected_among(classes, settings.protected, needs_others)
    coding = _find_coding(classes, protected, settings.higher, columns)
    sides = {label: label in protected for label in classes}
    return LabelMap(coding, sides, settings.ignore)


def _require_zero_or_one(classes: list[Label]) -> None:
    strays = [label for label in classes if label not in (0, 1)]
    if strays:
        shown = strays[:_MOST_STRAYS_SHOWN]
        raise CalibrationError(
            f"Labels must be 0 or 1, but {shown} occur. If those mean uncertain, pass "
            f"{arg('ignore', shown)}. If they are in a row of totals, remove it.",
            code="bad-labels",
        )


def _find_coding(
    classes: list[Label], protected: tuple[Label, ...], higher: Label | None, columns: int | None
) -> Coding:
    """Work out which way the scores point, and what `predict` answers for each side."""
    are_all_protected = len(classes) == len(protected)
    if are_all_protected:
        if classes not in ([0], [1]):  # the other class has no label to be answered with
            is_protected_high = higher is not None and bool(matching(higher, protected))
            return _grouped_coding(protected, is_protected_high, columns)
        classes = [False, True] if isinstance(classes[0], bool) else [0, 1]

    has_many_columns = columns is not None and columns > 2
    is_grouped = len(classes) > 2 or has_many_columns
    if is_grouped and columns is not None:
        _require_a_column_each(classes, columns)
    high_class = None if higher is None else _class_named_higher(higher, classes)
    if is_grouped:
        return _grouped_coding(protected, high_class in protected, columns)

    if high_class is None:
        high_class = classes[-1]
    if classes[0] in protected:
        protected_class, other_class = classes
    else:
        other_class, protected_class = classes
    return Coding(
        protected=(protected_class,),
        decisions=(protected_class, other_class),
        mirrored=protected_class == high_class,
        grouped=False,
        columns=columns,
    )


def _grouped_coding(protected: tuple[Label, ...], is_protected_high: bool, columns: int | None) -> Coding:
    """Make a coding that answers 0 for the protected classes and 1 for all others, whatever their labels."""
    return Coding(protected, decisions=(0, 1), mirrored=is_protected_high, grouped=True, columns=columns)


def _require_a_column_each(classes: list[Label], columns: int) -> None:
    """Refuse classes that are not positions among the model's logits."""
    positions = set(range(columns))
    strays = [label for label in classes if label not in positions]
    if strays == [columns] and 0 in classes:
        raise CalibrationError(
            f"There are {columns} outputs per item, but {columns + 1} classes, as from an ordinal head "
            "with a logit for each step between two grades. Give the one for the step at which the "
            "protected grades begin: as the scores, or as in scores_from=lambda module, batch: "
            "module(batch[0])[:, step]. If its high values point to them, name one of them in "
            f"{arg('higher')}.",
            code="bad-labels",
        )
    if strays:
        shown = strays[:_MOST_STRAYS_SHOWN]
        raise CalibrationError(
            f"The model gives {columns} outputs per item, so labels must be 0 to {columns - 1}, but {shown} "
            f"occur. Leave out unlabelled items with {arg('ignore', shown)}, or map the labels to output "
            "columns.",
            code="bad-labels",
        )


def _class_named_higher(higher: Label, classes: list[Label]) -> Label:
    """Find the one class that the argument `higher` names."""
    matches = matching(higher, classes)
    if len(matches) != 1:
        raise CalibrationError(
            f"{arg('higher', higher)} is not one of the labels, {classes[:_MOST_CLASSES_SHOWN]}.",
            code="bad-setting",
        )
    return matches[0]


def new_label_map(
    record: Record, found: list[Label], ignore: tuple[Label, ...]
) -> tuple[LabelMap, list[Diagnostic]]:
    """Match the distinct labels that were `found` on new items to a stored calibration's classes.

    One that the calibration never saw counts as not protected if it stands beside the protected class. If it
    stands in the place of that, the labels are coded otherwise, and are refused. Also return any warning.
    """
    stored = replace(LabelMap.of(record, found), ignore=ignore)
    seen_classes = set()
    unseen = []
    for label in found:
        stored_class = stored.find(label)
        if stored_class is None:
            unseen.append(label)
        else:
            seen_classes.add(stored_class)

    if unseen and _are_recoded(stored, seen_classes, unseen):
        shown = unseen[:_MOST_STRAYS_SHOWN]
        whose = "the model's classes" if stored.are_names else "the calibration's"
        raise CalibrationError(
            f"The labels {shown} are not among {whose}, {list(stored.sides)[:_MOST_STORED_CLASSES_SHOWN]}, "
            f"which protects {list(stored.protected)}. Code them alike, or leave them out with "
            f"{arg('ignore', shown)}.",
            code="labels-recoded",
        )
    return stored.including(found), list(unseen_labels(stored, found))


def _are_recoded(stored: LabelMap, seen_classes: set[Label], unseen: list[Label]) -> bool:
    """Tell whether the `unseen` labels are stored classes in another coding, as against further classes.

    `seen_classes` are the stored classes that the new items do have.
    """
    if stored.are_names:
        return stored.is_complete or not seen_classes
    protected_class = stored.protected[0]
    if stored.is_complete and not stored.coding.grouped:
        if protected_class not in seen_classes:
            return True
        # A misspelt protected class would hide its misses from the verdict.
        return any(are_near(str(label), str(protected_class), one_is_rare=True) for label in unseen)
    if seen_classes:
        return False
    # Further classes are to be expected here, so only text in place of numbers, or the reverse, shows it.
    return isinstance(unseen[0], str) != isinstance(protected_class, str)
