"""Write CSV, TSV, xlsx, Parquet or JSON, so that no cell changes and no text turns into a formula.

A table arrives in *pieces*: `Table`s of some rows each, which share a header and a `Style`. Text is written
in the style in which it was read, as far as the output's suffix allows.
"""

import codecs
import datetime
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from np_lightning.files import PathLike, atomic_path, require_extra
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import NUMBER
from np_lightning.tables.buffers import raw_bytes
from np_lightning.tables.formats.workbook import GENERAL_FORMAT, shown
from np_lightning.tables.table import Cell, Style, Table
from np_lightning.tables.text import as_text, cell_text, python_array

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", ".parquet")
_ROWS_PER_PIECE = 256
_XLSX_MAX_ROWS = 1_048_576
_XLSX_MAX_CHARACTERS = 32_767
_XLSX_MAX_DIGITS = 15
_XLSX_FIRST_YEAR = 1900
_FORMULA_START = r"[=+\-@\t\r\n]"
_NUMBER_OR_SIGN = f"^ *({NUMBER.pattern}%?|[+-]|-(?i:inf|infinity)) *$"
_MARKS_THAT_MAY_NEED_QUOTES = (b'"', b"\r", b"\n", b",", b";", b"\t")


def write_pieces(path: PathLike | None, pieces: Iterable[Table]) -> None:
    """Stream a table to standard output, or to a file with one of the `SUFFIXES` that appears once whole."""
    if path is None:
        _write_text(pieces, lambda data: sys.stdout.write(data.decode()), suffix="")
        return
    suffix = Path(path).suffix.lower()
    with atomic_path(path) as scratch:
        if suffix in TEXT_SUFFIXES:
            with scratch.open("wb") as stream:
                _write_text(pieces, stream.write, suffix)
        elif suffix == ".xlsx":
            _write_xlsx(scratch, pieces)
        else:
            _write_parquet(scratch, pieces)


def write_table(path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write rows of Python values to a file, or to standard output if `path` is None."""
    write_pieces(path, pieces_of(header, rows))


def pieces_of(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[Table]:
    """Gather rows of Python values into pieces. There is always one, so that the header is written."""
    style = Style()

    def as_piece(batch: list[Sequence[Any]]) -> Table:
        columns = [python_array([row[position] for row in batch]) for position in range(len(header))]
        return Table("", list(header), columns, np.arange(len(batch)), style)

    remaining = iter(rows)
    yield as_piece(list(islice(remaining, _ROWS_PER_PIECE)))
    while batch := list(islice(remaining, _ROWS_PER_PIECE)):
        yield as_piece(batch)


def _write_text(pieces: Iterable[Table], write: Callable[[bytes], object], suffix: str) -> None:
    """Write delimited text. An empty `suffix` means standard output."""
    is_file = bool(suffix)
    for index, piece in enumerate(pieces):
        delimiter = _delimiter_for(suffix, piece.style)
        line_end = piece.style.line_end if is_file else "\n"
        if index == 0:
            if is_file and piece.style.for_excel:
                write(codecs.BOM_UTF8)  # without it, Excel garbles text that is not ASCII
            write(_as_lines([python_array([name]) for name in piece.header], delimiter, line_end))
        if len(piece):
            write(_as_lines(_readable_columns(piece), delimiter, line_end))


def _delimiter_for(suffix: str, style: Style) -> str:
    """Keep the delimiter that was read, unless the suffix promises another."""
    if suffix == ".tsv":
        return "\t"
    if suffix == ".csv" and style.delimiter in ("\t", " "):
        return ","
    return style.delimiter or ","


def _readable_columns(piece: Table) -> list[pa.Array]:
    """Return the columns, with pandas' periods, which are stored as counts, turned into text."""
    pandas_types = _pandas_types(piece.style.schema)
    columns = []
    for name, column in zip(piece.header, piece.cells, strict=True):
        pandas_type = pandas_types.get(name, "")
        if pandas_type.startswith("period["):
            frequency = pandas_type.removeprefix("period[").removesuffix("]")
            column = _periods_as_text(column, frequency)
        columns.append(column)
    return columns


def _pandas_types(schema: pa.Schema | None) -> dict[str, str]:
    """Look up the type that pandas noted for each column, if pandas wrote the file."""
    if schema is None:
        return {}
    metadata = schema.pandas_metadata or {}
    return {column["field_name"]: column["numpy_type"] for column in metadata.get("columns", ())}


def _periods_as_text(column: pa.Array, frequency: str) -> pa.Array:
    import pandas as pd

    counts = getattr(column, "storage", column).to_pylist()
    texts = [None if count is None else str(pd.Period(ordinal=count, freq=frequency)) for count in counts]
    return pa.array(texts, pa.string())


def _as_lines(columns: Sequence[pa.Array], delimiter: str, line_end: str) -> bytes:
    texts = [_escaped(as_text(column), delimiter) for column in columns]
    rows = pc.binary_join_element_wise(*texts, delimiter)  # the last argument is the separator
    lines = pc.binary_join_element_wise(rows, "", line_end)
    n_bytes = pc.sum(pc.binary_length(lines)).as_py()
    return raw_bytes(lines)[:n_bytes]


def _escaped(cells: pa.Array, delimiter: str) -> pa.Array:
    """Escape the cells that a spreadsheet would run as formulas, or split."""
    raw = raw_bytes(cells)
    if raw.translate(None, b"0123456789.") == b"":  # plain numbers: the usual case, which needs no pattern
        return cells
    cells = _with_formulas_as_text(cells)
    if any(mark in raw for mark in (delimiter.encode(), *_MARKS_THAT_MAY_NEED_QUOTES)):
        cells = _quoted_where_needed(cells, delimiter)
    return cells


def _with_formulas_as_text(cells: pa.Array) -> pa.Array:
    starts_like_formula = pc.match_substring_regex(cells, f"^ *{_FORMULA_START}")
    if not pc.any(starts_like_formula).as_py():
        return cells
    is_formula = pc.and_not(starts_like_formula, pc.match_substring_regex(cells, _NUMBER_OR_SIGN))
    # A leading apostrophe is the spreadsheets' mark for text; the reader takes it off again.
    marked = pc.binary_join_element_wise("'", cells, "")
    return pc.if_else(is_formula, marked, cells)


def _quoted_where_needed(cells: pa.Array, delimiter: str) -> pa.Array:
    breaks_the_row = rf'["\r\n{delimiter}]'
    # A spreadsheet set to another delimiter would split an unquoted "a;=b", and find a formula in it.
    hides_a_formula = rf"[,;\t] *{_FORMULA_START}"
    needs_quotes = pc.match_substring_regex(cells, f"{breaks_the_row}|{hides_a_formula}")
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, cells)


def _with_sheet_cells(piece: Table) -> Iterator[tuple[pa.Array, list[Cell] | None]]:
    """Pair each column with the cells that a workbook had for it, if it came from one."""
    sheet_cells = piece.sheet_cells or [None] * len(piece.header)
    return zip(_readable_columns(piece), sheet_cells, strict=True)


def _python_columns(piece: Table) -> list[list[Any]]:
    """Turn each column into Python values; a workbook's, as its sheet shows them."""
    columns = []
    for column, sheet_cells in _with_sheet_cells(piece):
        if sheet_cells:
            columns.append([shown(value, number_format) for value, number_format in sheet_cells])
        else:
            columns.append(_as_python(column))
    return columns


def _as_python(column: pa.Array) -> list[Any]:
    has_nanoseconds = getattr(column.type, "unit", "") == "ns"
    if has_nanoseconds and getattr(column.type, "tz", None):  # Python's times end at microseconds
        column = as_text(column)
    return column.to_pylist()


def _write_parquet(path: Path, pieces: Iterable[Table]) -> None:
    from pyarrow import parquet

    tables = map(_as_arrow_table, pieces)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _as_arrow_table(piece: Table) -> pa.Table:
    columns = piece.cells
    if piece.sheet_cells:
        columns = [python_array(values) for values in _python_columns(piece)]
    # The metadata of the file that was read holds only while all of its columns are still in place.
    schema = piece.style.schema
    metadata = None
    if schema and piece.header[: len(schema)] == schema.names:
        metadata = schema.metadata
    return pa.table(columns, names=piece.header, metadata=metadata)


def write_json(pieces: Iterable[Table]) -> None:
    """Write a list with an object per row to standard output. NaN and infinity become null."""
    has_rows = False
    for piece in pieces:
        for row in zip(*_python_columns(piece), strict=True):
            values = [
                None if isinstance(value, float) and not math.isfinite(value) else value for value in row
            ]
            record = dict(zip(piece.header, values, strict=True))
            separator = ",\n" if has_rows else "["
            sys.stdout.write(separator + json.dumps(record, default=cell_text))
            has_rows = True
    print("]" if has_rows else "[]")


def _write_xlsx(path: Path, pieces: Iterable[Table]) -> None:
    require_extra("openpyxl", "xlsx", "Writing xlsx")
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    make_cell = _xlsx_cell_maker(sheet)
    n_rows = 1  # the header
    try:
        for index, piece in enumerate(pieces):
            n_rows += len(piece)
            if n_rows > _XLSX_MAX_ROWS:
                raise CalibrationError(
                    f"An xlsx sheet holds at most {_XLSX_MAX_ROWS:,} rows. Write a CSV file.",
                    code="past-limit",
                )
            if index == 0:
                sheet.append([make_cell(name, GENERAL_FORMAT) for name in piece.header])
            for row in zip(*_columns_with_formats(piece), strict=True):
                sheet.append([make_cell(value, number_format) for value, number_format in row])
    finally:
        book.save(path)  # also closes the sheet's own scratch file


def _columns_with_formats(piece: Table) -> list[list[Cell]]:
    """Give each cell the number format that it was read with, or else the general one."""
    columns = []
    for column, sheet_cells in _with_sheet_cells(piece):
        if sheet_cells:
            columns.append(sheet_cells)
        else:
            columns.append([(value, GENERAL_FORMAT) for value in _as_python(column)])
    return columns


def _xlsx_cell_maker(sheet: Any) -> Callable[[Any, str], Any]:
    """Return a function from a value and its number format to what `sheet.append` takes for a cell."""
    # Imported once here, rather than for every cell.
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def make_cell(value: Any, number_format: str) -> Any:
        if not _sheet_holds(value):
            value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", cell_text(value))
            if len(value) > _XLSX_MAX_CHARACTERS:
                raise CalibrationError(
                    f"An xlsx cell holds at most {_XLSX_MAX_CHARACTERS:,} characters. Write a CSV file.",
                    code="past-limit",
                )
        if value == "":
            return None
        if isinstance(value, str):
            cell = WriteOnlyCell(sheet, value)
            cell.data_type = "s"  # even if it starts like a formula
        elif isinstance(value, float):
            # openpyxl would write 16 digits of a float, and a double needs 17.
            cell = WriteOnlyCell(sheet, repr(value))
            cell.data_type = "n"
        elif number_format == GENERAL_FORMAT:
            return value
        else:
            cell = WriteOnlyCell(sheet, value)
        cell.number_format = number_format
        return cell

    return make_cell


def _sheet_holds(value: Any) -> bool:
    """Tell whether a spreadsheet has a type that keeps the value whole. All else goes in as text."""
    if isinstance(value, datetime.date | datetime.time):
        has_time_zone = getattr(value, "tzinfo", None) is not None
        is_too_early = isinstance(value, datetime.date) and value.year < _XLSX_FIRST_YEAR
        return not (has_time_zone or is_too_early)
    if isinstance(value, datetime.timedelta):
        return True
    if isinstance(value, Decimal):
        return len(value.as_tuple().digits) <= _XLSX_MAX_DIGITS
    if isinstance(value, int):
        return abs(value) < 10**_XLSX_MAX_DIGITS
    return isinstance(value, float) and math.isfinite(value)
