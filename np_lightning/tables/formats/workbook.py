"""Workbooks, with their cells as the sheet shows them.

A `Cell` is a value and its number format, such as `(42, "0000")`, which a sheet shows as 0042. xlsx files
are read here; finding the table among the sheets, in `table_in`, serves ods files too.
"""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.files import require_extra
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.table import SEARCHED_ROWS, Cell, Style, Table, find_header, no_header_error
from np_lightning.tables.text import cell_text

GENERAL_FORMAT = "General"  # of a cell that was given none
EMPTY: Cell = (None, GENERAL_FORMAT)

_RowReader = Callable[[], Iterator[list[Cell]]]  # each call starts at the top of its sheet


class SeveralSheets(CalibrationError):
    """More than one sheet has the wanted columns. `names` are those sheets."""

    code = "bad-worksheet"

    def __init__(self, source: str, names: list[str]) -> None:
        super().__init__(f"{source} has such a table on each of the sheets {names}. Choose one with --sheet.")
        self.source = source
        self.names = names

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception is otherwise copied, as in `reworded`, by calling its class with the message alone.
        return type(self), (self.source, self.names), {"args": self.args}


def shown(value: Any, number_format: str) -> Any:
    """Return the value as its format shows it: padded with zeros, or as a date without the hidden time."""
    if isinstance(value, datetime.datetime) and not _shows_time(number_format):
        return value.date()
    if type(value) is not int or value < 0:
        return value
    # An identifier, such as P0042. Without the padding it is a price or a grade, and stays a number.
    identifier = re.fullmatch(r'"([^"\d]+)"(000+)', number_format)
    if identifier:
        prefix, zeros = identifier.groups()
        return prefix + str(value).zfill(len(zeros))
    template = number_format.replace("\\", "").replace('"', "")
    if re.fullmatch(r"0[0 -]*0", template):
        return _digits_in_template(value, template)
    return value


def _shows_time(number_format: str) -> bool:
    """Tell whether a format has hours or seconds, outside its brackets and quoted text."""
    placeholders = re.sub(r'\[.*?]|".*?"', "", number_format.lower())
    return "h" in placeholders or "s" in placeholders


def _digits_in_template(number: int, template: str) -> str:
    """Put a number's digits in place of the zeros of a template such as 000-00. Any surplus goes in front."""
    n_places = template.count("0")
    digits = str(number).zfill(n_places)
    surplus = digits[:-n_places]
    placed_digits = iter(digits[-n_places:])
    return surplus + re.sub("0", lambda _: next(placed_digits), template)


def read_xlsx(
    file: Path, source: str, wanted: Sequence[str], style: Style, sheet: str | None
) -> Iterator[Table]:
    """Read, as one piece, the `sheet` that is named, or else the only one that has the `wanted` columns."""
    require_extra("openpyxl", "xlsx", "Reading xlsx")
    import openpyxl

    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheets = {worksheet.title: partial(_xlsx_rows, worksheet) for worksheet in book.worksheets}
        table = table_in(sheets, source, wanted, style, sheet)
    yield table


def _xlsx_rows(worksheet: Any) -> Iterator[list[Cell]]:
    """Yield each row's cells, up to the last one that has a value."""
    worksheet.reset_dimensions()  # or every row would be padded to the size that the sheet claims
    for cells in worksheet.iter_rows():
        end = len(cells)
        while end > 0 and cells[end - 1].value is None:
            end -= 1
        yield [EMPTY if cell.value is None else (cell.value, cell.number_format) for cell in cells[:end]]


def table_in(
    sheets: Mapping[str, _RowReader], source: str, wanted: Sequence[str], style: Style, sheet: str | None
) -> Table:
    """Read the table on the `sheet` that is named, or else on the only one that has the `wanted` columns."""
    if sheet is not None:
        if sheet not in sheets:
            raise CalibrationError(
                f"{source} has no sheet called {sheet!r}; its sheets are {list(sheets)}.",
                code="bad-worksheet",
            )
        sheets = {sheet: sheets[sheet]}
    sheet_name, header_index, header = _find_the_header(sheets, source, wanted)
    body = _read_body(sheets[sheet_name](), source, header_rows=header_index + 1)

    width = max([len(header), *map(len, body.values())])
    header = [tidy(name) for name in header] + [""] * (width - len(header))
    sheet_cells: list[list[Cell] | None] = []
    text_columns = []
    for position in range(width):
        column = [row[position] if position < len(row) else EMPTY for row in body.values()]
        texts = [cell_text(shown(value, number_format)) for value, number_format in column]
        sheet_cells.append(column)
        text_columns.append(pa.array(texts, pa.string()))
    row_numbers = np.array(list(body), dtype=np.int64)
    return Table(source, header, text_columns, row_numbers, style, sheet_cells)


def _find_the_header(
    sheets: Mapping[str, _RowReader], source: str, wanted: Sequence[str]
) -> tuple[str, int, list[str]]:
    """Find the one sheet that has the `wanted` columns. Return its name, and its header's index and cells."""
    searched_rows = []
    headers = []
    for sheet_name, read_rows in sheets.items():
        top_rows = [[cell_text(value) for value, _ in row] for row in islice(read_rows(), SEARCHED_ROWS)]
        searched_rows += top_rows
        header_index = find_header(top_rows, wanted)
        if header_index is not None:
            headers.append((sheet_name, header_index, top_rows[header_index]))
    if not headers:
        raise no_header_error(source, searched_rows, wanted)
    if len(headers) > 1:
        raise SeveralSheets(source, [sheet_name for sheet_name, _, _ in headers])
    return headers[0]


def _read_body(rows: Iterator[list[Cell]], source: str, header_rows: int) -> dict[int, list[Cell]]:
    """Collect the rows below the header that have content, by their number, within the size limits."""
    body = {}
    width = 0
    n_characters = 0
    for number, row in enumerate(rows, 1):
        if not row:
            continue
        width = max(width, len(row))
        if number * width > limits.MAX_SHEET_CELLS:
            raise CalibrationError(
                f"{source} reaches to cell {_column_letters(width)}{number}, past the limit of "
                f"{limits.MAX_SHEET_CELLS:,} cells. Delete any stray cells far from the table, or save it "
                "as CSV.",
                code="past-limit",
            )
        if number > header_rows:
            n_characters += sum(len(value) for value, _ in row if isinstance(value, str))
            limits.check_size(source, n_characters)
            body[number] = row
    return body


def _column_letters(number: int) -> str:
    """Name a column as a spreadsheet does: 1 is A, and 27 is AA."""
    letters = ""
    while number:
        number, letter_index = divmod(number - 1, len(ascii_uppercase))
        letters = ascii_uppercase[letter_index] + letters
    return letters
