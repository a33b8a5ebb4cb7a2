"""One table of answers, read back after a browser, a spreadsheet or a labelling tool has had it."""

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

_KEY = re.compile(r"(?P<key>(?P<kind>[kp])(?P<digest>[0-9a-f]+)of(?P<total>\d+))(-(?P<stamp>.*))?")


class AuditedItems(NamedTuple):
    """The data that the answers are about. `classes` maps each name that may be typed to its label."""

    n_items: int
    identify: Identify
    classes: Mapping[Any, Label]
    ignore: Sequence[Label] = ()


class AnswerSheet:
    """One that was typed by hand may have no keys.

    Attributes:
        kind, total: What its keys say: "p" if it is from a plan, and how many rows were written.
        packed: The stamp, if the row that holds it is among these.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        cells = [fold(key) for key in table.text(KEY)] if table.has(KEY) else []
        found = [_KEY.fullmatch(cell) for cell in cells]
        self.keys = [own["key"] if own else "" for own in found]
        first = next(filter(None, found), None)
        self.kind, self.total = (first["kind"], int(first["total"])) if first else ("", 0)
        self._is_long = first is not None and len(first["digest"]) > KEY_DIGITS
        stamps = [own["stamp"] for own in found if own and own["stamp"]]
        if table.has(DESIGN):
            stamps += [fold(cell) for cell in table.spellings(DESIGN)[0] if not spells_missing(cell)]
        if stamps and not cells:
            raise CalibrationError(
                f"{table.source} has lost its column {KEY}, which shows that no row is missing. Put it back.",
                code="damaged-plan",
            )
        self.packed = next(iter(stamps), "")

    @cached_property
    def stamp(self) -> Stamp:
        if not self.packed and self.kind != "p":
            return Stamp()
        try:
            return Stamp.unpack(self.packed)
        except CalibrationError:
            raise
        except (KeyError, TypeError, ValueError):
            cell = DESIGN if self.kind == "p" else f"first {KEY}"
            raise CalibrationError(
                f"{self.table.source}: its {cell} cell, which holds the audit's plan, was deleted or "
                "changed. Pass the blank sheet too, or copy the cell back from its first row. The same "
                "audit command writes that sheet again.",
                code="damaged-plan",
            ) from None

    def positions(self, items: AuditedItems) -> list[int]:
        table, n_items = self.table, items.n_items

        def key_of(position: int) -> str:
            return item_key(self.stamp, self.packed, items.identify, position, self.total, self._is_long)

        if self.keys and (self._is_long or not table.has(POSITION)):
            known = {key_of(position): position for position in range(n_items)}
            positions = [known.get(key, 0) for key in self.keys]  # one that is unknown fails the check below
        else:
            numbers = table.numbers(POSITION)
            if (unknown := (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= n_items)).any():
                raise table.fault(
                    POSITION,
                    unknown,
                    f"is not a position from 0 to {n_items - 1}. Is this the audited data?",
                    code="audit-other-data",
                )
            positions = numbers.astype(int).tolist()
        foreign = np.array([key != key_of(at) for at, key in zip(positions, self.keys, strict=False)])
        if foreign.any():
            raise table.fault(
                KEY,
                foreign,
                "does not match the item at that position. Calibrate on the very data that the sheet was "
                "made from, in the same order, and sort whole rows of the sheet, not single columns.",
                code="audit-other-data",
            )
        repeated = np.ones(len(positions), dtype=bool)
        repeated[np.unique(positions, return_index=True)[1]] = False
        if repeated.any() and not label_studio.is_export(table):
            raise table.fault(
                KEY if self.keys else POSITION,
                repeated,
                "appears twice. Keep one row per item.",
                code="bad-audit",
            )
        return positions

    def answers(self, head: HeadName, stamp: Stamp, items: AuditedItems) -> list[Answer]:
        """Read each row's answer for a head, as one of those that `stamp` offered."""
        vocabulary = Vocabulary(stamp.choices, items.classes, items.ignore)
        table = self.table
        column = stamp.answer_columns[head]
        if label_studio.is_export(table):
            column = label_studio.answer_column(table, stamp, head, vocabulary.knows)
        spellings, spelling_of_row = table.spellings(column)
        is_unknown = np.array([not vocabulary.knows(text) for text in spellings])[spelling_of_row]
        if is_unknown.any():
            problem = (
                f'is not one of the labels, {vocabulary.names()[:20]}. Write "{CANNOT_TELL}" if nobody can.'
            )
            raise table.fault(column, is_unknown, problem, code="bad-audit")
        answers = [vocabulary.read(text) or EMPTY for text in spellings]
        return [answers[spelling] for spelling in spelling_of_row]


def sheets_in(path: PathLike, encoding: str | None, tab: str | None) -> list[AnswerSheet]:
    """Each of a workbook's tabs that has answers is a sheet, unless `tab` names one of them."""
    if label_studio.is_json_export(path):
        return [AnswerSheet(label_studio.read_json_export(path))]

    def read(wanted: str) -> list[Table]:
        try:
            return [read_table(path, [wanted], as_text=True, encoding=encoding)]
        except SeveralSheets as several:
            names = [tab] if tab in several.names else several.names
            tables = {name: read_table(path, [wanted], as_text=True, sheet=name) for name in names}
            return [replace(own, source=f"{path}, tab {name!r}") for name, own in tables.items()]

    try:
        tables = read(ANSWER)
    except NoSuchColumn as no_answers:  # as with heads, or under another tool's name for them
        try:
            tables = read(KEY)
        except NoSuchColumn:
            raise no_answers from None
    return list(map(AnswerSheet, tables))
