"""OpenDocument spreadsheets, as LibreOffice saves them.

A file may say that a cell repeats a billion times. Libraries expand that before we could refuse it.
"""

import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from np_lightning.tables import limits
from np_lightning.tables.formats.workbook import Cell, table_in
from np_lightning.tables.table import Style, Table

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)
_MOST_SPACES, _MOST_COLUMNS = 1000, 2**14


def read_ods(
    file: Path, source: str, wanted: Sequence[str], style: Style, sheet: str | None
) -> Iterator[Table]:
    sheets: dict[str, list[tuple[list[Cell], int]]] = {}
    rows: list[tuple[list[Cell], int]] = []
    size = 0
    with zipfile.ZipFile(file) as archive, archive.open("content.xml") as stream:
        for _, element in iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                rows.append((_cells(element, source), int(element.get(f"{_TABLE}number-rows-repeated", 1))))
                size += rows[-1][1] * len(rows[-1][0])
                _check_size(source, size)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                while rows and not rows[-1][0]:
                    rows.pop()
                _check_size(source, sum(times for _, times in rows))
                sheets[element.get(f"{_TABLE}name", "")], rows = rows, []
    yield table_in(
        {name: partial(_expanded, own) for name, own in sheets.items()}, source, wanted, style, sheet
    )


def _expanded(rows: list[tuple[list[Cell], int]]) -> Iterator[list[Cell]]:
    return (cells for cells, times in rows for _ in range(times))


def _check_size(source: str, cells: int) -> None:
    if cells > limits.MAX_SHEET_CELLS:
        raise ValueError(
            f"{source} is past the limit of {limits.MAX_SHEET_CELLS:,} cells. Delete any stray cells, or "
            "save it as CSV."
        )


def _cells(row: Element, source: str) -> list[Cell]:
    runs = [(_value(cell), int(cell.get(f"{_TABLE}number-columns-repeated", 1))) for cell in row]
    while runs and runs[-1][0] is None:
        runs.pop()
    if sum(times for _, times in runs) > _MOST_COLUMNS:
        raise ValueError(f"{source} has a row of more than {_MOST_COLUMNS:,} cells. Save it as CSV.")
    return [cell for value, times in runs for cell in [(value, "General")] * times]


def _value(cell: Element) -> Any:
    """A number in full, however few of its digits are shown; anything else as it is shown."""
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        number = float(cell.attrib[f"{_OFFICE}value"])
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") == "true"
    return "\n".join(map(_text, cell.findall(f"{_TEXT}p"))) or None


def _text(element: Element) -> str:
    spaces = " " * min(int(element.get(f"{_TEXT}c", 1)), _MOST_SPACES)
    own = {f"{_TEXT}s": spaces, f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}.get(
        element.tag, element.text or ""
    )
    return own + "".join(_text(child) + (child.tail or "") for child in element)
