"""Write CSV, TSV, xlsx, Parquet or JSON, so that no cell changes and no text turns into a formula."""

import datetime
import json
import math
import re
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
from np_lightning.stats.problem.spelling import NUMBER
from np_lightning.tables.buffers import raw_bytes
from np_lightning.tables.formats.workbook import shown
from np_lightning.tables.table import Style, Table
from np_lightning.tables.text import as_text, cell_text, python_array

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", ".parquet")
_XLSX_ROWS, _XLSX_CHARACTERS, _XLSX_DIGITS = 1_048_576, 32_767, 15
_FORMULA_START = r"[=+\-@\t\r\n]"


def write_pieces(path: PathLike | None, pieces: Iterable[Table]) -> None:
    """Stream a table to standard output, or to a file with one of the `SUFFIXES` that appears once whole."""
    if path is None:
        return _write_text(pieces, lambda data: sys.stdout.write(data.decode()), "")
    suffix = Path(path).suffix.lower()
    with atomic_path(path) as scratch:
        if suffix not in TEXT_SUFFIXES:
            return (_write_xlsx if suffix == ".xlsx" else _write_parquet)(scratch, pieces)
        with scratch.open("wb") as stream:
            _write_text(pieces, stream.write, suffix)


def write_table(path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_pieces(path, pieces_of(header, rows))


def pieces_of(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[Table]:
    stream, style = iter(rows), Style()
    piece = list(islice(stream, 256))
    while True:
        columns = [python_array([row[index] for row in piece]) for index in range(len(header))]
        yield Table("", list(header), columns, np.arange(len(piece)), style)
        if not (piece := list(islice(stream, 256))):
            return


def _write_text(pieces: Iterable[Table], write: Callable[[bytes], object], suffix: str) -> None:
    for index, piece in enumerate(pieces):
        style = piece.style
        converted = suffix == ".csv" and style.delimiter in "\t "
        delimiter = "\t" if suffix == ".tsv" else "," if converted else style.delimiter or ","
        end = style.line_end if suffix else "\n"
        if not index:
            # Without this mark, Excel garbles text that is not ASCII.
            write(b"\xef\xbb\xbf" * bool(suffix and style.for_excel))
            write(_lines([python_array([name]) for name in piece.header], delimiter, end))
        write(_lines(_readable(piece), delimiter, end) if len(piece) else b"")


def _readable(piece: Table) -> list[pa.Array]:
    """The columns; but pandas' periods, which are stored as counts, as text."""
    schema = piece.style.schema
    described = (schema.pandas_metadata or {}).get("columns", ()) if schema is not None else ()
    kinds = {own["field_name"]: own["numpy_type"] for own in described}
    return [
        _periods_as_text(column, kinds[name][7:-1]) if kinds.get(name, "").startswith("period[") else column
        for name, column in zip(piece.header, piece.cells, strict=True)
    ]


def _periods_as_text(column: pa.Array, frequency: str) -> pa.Array:
    import pandas as pd

    counts = getattr(column, "storage", column).to_pylist()
    return pa.array(
        [None if n is None else str(pd.Period(ordinal=n, freq=frequency)) for n in counts], pa.string()
    )


def _lines(columns: Sequence[pa.Array], delimiter: str, end: str) -> bytes:
    texts = [_guarded(as_text(column), delimiter) for column in columns]
    lines = pc.binary_join_element_wise(pc.binary_join_element_wise(*texts, delimiter), "", end)
    return raw_bytes(lines)[: pc.sum(pc.binary_length(lines)).as_py()]


def _guarded(cells: pa.Array, delimiter: str) -> pa.Array:
    raw = raw_bytes(cells)
    if raw.translate(None, b"0123456789.") == b"":  # the usual case, which needs no pattern
        return cells
    risky = pc.match_substring_regex(cells, f"^ *{_FORMULA_START}")
    if pc.any(risky).as_py():
        harmless = pc.match_substring_regex(cells, f"^ *({NUMBER.pattern}%?|[+-]|-(?i:inf|infinity)) *$")
        # A leading apostrophe is the spreadsheets' mark for text; the reader takes it off again.
        cells = pc.if_else(pc.and_not(risky, harmless), pc.binary_join_element_wise("'", cells, ""), cells)
    if not any(mark in raw for mark in (delimiter.encode(), *(bytes([b]) for b in b'"\r\n,;\t'))):
        return cells
    # A spreadsheet set to another delimiter would split an unquoted "a;=b", and find a formula in it.
    breaks = pc.match_substring_regex(
        cells, f'["\\r\\n{re.escape(delimiter).strip(chr(92))}]|[,;\\t] *{_FORMULA_START}'
    )
    return pc.if_else(
        breaks, pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', ""), cells
    )


def _values(piece: Table) -> list[list[Any]]:
    """Each column's cells as Python values; those of a sheet as it shows them."""
    sheet: list[Any] = piece.sheet_cells or [None] * len(piece.header)
    return [
        [shown(*cell) for cell in own] if own else _as_python(column)
        for own, column in zip(sheet, _readable(piece), strict=True)
    ]


def _as_python(column: pa.Array) -> list[Any]:
    # Python's times end at microseconds.
    return (
        as_text(column)
        if getattr(column.type, "unit", "") == "ns" and getattr(column.type, "tz", None)
        else column
    ).to_pylist()


def _write_parquet(path: Path, pieces: Iterable[Table]) -> None:
    from pyarrow import parquet

    def arrow(piece: Table) -> pa.Table:
        columns = list(map(python_array, _values(piece))) if piece.sheet_cells else piece.cells
        schema = piece.style.schema
        is_whole = schema is not None and piece.header[: len(schema)] == schema.names
        return pa.table(
            columns, names=piece.header, metadata=schema.metadata if schema and is_whole else None
        )

    tables = map(arrow, pieces)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def write_json(pieces: Iterable[Table]) -> None:
    """A list of objects, to standard output."""
    separator = "["
    for piece in pieces:
        for row in zip(*_values(piece), strict=True):
            cells = (None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row)
            sys.stdout.write(
                separator + json.dumps(dict(zip(piece.header, cells, strict=True)), default=cell_text)
            )
            separator = ",\n"
    print("[]" if separator == "[" else "]")


def _write_xlsx(path: Path, pieces: Iterable[Table]) -> None:
    require_extra("openpyxl", "xlsx", "Writing xlsx")
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet, count = book.create_sheet(), 1

    def cell(value: Any, number_format: str = "General") -> Any:
        if not _sheet_holds(value):
            value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", cell_text(value))
            if len(value) > _XLSX_CHARACTERS:
                raise ValueError(
                    f"An xlsx cell holds at most {_XLSX_CHARACTERS:,} characters. Write a CSV file."
                )
        if value == "" or (number_format == "General" and not isinstance(value, str | float)):
            return None if value == "" else value
        # openpyxl would write 16 digits of a float, and a double needs 17.
        written = WriteOnlyCell(sheet, repr(value) if isinstance(value, float) else value)
        written.number_format = number_format
        if isinstance(value, str | float):
            written.data_type = "s" if isinstance(value, str) else "n"
        return written

    try:
        for index, piece in enumerate(pieces):
            count += len(piece)
            if count > _XLSX_ROWS:
                raise ValueError(f"An xlsx sheet holds at most {_XLSX_ROWS:,} rows. Write a CSV file.")
            if not index:
                sheet.append([cell(name) for name in piece.header])
            own: list[Any] = piece.sheet_cells or [None] * len(piece.header)
            columns = [
                cells or [(value,) for value in _as_python(column)]
                for cells, column in zip(own, _readable(piece), strict=True)
            ]
            for row in zip(*columns, strict=True):
                sheet.append([cell(*entry) for entry in row])
    finally:
        book.save(path)  # also closes the sheet's own scratch file


def _sheet_holds(value: Any) -> bool:
    """Whether a spreadsheet has a type that keeps the value whole. All else goes in as text."""
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "tzinfo", None) is None and getattr(value, "year", 2000) >= 1900
    if isinstance(value, datetime.timedelta):
        return True
    if isinstance(value, Decimal):
        return len(value.as_tuple().digits) <= _XLSX_DIGITS
    return (isinstance(value, int) and abs(value) < 10**_XLSX_DIGITS) or (
        isinstance(value, float) and math.isfinite(value)
    )
