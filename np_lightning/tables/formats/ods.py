"""OpenDocument spreadsheets, as LibreOffice saves them.

A file may say that a cell repeats a billion times. Libraries expand that before we could refuse it, so the
XML is read here. A *run* is a cell or a row, with the number of times that it repeats.
"""

import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.tables import limits
from np_lightning.tables.formats.workbook import GENERAL_FORMAT, table_in
from np_lightning.tables.table import Cell, Style, Table

# XML namespaces, as ElementTree puts them before a name.
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_MAX_SPACES = 1000
_MAX_COLUMNS = 2**14
_EXACT_INTEGERS_BELOW = 2**53  # in a float

_RowRun = tuple[list[Cell], int]


def read_ods(
    file: Path, source: str, wanted: Sequence[str], style: Style, sheet: str | None
) -> Iterator[Table]:
    """Read, as one piece, the `sheet` that is named, or else the only one that has the `wanted` columns."""
    with zipfile.ZipFile(file) as archive, archive.open("content.xml") as stream:
        runs_by_sheet = _read_sheets(stream, source)
    sheets = {name: partial(_expanded, runs) for name, runs in runs_by_sheet.items()}
    yield table_in(sheets, source, wanted, style, sheet)


def _read_sheets(content: IO[bytes], source: str) -> dict[str, list[_RowRun]]:
    """Read each sheet's runs of rows, and refuse the file as soon as they would expand past the limit."""
    sheets = {}
    runs: list[_RowRun] = []
    n_cells = 0
    for _, element in iterparse(content):  # at each element's end, so a sheet follows its rows
        if element.tag == f"{_TABLE}table-row":
            cells = _cells_of(element, source)
            repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
            runs.append((cells, repeats))
            n_cells += repeats * len(cells)
            _check_cell_count(source, n_cells)
            element.clear()
        elif element.tag == f"{_TABLE}table":
            _drop_empty_rows_at_the_end(runs)
            n_rows = sum(repeats for _, repeats in runs)
            _check_cell_count(source, n_rows)  # empty rows have no cells, but take time too
            sheets[element.get(f"{_TABLE}name", "")] = runs
            runs = []
    return sheets


def _drop_empty_rows_at_the_end(runs: list[_RowRun]) -> None:
    while runs:
        last_cells, _ = runs[-1]
        if last_cells:
            return
        runs.pop()


def _expanded(runs: list[_RowRun]) -> Iterator[list[Cell]]:
    for cells, repeats in runs:
        for _ in range(repeats):
            yield cells


def _check_cell_count(source: str, n_cells: int) -> None:
    if n_cells > limits.MAX_SHEET_CELLS:
        raise CalibrationError(
            f"{source} is past the limit of {limits.MAX_SHEET_CELLS:,} cells. Delete any stray cells, or "
            "save it as CSV.",
            code="past-limit",
        )


def _cells_of(row: Element, source: str) -> list[Cell]:
    """Expand a row's runs of cells, up to the last one that has a value."""
    runs = [(_value_of(cell), int(cell.get(f"{_TABLE}number-columns-repeated", 1))) for cell in row]
    while runs and runs[-1][0] is None:
        runs.pop()
    if sum(repeats for _, repeats in runs) > _MAX_COLUMNS:
        raise CalibrationError(
            f"{source} has a row of more than {_MAX_COLUMNS:,} cells. Save it as CSV.", code="past-limit"
        )
    cells: list[Cell] = []
    for value, repeats in runs:
        cells += [(value, GENERAL_FORMAT)] * repeats
    return cells


def _value_of(cell: Element) -> Any:
    """Read a number in full, however few of its digits are shown, and anything else as it is shown."""
    value_type = cell.get(f"{_OFFICE}value-type")
    if value_type in ("float", "percentage", "currency"):
        number = float(cell.attrib[f"{_OFFICE}value"])
        if number.is_integer() and abs(number) < _EXACT_INTEGERS_BELOW:
            return int(number)
        return number
    if value_type == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") == "true"
    paragraphs = cell.findall(f"{_TEXT}p")
    return "\n".join(map(_text_of, paragraphs)) or None


def _text_of(element: Element) -> str:
    """Join the text in an element and its children. Spaces, tabs and line breaks are elements too."""
    if element.tag == f"{_TEXT}s":
        n_spaces = int(element.get(f"{_TEXT}c", 1))
        start = " " * min(n_spaces, _MAX_SPACES)
    elif element.tag == f"{_TEXT}tab":
        start = "\t"
    elif element.tag == f"{_TEXT}line-break":
        start = "\n"
    else:
        start = element.text or ""
    return start + "".join(_text_of(child) + (child.tail or "") for child in element)
