"""The sheet of items to re-check: writing it, and reading it back after a spreadsheet has had it."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.files import PathLike
from np_lightning.tables.cells import TableError, fold, normalise_label
from np_lightning.tables.reader import read_table
from np_lightning.tables.writer import write_table

POSITION, KEY, ANSWER = "position", "item_key", "true_label"
Identify = Callable[[int], str]


def _key(identity: str, total: int) -> str:
    """Ties a row to its item and says how many rows there were. It starts with a letter, to stay text."""
    return f"k{hashlib.sha256(identity.encode(errors='backslashreplace')).hexdigest()[:8]}of{total}"


def write_audit_sheet(
    path: PathLike | None,
    positions: Sequence[int],
    identify: Identify,
    header: Sequence[str],
    details: Sequence[Sequence[Any]],
) -> None:
    """`details` help a person find each item. Scores and given labels would sway the answer, so stay out."""
    shown = [
        f"{name} (source)" if fold(name).replace(" ", "_") in (POSITION, KEY, ANSWER) else name
        for name in header
    ]
    rows = [
        [p, *cells, _key(identify(p), len(positions)), ""]
        for p, cells in zip(positions, details, strict=True)
    ]
    write_table(path, [POSITION, *shown, KEY, ANSWER], rows, for_excel=not str([header, rows]).isascii())


def read_audit_sheet(
    path: PathLike, n_items: int, identify: Identify, classes: Mapping[Any, Any], encoding: str | None = None
) -> dict[int, Any]:
    """The audit, with None for rows left blank. `classes` maps each allowed answer to its label."""
    table = read_table(path, [POSITION, ANSWER], as_text=True, encoding=encoding)
    numbers = table.numbers(POSITION)
    unknown = (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= n_items)
    if unknown.any():
        raise table.fault(
            POSITION, unknown, f"is not a position from 0 to {n_items - 1}. Is this the audited data?"
        )
    positions = numbers.astype(int).tolist()
    repeated = np.ones(len(positions), dtype=bool)
    repeated[np.unique(positions, return_index=True)[1]] = False
    if repeated.any():
        raise table.fault(POSITION, repeated, "appears twice. Keep one row per item.")

    if table.has(KEY):
        keys = [fold(key) for key in table.text(KEY)]
        written = int(total[1]) if (total := re.search(r"of(\d+)$", keys[0])) else 0
        foreign = np.array(
            [key != _key(identify(p), written) for p, key in zip(positions, keys, strict=True)]
        )
        if foreign.any():
            raise table.fault(
                KEY,
                foreign,
                "does not match the item at that position. Calibrate on the very data that the sheet "
                "was made from, in the same order, and sort whole rows of the sheet, not single columns.",
            )
        if written > len(positions):
            raise TableError(
                f"{path}: {written - len(positions)} of the sheet's {written} rows were deleted. Skipping "
                "the hard items biases the audit. Put the rows back, and leave blank those that nobody can "
                "answer."
            )

    blank = table.missing(ANSWER)
    if blank.all():
        raise TableError(
            f"{path}: the column {ANSWER!r} is empty. Fill in each item's true label, and save the sheet."
        )
    answers = [normalise_label(answer) for answer in table.column(ANSWER)]
    strays = np.array([answer not in classes for answer in answers]) & ~blank
    if strays.any():
        raise table.fault(ANSWER, strays, f"is not one of the labels, {list(classes)[:20]}.")
    return {
        p: None if skipped else classes[answer]
        for p, answer, skipped in zip(positions, answers, blank, strict=True)
    }
