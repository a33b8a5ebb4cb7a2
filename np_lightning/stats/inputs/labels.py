"""Where a label is read: from the user's labels, `protected`, `higher` and `ignore` to a `LabelMap`."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.diagnostics.labels import are_near, unseen_labels
from np_lightning.stats.inputs.arrays import as_cells, as_labels, label_set, require_flat
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg, first_few, named
from np_lightning.stats.problem.label_map import LabelMap, ignored_among, ignores_missing
from np_lightning.stats.problem.spelling import is_missing, label_key, matching
from np_lightning.stats.records.coding import Coding, Label
from np_lightning.stats.records.record import Record

MISSING = "nan"  # how `ignore` is stored for None, NaN and pandas' NA


@dataclass(frozen=True)
class LabelSettings:
    """The labels that a user named, as they were typed. A `LabelMap` matches them to the classes.

    Attributes:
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
    return label_set(protected, "protected")


def ignored_labels(ignore: Any) -> tuple[Label, ...]:
    """They may be of another type than the classes."""
    given = ignore.tolist() if hasattr(ignore, "tolist") else ignore
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple | set | frozenset | range) else [given]
    return tuple(
        dict.fromkeys(MISSING if is_missing(label) else label_set(label, "ignore")[0] for label in listed)
    )


def which_are_known(
    values: Any, ignore: Collection[Label], classes: Collection[Label] = ()
) -> tuple[NDArray, NDArray[np.bool_]]:
    """The labels as they were given, and which are not in `ignore`. `classes` are those known to count."""
    raw = as_cells(values)
    raw = raw[:, 0] if raw.shape[1:] == (1,) else raw
    require_flat(raw)
    if raw.dtype.kind in "biuf":
        codes = [key for key in map(label_key, ignore) if not isinstance(key, str)]
        return raw, ~np.isin(raw, codes) & ((raw == raw) | (not ignores_missing(ignore)))
    cells, counts_gaps = (
        (raw.astype(str) if raw.dtype.kind == "S" else raw).tolist(),
        not ignores_missing(ignore),
    )
    ignored = ignored_among([cell for cell in set(cells) if not is_missing(cell)], ignore, classes)
    return raw, np.array(
        [counts_gaps if is_missing(cell) else cell not in ignored for cell in cells], dtype=bool
    )


def known_labels(
    values: Any, ignore: Collection[Label], classes: Collection[Label] = ()
) -> tuple[NDArray, NDArray[np.bool_] | None]:
    """As `as_labels`, and which are not in `ignore`, unless all. The others take a known label, as filler."""
    if not ignore:
        return as_labels(values), None
    raw, known = which_are_known(values, ignore, classes)
    if known.all():
        return as_labels(raw), None
    if not known.any():
        raise CalibrationError(f"Every label is among those to ignore, {list(ignore)}.", code="bad-labels")
    filled = raw.copy()
    filled[~known] = raw[known.argmax()]
    return as_labels(filled), known


def ignored_by_another_spelling(
    values: Any, known: NDArray[np.bool_], ignore: Collection[Label]
) -> Iterator[Diagnostic]:
    """ "NA" takes "Na" with it, which may be a class."""
    dropped = {cell for cell in as_cells(values)[~known].ravel().tolist() if isinstance(cell, str)}
    for label in sorted(dropped):
        if label.strip().isalpha() and label not in ignore:
            yield diagnose("guessed-ignored-label", label=label, ignore=list(ignore))


def protected_among(
    classes: list[Label], protected: Iterable[Label], needs_others: bool = True
) -> tuple[Label, ...]:
    """The protected classes, as the labels spell them."""
    shown, found = f"[{first_few(list(map(repr, classes)), 12)}]", set()
    for label in protected:
        if not matching(label, classes):
            raise TooFewItems(
                f"No item has the protected label {label!r}; the labels found are {shown}. Set "
                f"{named('protected')} to the class whose misses must be bounded, and include items of that "
                "class.",
                code="protected-class-missing",
            )
        found.update(matching(label, classes))
    if needs_others and len(classes) == len(found):
        raise CalibrationError(
            f"The other class is missing: every item has a protected label ({shown}). Include items of both. "
            f"With protected items alone, as for an anomaly detector, {arg('rule', 'original')} gives a "
            f"threshold, and so does {arg('rule', 'weighted')} with {arg('groups')}.",
            code="other-class-missing",
        )
    return tuple(sorted(found))


def held_out_label_map(
    classes: list[Label], settings: LabelSettings, columns: int | None, needs_others: bool
) -> LabelMap:
    """`columns` is the width of the model's output, where it has one logit per class."""
    strays = [label for label in classes if label not in (0, 1)] if settings.has_heads else []
    if strays:
        raise CalibrationError(
            f"Labels must be 0 or 1, but {strays[:5]} occur. If those mean uncertain, pass "
            f"{arg('ignore', strays[:5])}. If they are in a row of totals, remove it.",
            code="bad-labels",
        )
    protected = protected_among(classes, settings.protected, needs_others)
    coding = _coding(classes, protected, settings.higher, columns)
    return LabelMap(coding, {label: label in protected for label in classes}, settings.ignore)


def _coding(
    classes: list[Label], protected: tuple[Label, ...], higher: Label | None, columns: int | None
) -> Coding:
    if len(classes) == len(protected):
        if classes not in ([0], [1]):  # the other class has no label to be answered with
            return Coding(
                protected, (0, 1), higher is not None and bool(matching(higher, protected)), True, columns
            )
        classes = [False, True] if isinstance(classes[0], bool) else [0, 1]
    if columns is not None and (columns > 2 or len(classes) > 2):
        strays = [label for label in classes if label not in range(columns)]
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
            raise CalibrationError(
                f"The model gives {columns} outputs per item, so labels must be 0 to {columns - 1}, but "
                f"{strays[:5]} occur. Leave out unlabelled items with {arg('ignore', strays[:5])}, or map "
                "the labels to output columns.",
                code="bad-labels",
            )
    high = [] if higher is None else matching(higher, classes)
    if higher is not None and len(high) != 1:
        raise CalibrationError(
            f"{arg('higher', higher)} is not one of the labels, {classes[:12]}.", code="bad-setting"
        )
    if len(classes) > 2 or (columns or 0) > 2:
        return Coding(protected, (0, 1), bool(high) and high[0] in protected, True, columns)
    own, other = classes if classes[0] in protected else classes[::-1]
    return Coding((own,), (own, other), own == (high or classes)[-1], False, columns)


def new_label_map(
    record: Record, found: list[Label], ignore: tuple[Label, ...]
) -> tuple[LabelMap, list[Diagnostic]]:
    """For the distinct labels of new items.

    One that the calibration never saw counts as not protected if it stands beside the protected class. If it
    stands in the place of that, the labels are coded otherwise, and are refused.
    """
    known = replace(LabelMap.of(record, found), ignore=ignore)
    unseen = [label for label in found if known.find(label) is None]
    seen = set(map(known.find, found)) - {None}
    if known.are_names:
        is_recoded = known.is_complete or not seen
    elif known.is_complete and not known.coding.grouped:
        # A misspelt protected class would hide its misses from the verdict.
        is_recoded = known.protected[0] not in seen or any(
            are_near(str(own), str(known.protected[0]), True) for own in unseen
        )
    else:
        is_recoded = not seen and isinstance(found[0], str) != isinstance(known.protected[0], str)
    if unseen and is_recoded:
        whose = "the model's classes" if known.are_names else "the calibration's"
        raise CalibrationError(
            f"The labels {unseen[:5]} are not among {whose}, {list(known.sides)[:20]}, which protects "
            f"{list(known.protected)}. Code them alike, or leave them out with {arg('ignore', unseen[:5])}.",
            code="labels-recoded",
        )
    return known.including(found), list(unseen_labels(known, found))
