"""One table of answers, read back after a browser, a spreadsheet or a labelling tool has had it.

Each row has a *key*, which ties it to its item and says how many rows were written. One cell holds the
*stamp*: the audit's plan and the answers that were offered, packed as text. `form.py` writes both.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from np_lightning.files import PathLike
from np_lightning.recheck import label_studio
from np_lightning.recheck.form import (
    ANSWER,
    CANNOT_TELL,
    DESIGN,
    KEY,
    KEY_DIGITS,
    PLANNED_KEY,
    POSITION,
    Identify,
    Stamp,
    item_key,
)
from np_lightning.recheck.vocabulary import EMPTY, Answer, Vocabulary
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import fold, spells_missing
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import HeadName
from np_lightning.tables.formats.workbook import SeveralSheets
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import NoSuchColumn, Table

# Such as p1a2b3c4dof300. In a sheet without a plan, the stamp follows the first key.
_KEY = re.compile(r"(?P<key>(?P<kind>[kp])(?P<digest>[0-9a-f]+)of(?P<total>\d+))(-(?P<stamp>.*))?")


class AuditedItems(NamedTuple):
    """The data that the answers are about.

    Attributes:
        identify: Gives the text that the item at a position is known by.
        classes: The label for each name that may be typed.
        ignore: The labels that mean "unknown".
    """

    n_items: int
    identify: Identify
    classes: Mapping[Any, Label]
    ignore: Sequence[Label] = ()


class AnswerSheet:
    """A table of answers, with what its keys and its stamp say.

    Attributes:
        keys: Each row's key, or "" where the cell holds none. A sheet typed by hand may have no keys.
        kind: The letter that its keys start with, which says whether it is from a plan; "" without keys.
        total: How many rows were written; 0 without keys.
        packed: The stamp, if the row that holds it is among these; else "".
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        key_cells = table.text(KEY) if table.has(KEY) else []
        parsed_cells = [_KEY.fullmatch(fold(cell)) for cell in key_cells]
        self.keys = ["" if parsed is None else parsed["key"] for parsed in parsed_cells]

        valid_keys = [parsed for parsed in parsed_cells if parsed is not None]
        self.kind = ""
        self.total = 0
        self._has_long_keys = False
        if valid_keys:
            first_key = valid_keys[0]
            self.kind = first_key["kind"]
            self.total = int(first_key["total"])
            self._has_long_keys = len(first_key["digest"]) > KEY_DIGITS

        self.packed = _find_packed_stamp(table, valid_keys)
        if self.packed and not self.keys:
            raise CalibrationError(
                f"{table.source} has lost its column {KEY}, which shows that no row is missing. Put it back.",
                code="damaged-plan",
            )

    @cached_property
    def stamp(self) -> Stamp:
        """The unpacked stamp. Only a sheet without a plan may lack one, and then gets an empty one."""
        is_planned = self.kind == PLANNED_KEY
        if not self.packed and not is_planned:
            return Stamp()
        try:
            return Stamp.unpack(self.packed)
        except CalibrationError:  # a ValueError too, but it has its own words
            raise
        except (KeyError, TypeError, ValueError):
            cell = DESIGN if is_planned else f"first {KEY}"
            raise CalibrationError(
                f"{self.table.source}: its {cell} cell, which holds the audit's plan, was deleted or "
                "changed. Pass the blank sheet too, or copy the cell back from its first row. The same "
                "audit command writes that sheet again.",
                code="damaged-plan",
            ) from None

    def positions(self, items: AuditedItems) -> list[int]:
        """Find the position of each row's item. Refuse rows that are about other data, or are repeated."""
        if self.keys and (self._has_long_keys or not self.table.has(POSITION)):
            positions = self._positions_by_key(items)
        else:
            positions = self._positions_in_column(items.n_items)
        if self.keys:
            self._require_matching_keys(positions, items)
        if not label_studio.is_export(self.table):  # that has a row for each annotation
            self._require_one_row_each(positions)
        return positions

    def answers(self, head: HeadName, stamp: Stamp, items: AuditedItems) -> list[Answer]:
        """Read each row's answer for a head, as one of those that `stamp` offered."""
        vocabulary = Vocabulary(stamp.choices, items.classes, items.ignore)
        table = self.table
        column = stamp.answer_columns[head]
        if label_studio.is_export(table):
            column = label_studio.answer_column(table, stamp, head, vocabulary.knows)
        spellings, spelling_of_row = table.spellings(column)
        is_unknown_spelling = np.array([not vocabulary.knows(text) for text in spellings])
        is_unknown_row = is_unknown_spelling[spelling_of_row]
        if is_unknown_row.any():
            problem = (
                f'is not one of the labels, {vocabulary.names()[:20]}. Write "{CANNOT_TELL}" if nobody can.'
            )
            raise table.fault(column, is_unknown_row, problem, code="bad-audit")
        answer_of_spelling = [vocabulary.read(text) or EMPTY for text in spellings]
        return [answer_of_spelling[spelling] for spelling in spelling_of_row]

    def _key_of(self, position: int, items: AuditedItems) -> str:
        """Make the key that this sheet would have for the item at a position."""
        return item_key(self.stamp, self.packed, items.identify, position, self.total, self._has_long_keys)

    def _positions_by_key(self, items: AuditedItems) -> list[int]:
        """Look each row's key up. An unknown one gets position 0, which `_require_matching_keys` refuses."""
        position_of_key = {self._key_of(position, items): position for position in range(items.n_items)}
        return [position_of_key.get(key, 0) for key in self.keys]

    def _positions_in_column(self, n_items: int) -> list[int]:
        numbers = self.table.numbers(POSITION)
        is_no_position = (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= n_items)
        if is_no_position.any():
            raise self.table.fault(
                POSITION,
                is_no_position,
                f"is not a position from 0 to {n_items - 1}. Is this the audited data?",
                code="audit-other-data",
            )
        return numbers.astype(int).tolist()

    def _require_matching_keys(self, positions: list[int], items: AuditedItems) -> None:
        expected_keys = [self._key_of(position, items) for position in positions]
        is_foreign = [key != expected for key, expected in zip(self.keys, expected_keys, strict=True)]
        if any(is_foreign):
            raise self.table.fault(
                KEY,
                is_foreign,
                "does not match the item at that position. Calibrate on the very data that the sheet was "
                "made from, in the same order, and sort whole rows of the sheet, not single columns.",
                code="audit-other-data",
            )

    def _require_one_row_each(self, positions: list[int]) -> None:
        _, first_rows = np.unique(positions, return_index=True)
        is_repeat = np.ones(len(positions), dtype=bool)
        is_repeat[first_rows] = False
        if is_repeat.any():
            column = KEY if self.keys else POSITION
            raise self.table.fault(
                column, is_repeat, "appears twice. Keep one row per item.", code="bad-audit"
            )


def _find_packed_stamp(table: Table, valid_keys: list[re.Match[str]]) -> str:
    """Find the stamp after a key, or else in its own column. Return "" if no row holds it."""
    stamps = [key["stamp"] for key in valid_keys if key["stamp"]]
    if table.has(DESIGN):
        cells, _ = table.spellings(DESIGN)
        stamps += [fold(cell) for cell in cells if not spells_missing(cell)]
    return stamps[0] if stamps else ""


def sheets_in(path: PathLike, encoding: str | None, tab: str | None) -> list[AnswerSheet]:
    """Read a file's sheets. Each of a workbook's tabs that has answers is one, unless `tab` names which."""
    if label_studio.is_json_export(path):
        return [AnswerSheet(label_studio.read_json_export(path))]
    try:
        tables = _read_tables_with(ANSWER, path, encoding, tab)
    except NoSuchColumn as no_answers:  # as with heads, or under another tool's name for them
        try:
            tables = _read_tables_with(KEY, path, encoding, tab)
        except NoSuchColumn:
            raise no_answers from None
    return [AnswerSheet(table) for table in tables]


def _read_tables_with(column: str, path: PathLike, encoding: str | None, tab: str | None) -> list[Table]:
    """Read the file's table, or those of its tabs that have a column. Of several, `tab` may name one."""
    try:
        return [read_table(path, [column], as_text=True, encoding=encoding)]
    except SeveralSheets as several:
        tab_names = [tab] if tab in several.names else several.names
    tables = []
    for name in tab_names:
        table = read_table(path, [column], as_text=True, sheet=name)
        tables.append(replace(table, source=f"{path}, tab {name!r}"))
    return tables
