"""CSV and TSV: work out the encoding, the delimiter and the header row, then let pandas parse."""

import codecs
import csv
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from np_lightning.tables.cells import TableError, tidy
from np_lightning.tables.header import SEARCHED_ROWS, find_header, no_header_error
from np_lightning.tables.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_SAMPLE_BYTES = 2**18
# Before 3.1, pandas rounds the last digit unless asked not to.
_EXACT_FLOATS = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def _as_utf8(raw: bytes, source: str, encoding: str | None) -> tuple[bytes, list[str]]:
    declared = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    start = raw[:1000]
    if declared is None and start.count(0) > len(start) / 4:
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if declared is None and raw.isascii():
        return raw, []
    try:
        return raw.decode(declared or "utf-8").encode(), []
    except LookupError:
        raise TableError(f"There is no encoding called {declared!r}.") from None
    except UnicodeDecodeError as error:
        if declared is None and not set(raw) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
            note = (
                f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, pass --encoding."
            )
            return raw.decode("cp1252").encode(), [note]
        line = raw.count(b"\n", 0, error.start) + 1
        raise TableError(
            f"{source}, line {line}: this is not {declared or 'UTF-8'} text. Name its encoding with "
            "--encoding."
        ) from None


def _first_rows(sample: str, delimiter: str) -> list[list[str]]:
    try:
        return list(
            islice(
                csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True),
                SEARCHED_ROWS,
            )
        )
    except csv.Error:
        return []


def read_delimited(path: Path, wanted: Sequence[str], as_text: bool, encoding: str | None) -> Table:
    source = str(path)
    raw, notes = _as_utf8(path.read_bytes(), source, encoding)
    raw = raw.removesuffix(b"\x1a")  # DOS's end-of-file mark
    if b"\0" in raw:
        raise TableError(
            f"{source} is not a table, or is damaged. Give a CSV, TSV, xlsx, Parquet or npz file."
        )
    sample = raw[:_SAMPLE_BYTES].decode(errors="ignore")
    readings = {delimiter: _first_rows(sample, delimiter) for delimiter in _DELIMITERS}
    headers = {mark: at for mark, rows in readings.items() if (at := find_header(rows, wanted)) is not None}
    if not headers:
        raise no_header_error(
            source, max(readings.values(), key=lambda rows: max(map(len, rows[:5]), default=0)), wanted
        )
    delimiter = max(headers, key=lambda mark: len(readings[mark][headers[mark]]))
    rows, at = readings[delimiter], headers[delimiter]
    header = [tidy(name) for name in rows[at]]
    if len(header) == 1 and delimiter == ",":
        delimiter = ";"  # a lone column has no delimiter, so a comma in it is a decimal mark

    # One spare column shows rows with too many cells, which pandas would otherwise cut or shift.
    width = max(map(len, rows[at:])) + 1
    try:
        cells = pd.read_csv(
            io.BytesIO(raw),
            sep=delimiter,
            header=None,
            names=range(width),
            skiprows=at + 1,
            dtype=object if as_text else None,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        raise TableError(
            f"{source} has uneven rows or an unclosed quote: {str(error).rpartition('error: ')[2].strip()}."
        ) from None
    cells.index = pd.RangeIndex(at + 2, at + 2 + len(cells))
    spare = cells.iloc[:, len(header) :].dropna(how="all")
    if len(spare):
        raise TableError(
            f"{source}, row {spare.index[0]}: there are more cells than the header's {len(header)}. Put "
            f"quotes around values that contain {delimiter!r}, and give every column a name."
        )
    return Table(source, header, cells.iloc[:, : len(header)], comma_is_decimal=delimiter == ";", notes=notes)
