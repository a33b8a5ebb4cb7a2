"""The sheet of items to re-check: writing it, and reading it back after a spreadsheet has had it."""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.files import PathLike
from np_lightning.stats.problem.label_map import ignored_among
from np_lightning.stats.problem.spelling import fold, matching, typed_label
from np_lightning.stats.records.audit_design import AuditDesign, PlannedAudit
from np_lightning.stats.records.stored_form import from_plain, to_plain
from np_lightning.tables.buffers import raw_bytes
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text
from np_lightning.tables.writer import write_pieces

POSITION, KEY, ANSWER, DESIGN = "position", "item_key", "true_label", "audit_design"
_KEY_DIGITS = 8
Identify = Callable[[int], str]


def _key(identity: str, total: int, design: str, is_long: bool) -> str:
    """Ties a row to its item and to any design, and says how many rows there were. A letter keeps it text."""
    digest = hashlib.sha256((identity + design).encode(errors="backslashreplace")).hexdigest()
    return f"{'p' if design else 'k'}{digest[: _KEY_DIGITS * (1 + is_long)]}of{total}"


def _pack(design: AuditDesign) -> str:
    """In letters and digits of one case, which any spreadsheet leaves alone."""
    packed = zlib.compress(json.dumps(to_plain(design)).encode())
    return "d" + base64.b32encode(packed).decode().rstrip("=").lower()


def _unpack(table: Table) -> tuple[str, AuditDesign]:
    cells = [fold(cell) for cell in table.spellings(DESIGN)[0] if fold(cell)] if table.has(DESIGN) else []
    try:
        packed = base64.b32decode(cells[0][1:].upper() + "=" * (-len(cells[0][1:]) % 8))
        return cells[0], from_plain(AuditDesign, json.loads(zlib.decompressobj().decompress(packed, 10**6)))
    except (IndexError, ValueError, zlib.error):
        raise ValueError(
            f"{table.source} is from a planned audit, but its {DESIGN} cell was deleted or changed. Without "
            "it the answers cannot be weighted. Copy it back from the first row of the blank sheet, which "
            "the same audit command writes again."
        ) from None


def write_audit_sheet(
    path: PathLike | None,
    positions: Sequence[int],
    identify: Identify,
    details: Table,
    design: AuditDesign | None = None,
    with_positions: bool = True,
) -> None:
    """`details` help a person find each item. Scores and given labels would sway the answer, so stay out.

    So do the positions, if they would give the label away. The keys then find the items again.
    """
    own = (POSITION, KEY, ANSWER, DESIGN)
    header = [f"{name} (source)" if fold(name).replace(" ", "_") in own else name for name in details.header]
    is_ascii = (
        all(raw_bytes(as_text(cells)).isascii() for cells in details.cells) and "".join(header).isascii()
    )
    sheet = replace(details, header=header, style=replace(details.style, for_excel=not is_ascii))
    packed = _pack(design) if design else ""
    keys = [_key(identify(position), len(positions), packed, not with_positions) for position in positions]
    if with_positions:
        sheet = sheet.with_column(POSITION, pa.array(positions), at=0)
    sheet = sheet.with_column(KEY, pa.array(keys)).with_column(ANSWER, pa.repeat("", len(keys)))
    if design:  # in the sheet itself, so that no second file can be lost
        sheet = sheet.with_column(DESIGN, pa.array([packed] + [""] * (len(keys) - 1)))
    write_pieces(path, [sheet])


def _positions(table: Table, n_items: int, key_of: Callable[[int], str], keys: list[str]) -> list[int]:
    if not table.has(POSITION) and keys:
        known = {key_of(position): position for position in range(n_items)}
        return [known.get(key, 0) for key in keys]  # one that is unknown fails the check of the keys
    numbers = table.numbers(POSITION)
    unknown = (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= n_items)
    if unknown.any():
        raise table.fault(
            POSITION, unknown, f"is not a position from 0 to {n_items - 1}. Is this the audited data?"
        )
    return numbers.astype(int).tolist()


def read_audit_sheet(
    path: PathLike,
    n_items: int,
    identify: Identify,
    classes: Mapping[Any, Any],
    ignore: Sequence[Any] = (),
    encoding: str | None = None,
) -> Mapping[int, Any]:
    """The audit, with None for a blank or an answer in `ignore`. `classes` has each other one's label."""
    table = read_table(path, [ANSWER], as_text=True, encoding=encoding)
    keys = [fold(key) for key in table.text(KEY)] if table.has(KEY) else []
    is_planned = table.has(DESIGN) or any(key.startswith("p") for key in keys)
    packed, design = _unpack(table) if is_planned else ("", None)
    if is_planned and not keys:
        raise ValueError(
            f"{path} has lost its column {KEY}, which shows that no row is missing. Put it back."
        )
    written = int(total[1]) if keys and (total := re.search(r"of(\d+)$", keys[0])) else 0
    is_long = bool(keys) and len(keys[0].rpartition("of")[0]) > 1 + _KEY_DIGITS

    def key_of(position: int) -> str:
        return _key(identify(position), written, packed, is_long)

    positions = _positions(table, n_items, key_of, keys)
    foreign = np.array([key != key_of(position) for position, key in zip(positions, keys, strict=False)])
    repeated = np.ones(len(positions), dtype=bool)
    repeated[np.unique(positions, return_index=True)[1]] = False
    if foreign.any():
        raise table.fault(
            KEY,
            foreign,
            "does not match the item at that position. Calibrate on the very data that the sheet was made "
            "from, in the same order, and sort whole rows of the sheet, not single columns.",
        )
    if repeated.any():
        raise table.fault(KEY if keys else POSITION, repeated, "appears twice. Keep one row per item.")
    if written > len(positions):
        raise ValueError(
            f"{path}: {written - len(positions)} of the sheet's {written} rows were deleted. Skipping the "
            "hard items biases the audit. Put the rows back, and leave blank those that nobody can answer."
        )

    blank = table.missing(ANSWER)
    if blank.all():
        raise ValueError(
            f"{path}: the column {ANSWER!r} is empty. Fill in each item's true label, and save the sheet."
        )
    spellings, codes = table.spellings(ANSWER)
    answers = list(map(typed_label, spellings))
    ignored = ignored_among(answers, ignore, classes)
    found = [
        None if own in ignored else [classes[name] for name in matching(own, classes)] for own in answers
    ]
    strays = np.array([own is not None and len(set(own)) != 1 for own in found])[codes] & ~blank
    if strays.any():
        problem = f"is not one of the labels, {list(classes)[:20]}. Leave it blank if nobody can tell."
        raise table.fault(ANSWER, strays, problem)
    labels = [own[0] if own else None for own in found]
    audit = {
        at: None if is_blank else labels[code]
        for at, code, is_blank in zip(positions, codes, blank, strict=True)
    }
    return audit if design is None else PlannedAudit(design, audit)
