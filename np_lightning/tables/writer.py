"""Write rows as CSV, TSV or xlsx, so that no text can turn into a formula."""

import csv
import math
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from np_lightning.files import PathLike, atomic_path, require_extra
from np_lightning.tables.cells import FORMULA_STARTS, NUMBER, TableError

_XLSX_ROWS = 1_048_576


def _blank_if_missing(cell: Any) -> Any:
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else cell


def _as_text(cell: Any) -> Any:
    """A leading apostrophe is the spreadsheets' mark for text; the reader takes it off again."""
    risky = (
        isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) and not NUMBER.fullmatch(cell)
    )
    return f"'{cell}" if risky else _blank_if_missing(cell)


def _write_delimited(stream: TextIO, rows: Iterable[Sequence[Any]], delimiter: str) -> None:
    plain = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    # A spreadsheet set to another delimiter would split an unquoted "a;=b" and find a formula in it.
    quoted = csv.writer(stream, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        splittable = any(isinstance(cell, str) and any(mark in cell for mark in ",;\t\r") for cell in row)
        (quoted if splittable else plain).writerow(map(_as_text, row))


def _write_xlsx(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    require_extra("openpyxl", "xlsx", "Writing xlsx")
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def typed(value: Any) -> Any:
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"
        return cell

    try:
        for count, row in enumerate(rows):
            if count == _XLSX_ROWS:
                raise TableError(f"An xlsx sheet holds at most {_XLSX_ROWS:,} rows. Write a CSV file.")
            sheet.append([typed(_blank_if_missing(cell)) for cell in row])
    finally:
        book.save(path)  # also closes the sheet's own scratch file


def write_table(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]], *, for_excel: bool = False
) -> None:
    """Stream rows to a file, which appears only once it is whole, or as CSV to standard output.

    `for_excel` adds the byte-order mark without which Excel garbles non-ASCII text in a CSV file.
    """
    lines = chain([header], rows)
    if path is None:
        return _write_delimited(sys.stdout, lines, ",")
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise TableError(f"Cannot tell the format of {path}. End the name in .csv, .tsv or .xlsx.")
    with atomic_path(path) as scratch:
        if suffix == ".xlsx":
            return _write_xlsx(scratch, lines)
        with scratch.open(
            "w", encoding="utf-8-sig" if for_excel else "utf-8", errors="backslashreplace", newline=""
        ) as stream:
            _write_delimited(stream, lines, "\t" if suffix == ".tsv" else ",")
