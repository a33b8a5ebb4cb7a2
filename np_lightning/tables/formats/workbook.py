"""Workbooks, with their cells as the sheet shows them."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.files import require_extra
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.table import SEARCHED_ROWS, Style, Table, find_header, no_header_error
from np_lightning.tables.text import cell_text

Cell = tuple[Any, str]
EMPTY: Cell = (None, "General")


def shown(value: Any, number_format: str) -> Any:
    """The value, but with the zeros that its format pads it with, and a date without a time that it hides."""
    if isinstance(value, datetime.datetime) and not re.search(
        "[hs]", re.sub(r'\[.*?]|".*?"', "", number_format.lower())
    ):
        return value.date()
    # An identifier, such as P0042. Without the padding it is a price or a grade, and stays a number.
    prefixed = re.fullmatch(r'"([^"\d]+)"(000+)', number_format)
    if prefixed and type(value) is int and value >= 0:
        return prefixed[1] + str(value).zfill(len(prefixed[2]))
    digits = number_format.replace("\\", "").replace('"', "")
    if type(value) is int and value >= 0 and re.fullmatch(r"0[0 -]*0", digits):
        padded = list(str(value).zfill(digits.count("0")))
        surplus = "".join(padded[: len(padded) - digits.count("0")])
        rest = iter(padded[len(surplus) :])
        return surplus + re.sub("0", lambda _: next(rest), digits)
    return value


class SeveralSheets(ValueError):
    def __init__(self, source: str, names: list[str]) -> None:
        super().__init__(f"{source} has such a table on each of the sheets {names}. Choose one with --sheet.")
        self.names = names


def read_xlsx(
    file: Path, source: str, wanted: Sequence[str], style: Style, sheet: str | None
) -> Iterator[Table]:
    require_extra("openpyxl", "xlsx", "Reading xlsx")
    import openpyxl

    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        table = table_in(
            {page.title: partial(_rows, page) for page in book.worksheets}, source, wanted, style, sheet
        )
    yield table


def table_in(
    sheets: Mapping[str, Callable[[], Iterator[list[Cell]]]],
    source: str,
    wanted: Sequence[str],
    style: Style,
    sheet: str | None,
) -> Table:
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{source} has no sheet called {sheet!r}; its sheets are {list(sheets)}.")
    tops = {
        name: [[cell_text(value) for value, _ in row] for row in islice(rows(), SEARCHED_ROWS)]
        for name, rows in sheets.items()
        if sheet in (None, name)
    }
    headers = {name: at for name, top in tops.items() if (at := find_header(top, wanted)) is not None}
    if not headers:
        raise no_header_error(source, [row for top in tops.values() for row in top], wanted)
    if len(headers) > 1:
        raise SeveralSheets(source, list(headers))
    [(name, at)] = headers.items()
    body = _body(sheets[name](), source, at + 1)
    width = max([len(tops[name][at]), *map(len, body.values())])
    header = [tidy(cell) for cell in tops[name][at]] + [""] * (width - len(tops[name][at]))
    columns = [[row[index] if index < len(row) else EMPTY for row in body.values()] for index in range(width)]
    cells = [pa.array([cell_text(shown(*cell)) for cell in column], pa.string()) for column in columns]
    return Table(source, header, cells, np.array(list(body), dtype=np.int64), style, list(columns))


def _rows(page: Any) -> Iterator[list[Cell]]:
    page.reset_dimensions()  # or every row would be padded to the size that the sheet claims
    for cells in page.iter_rows():
        end = next((index for index in range(len(cells), 0, -1) if cells[index - 1].value is not None), 0)
        yield [EMPTY if cell.value is None else (cell.value, cell.number_format) for cell in cells[:end]]


def _body(rows: Iterator[list[Cell]], source: str, header_rows: int) -> dict[int, list[Cell]]:
    """The rows that have content, by their number."""
    body, width, size = {}, 0, 0
    for number, row in enumerate(rows, 1):
        width = max(width, len(row))
        if row and number * width > limits.MAX_SHEET_CELLS:
            raise ValueError(
                f"{source} reaches to cell {_column_letters(width)}{number}, past the limit of "
                f"{limits.MAX_SHEET_CELLS:,} cells. Delete any stray cells far from the table, or save it "
                "as CSV."
            )
        if row and number > header_rows:
            size += sum(len(value) for value, _ in row if isinstance(value, str))
            limits.check_size(source, size)
            body[number] = row
    return body


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number else ""
