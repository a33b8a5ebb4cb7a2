"""The sheet of items to re-check: writing it, and reading it back after a spreadsheet has had it."""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.files import PathLike
from np_lightning.stats.stored_form import from_plain, to_plain
from np_lightning.stats.weighting.design import AuditDesign, PlannedAudit
from np_lightning.tables.cells import TableError, fold, normalise_label
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table
from np_lightning.tables.writer import write_table

POSITION, KEY, ANSWER, DESIGN = "position", "item_key", "true_label", "audit_design"
Identify = Callable[[int], str]


def _key(identity: str, total: int, design: str = "") -> str:
    """Ties a row to its item and to any design, and says how many rows there were. A letter keeps it text."""
    digest = hashlib.sha256((identity + design).encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{'p' if design else 'k'}{digest}of{total}"


def _pack(design: AuditDesign) -> str:
    """In letters and digits of one case, which any spreadsheet leaves alone."""
    packed = zlib.compress(json.dumps(to_plain(design)).encode())
    return "d" + base64.b32encode(packed).decode().rstrip("=").lower()


def _unpack(table: Table) -> tuple[str, AuditDesign]:
    cells = [fold(cell) for cell in table.column(DESIGN)[~table.missing(DESIGN)]] if table.has(DESIGN) else []
    try:
        packed = base64.b32decode(cells[0][1:].upper() + "=" * (-len(cells[0][1:]) % 8))
        return cells[0], from_plain(AuditDesign, json.loads(zlib.decompressobj().decompress(packed, 10**6)))
    except (IndexError, ValueError, zlib.error):
        raise TableError(
            f"{table.source} is from a planned audit, but its {DESIGN} cell was deleted or changed. Without "
            "it the answers cannot be weighted. Copy it back from the first row of the blank sheet, which "
            "the same audit command writes again."
        ) from None


def write_audit_sheet(
    path: PathLike | None,
    positions: Sequence[int],
    identify: Identify,
    header: Sequence[str],
    details: Sequence[Sequence[Any]],
    *,
    design: AuditDesign | None = None,
) -> None:
    """`details` help a person find each item. Scores and given labels would sway the answer, so stay out."""
    shown = [
        f"{name} (source)" if fold(name).replace(" ", "_") in (POSITION, KEY, ANSWER, DESIGN) else name
        for name in header
    ]
    packed, names = _pack(design) if design else "", [POSITION, *shown, KEY, ANSWER]
    rows = [
        [p, *cells, _key(identify(p), len(positions), packed), ""]
        for p, cells in zip(positions, details, strict=True)
    ]
    if design:  # in the sheet itself, so that no second file can be lost
        names, rows = [*names, DESIGN], [[*row, "" if index else packed] for index, row in enumerate(rows)]
    write_table(path, names, rows, for_excel=not str([header, rows]).isascii())


def read_audit_sheet(
    path: PathLike, n_items: int, identify: Identify, classes: Mapping[Any, Any], encoding: str | None = None
) -> Mapping[int, Any]:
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

    keys = [fold(key) for key in table.text(KEY)] if table.has(KEY) else []
    is_planned = table.has(DESIGN) or any(key.startswith("p") for key in keys)
    packed, design = _unpack(table) if is_planned else ("", None)
    if is_planned and not keys:
        raise TableError(
            f"{path} has lost its column {KEY}, which shows that no row is missing. Put it back."
        )
    if keys:
        written = int(total[1]) if (total := re.search(r"of(\d+)$", keys[0])) else 0
        foreign = np.array(
            [key != _key(identify(p), written, packed) for p, key in zip(positions, keys, strict=True)]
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
    audit = {
        p: None if skipped else classes[answer]
        for p, answer, skipped in zip(positions, answers, blank, strict=True)
    }
    return audit if design is None else PlannedAudit(design, audit)
