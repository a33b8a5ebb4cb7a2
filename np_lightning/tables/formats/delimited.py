"""CSV and its kin: work out the encoding, the delimiter and the header row, then parse the rows.

pyarrow parses for as long as the rows are *regular*: all of one length, each on one line, and not lined up
with spaces. From the first block that is not, Python's slower `csv` takes over, which can also name a fault.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import NUMBER, tidy
from np_lightning.tables.limits import MAX_COLUMNS, ROWS_PER_PIECE
from np_lightning.tables.table import SEARCHED_ROWS, Style, Table, find_header, no_header_error

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT_MARKS = ("#", "##", "%", "//")
_ENCODING_SAMPLE_BYTES = 1000
_LAYOUT_SAMPLE_BYTES = 2**18
_BLOCK_BYTES = 2**20
_MAX_HEADER_BYTES = 2**24
_MAX_CELL_CHARACTERS = 2**26
_MAX_LINES_TO_CLOSE_A_QUOTE = 10_000

csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))


class _NotInEncoding(CalibrationError):
    """The file's bytes are not text in the encoding that was tried."""

    code = "bad-encoding"


def as_utf8(file: Path, source: str, encoding: str | None, scratch: Path, style: Style) -> Path:
    """Return `file` itself if it is plain UTF-8, or else a copy at `scratch` that is."""
    encoding = _known_encoding(file, encoding)
    try:
        if encoding is None and _is_plain_utf8(file, source):
            return file
        _copy_as_utf8(file, source, encoding or "utf-8", scratch)
    except LookupError:
        raise CalibrationError(f"There is no encoding called {encoding!r}.", code="bad-setting") from None
    except _NotInEncoding as first_error:
        if encoding:
            raise
        try:
            _copy_as_utf8(file, source, "cp1252", scratch)
        except _NotInEncoding:
            raise first_error from None
        style.notes.append(
            f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, pass --encoding."
        )
    style.for_excel = True
    return scratch


def _known_encoding(file: Path, named_encoding: str | None) -> str | None:
    """Go by a byte-order mark, then by what the user named, and then by the signs of UTF-16."""
    with file.open("rb") as stream:
        start = stream.read(_ENCODING_SAMPLE_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if named_encoding is not None:
        return named_encoding
    # In UTF-16, every other byte of ASCII text is zero.
    if 0.25 * len(start) < start.count(0) < 0.6 * len(start):
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return None


def _is_plain_utf8(file: Path, source: str) -> bool:
    """Tell whether a UTF-8 file is free of DOS's end-of-file mark. Another encoding raises."""
    return not any(text.endswith(_DOS_END_OF_FILE) for text in _decoded_blocks(file, source, "utf-8"))


def _copy_as_utf8(file: Path, source: str, encoding: str, destination: Path) -> None:
    with destination.open("w", encoding="utf-8", newline="") as stream:
        for text in _decoded_blocks(file, source, encoding):
            stream.write(text.removesuffix(_DOS_END_OF_FILE))


def _decoded_blocks(file: Path, source: str, encoding: str) -> Iterator[str]:
    """Decode a file a block at a time, and refuse it if it is in another encoding, or is not text."""
    decoder = codecs.getincrementaldecoder(encoding)()
    blocks_done = 0
    with file.open("rb") as stream:
        while True:
            block = stream.read(_BLOCK_BYTES)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                lines_in_block = block.count(b"\n", 0, getattr(error, "start", 0))
                line = _count_lines(stream, blocks_done) + lines_in_block + 1
                raise _NotInEncoding(
                    f"{source}, line {line}: this is not {encoding.upper()} text. Name its encoding with "
                    "--encoding."
                ) from None
            if "\0" in text:
                raise CalibrationError(
                    f"{source} is not a table that can be read here, or is damaged. Save it as CSV or "
                    "Parquet.",
                    code="unreadable-file",
                )
            if not block:
                return
            blocks_done += 1
            yield text


def _count_lines(stream: IO[bytes], n_blocks: int) -> int:
    """Count the line ends in a file's first `n_blocks`."""
    stream.seek(0)
    return sum(stream.read(_BLOCK_BYTES).count(b"\n") for _ in range(n_blocks))


@dataclass(frozen=True)
class _Layout:
    """How the rows below the header are to be parsed.

    Attributes:
        escape: The character that escapes a quote, if quotes are not doubled.
        start: The byte at which the data begins.
        first_row: The number that a spreadsheet shows for the first row of data.
        width: The cells in a row. It is more than the header has if the rows end in a delimiter.
        is_lined_up: Whether spaces pad the cells, which pyarrow cannot skip.
    """

    header: list[str]
    delimiter: str
    escape: str | None
    start: int
    first_row: int
    width: int
    is_lined_up: bool


@dataclass(frozen=True)
class _Reading:
    """A file's first rows as one delimiter splits them, and the character at which each row ends."""

    delimiter: str
    rows: list[list[str]]
    row_ends: list[int]


def _find_layout(file: Path, source: str, wanted: Sequence[str], style: Style) -> _Layout:
    """Work out the layout from the start of the file, and note its delimiter and line end in `style`."""
    with file.open("rb") as stream:
        sample_bytes = stream.read(_LAYOUT_SAMPLE_BYTES) + stream.readline(_MAX_HEADER_BYTES)
    sample = sample_bytes.decode(errors="ignore")
    reading, header_index = _reading_with_header(sample, source, wanted)
    delimiter = reading.delimiter
    header = [tidy(name) for name in reading.rows[header_index]]
    if len(header) > MAX_COLUMNS:
        raise CalibrationError(
            f"{source} has {len(header):,} columns, past the limit of {MAX_COLUMNS:,}. Keep only those that "
            "are needed.",
            code="past-limit",
        )
    header_end = reading.row_ends[header_index]
    head_text, body_text = sample[:header_end], sample[header_end:]
    body = _body_rows(reading, header_index)

    if _starts_with_comment_mark(header, body):
        header = header[1:]
    if len(header) == 1 and delimiter == ",":
        # A lone column has no delimiter, so a comma in it is a decimal mark.
        delimiter = ";"
        body = []
    escape = None
    if _has_row_names(header, body, body_text):
        header = ["", *header]
        if re.search(rf'\\"(?![{delimiter}\r\n])', body_text):  # R also escapes quotes with a backslash
            escape = "\\"

    style.delimiter = delimiter
    style.line_end = "\r\n" if head_text.endswith("\r\n") else "\n"
    first_row_width = len(body[0]) if body else 0
    return _Layout(
        header=header,
        delimiter=delimiter,
        escape=escape,
        start=len(head_text.encode()),
        first_row=header_index + 2,  # the row after the header, counted from 1
        width=max(len(header), first_row_width),
        is_lined_up=_is_lined_up(body_text, delimiter),
    )


def _reading_with_header(sample: str, source: str, wanted: Sequence[str]) -> tuple[_Reading, int]:
    """Choose the delimiter that gives the widest header. Return its reading, and the header's index."""
    readings = [_read_first_rows(sample, delimiter) for delimiter in _DELIMITERS]
    candidates = []
    for reading in readings:
        header_index = find_header(reading.rows, wanted)
        if header_index is not None:
            candidates.append((reading, header_index))
    if not candidates:
        without_spaces = [reading for reading in readings if reading.delimiter != " "]
        widest = max(without_spaces, key=_width_at_the_top)
        raise no_header_error(source, widest.rows, wanted)

    def preference(candidate: tuple[_Reading, int]) -> tuple[bool, int]:
        reading, header_index = candidate
        # Spaces are the last resort, since names hold them too.
        return reading.delimiter != " ", len(reading.rows[header_index])

    return max(candidates, key=preference)


def _read_first_rows(sample: str, delimiter: str) -> _Reading:
    stream = io.StringIO(sample, newline="")
    rows = []
    row_ends = []
    try:
        reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
        for row in islice(reader, 2 * SEARCHED_ROWS):
            rows.append(row)
            row_ends.append(stream.tell())
    except csv.Error:
        return _Reading(delimiter, [], [])
    return _Reading(delimiter, rows, row_ends)


def _width_at_the_top(reading: _Reading) -> int:
    return max((len(row) for row in reading.rows[:5]), default=0)


def _body_rows(reading: _Reading, header_index: int) -> list[list[str]]:
    """Return the sample's rows below the header, without the empty ones."""
    rows = reading.rows[header_index + 1 :]
    if len(rows) > 1:
        rows = rows[:-1]  # the sample may have cut it off
    return [row for row in rows if row]


def _starts_with_comment_mark(header: list[str], body: list[list[str]]) -> bool:
    """Tell whether the header's first cell is no column, but a mark such as numpy.savetxt begins it with."""
    if header[0] not in _COMMENT_MARKS or not body:
        return False
    return all(len(row) < len(header) for row in body)


def _has_row_names(header: list[str], body: list[list[str]], body_text: str) -> bool:
    """Tell whether the rows start with names that have no heading, as R's write.table writes them."""
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    if not any(row[-1] for row in body):  # the rows merely end in a delimiter
        return False
    # R quotes the names, or they count up.
    names = [row[0] for row in body]
    count_up = len(names) > 2 and names == [str(number) for number in range(1, len(names) + 1)]
    are_quoted_and_distinct = body_text.startswith('"') and len(set(names)) == len(names)
    return count_up or are_quoted_and_distinct


def _is_lined_up(body_text: str, delimiter: str) -> bool:
    """Tell whether there are runs of spaces between cells, or spaces before an opening quote."""
    if delimiter == " ":
        return "  " in body_text
    escaped = re.escape(delimiter)
    spaced_quote = rf'{escaped} +"(?!"[^{escaped}\r\n])'  # not a doubled one, inside a quoted field
    return re.search(spaced_quote, body_text) is not None


def read_delimited(file: Path, source: str, wanted: Sequence[str], style: Style) -> Iterator[Table]:
    """Read every cell as the text that it is. `file` is UTF-8."""
    layout = _find_layout(file, source, wanted, style)
    header = layout.header

    def as_piece(columns: list[pa.Array], rows_before: int) -> Table:
        row_numbers = layout.first_row + rows_before + np.arange(len(columns[0]))
        return Table(source, header, columns[: len(header)], row_numbers, style)

    yield as_piece([pa.nulls(0, pa.string())] * len(header), 0)  # the header, even if no row follows
    rows_done = 0
    try:
        for columns in _parse_with_pyarrow(file, layout):
            yield as_piece(columns, rows_done)
            rows_done += len(columns[0])
    except (_Irregular, pa.ArrowInvalid):
        for columns in _parse_with_python(file, source, layout, skipped_rows=rows_done):
            yield as_piece(columns, rows_done)
            rows_done += len(columns[0])


class _Irregular(Exception):
    """pyarrow is fast, but takes only rows of one length, and lets a stray quote swallow rows."""


def _parse_with_pyarrow(file: Path, layout: _Layout) -> Iterator[list[pa.Array]]:
    """Yield the columns of a block at a time, until one is irregular."""
    if layout.is_lined_up:
        raise _Irregular
    with file.open("rb") as stream:
        stream.seek(layout.start)
        for block in _blocks_of_whole_rows(stream):
            columns = _parse_block(block, layout)
            unnamed_columns = columns[len(layout.header) :]
            if any(column.unique().to_pylist() != [""] for column in unnamed_columns):
                raise _Irregular
            if b'"' in block and any(_has_line_break(column) for column in columns):
                raise _Irregular
            yield columns


def _parse_block(block: bytes, layout: _Layout) -> list[pa.Array]:
    names = [str(position) for position in range(layout.width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(block),
        arrow_csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
        arrow_csv.ParseOptions(
            delimiter=layout.delimiter,
            escape_char=layout.escape or False,
            newlines_in_values=True,
            ignore_empty_lines=False,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return [column.combine_chunks() for column in table.columns]


def _has_line_break(cells: pa.Array) -> bool:
    return pc.any(pc.match_substring_regex(cells, "[\r\n]")).as_py()


def _blocks_of_whole_rows(stream: io.BufferedReader) -> Iterator[bytes]:
    """Yield blocks of whole lines, with their quotes closed. pyarrow's own stream reads far ahead."""
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
        chunks = [block]
        n_quotes = block.count(b'"')
        while n_quotes % 2 == 1 and len(chunks) < _MAX_LINES_TO_CLOSE_A_QUOTE:
            line = stream.readline(_BLOCK_BYTES)
            if not line:
                break
            n_quotes += line.count(b'"')
            chunks.append(line)
        if n_quotes % 2 == 1:
            raise _Irregular
        if not chunks[-1].endswith(b"\n") and stream.peek(1):  # it ends within a very long line
            raise _Irregular
        yield b"".join(chunks)


def _parse_with_python(
    file: Path, source: str, layout: _Layout, skipped_rows: int
) -> Iterator[list[pa.Array]]:
    """Yield the columns of some rows at a time, after the `skipped_rows` that pyarrow has parsed."""
    with file.open("rb") as raw:
        raw.seek(layout.start)
        with io.TextIOWrapper(raw, encoding="utf-8", newline="") as stream:
            numbered_rows = enumerate(_rows_of(stream, source, layout), layout.first_row)
            remaining = islice(numbered_rows, skipped_rows, None)
            fitted_rows = (_fitted_to_header(row, number, source, layout) for number, row in remaining)
            try:
                while rows := list(islice(fitted_rows, ROWS_PER_PIECE)):
                    yield [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
            except csv.Error as error:
                raise CalibrationError(
                    f"{source} has an unclosed quote, or is damaged ({error}).", code="bad-table"
                ) from None


def _fitted_to_header(row: list[str], number: int, source: str, layout: _Layout) -> list[str]:
    """Pad or trim a row to the header's width, unless that would lose a cell or guess its column."""
    width = len(layout.header)
    if len(row) == width:
        return row
    if any(cell.strip() for cell in row[width:]):
        raise CalibrationError(
            f"{source}, row {number}: there are more cells than the header's {width} (line {number} has "
            f"{len(row)}). Put quotes around values that contain {layout.delimiter!r}, and give every "
            "column a name.",
            code="bad-table",
        )
    if layout.delimiter == " " and len(row) < width and any(row):
        raise CalibrationError(
            f"{source}, row {number}: there are {len(row)} cells under {width} names, and spaces do not "
            "show which is whose. Put quotes around names that contain a space, and write NA for a gap.",
            code="bad-table",
        )
    return row[:width] + [""] * (width - len(row))


def _rows_of(stream: io.TextIOWrapper, source: str, layout: _Layout) -> Iterator[list[str]]:
    """Parse rows with `csv`, and look twice at any record that a quote has stretched over several lines."""
    record_lines: list[str] = []  # the lines of the current record, and "" once there are no more

    def remembered_lines() -> Iterator[str]:
        for line in stream:
            record_lines.append(line)
            yield line
        record_lines.append("")

    records = csv.reader(
        remembered_lines(), delimiter=layout.delimiter, escapechar=layout.escape, skipinitialspace=True
    )
    row_number = layout.first_row
    for record in records:
        rows = [record]
        if len(record_lines) > 1:
            rows = _rows_in_long_record(record, record_lines, row_number, source, layout)
        yield from rows
        row_number += len(rows)
        record_lines.clear()


def _rows_in_long_record(
    record: list[str], lines: list[str], row_number: int, source: str, layout: _Layout
) -> list[list[str]]:
    """Decide whether a record of several `lines` is one row, or rows that a stray quote has swallowed."""
    split_lines = [line.rstrip("\r\n").split(layout.delimiter) for line in lines if line]
    full_rows = [row for row in split_lines if len(row) == len(layout.header)]
    # Lines with a number in the same place are rows of their own.
    hides_rows = len(full_rows) > 1 and _has_column_of_numbers(full_rows)
    runs_to_the_end = lines[-1] == ""
    if not (hides_rows or runs_to_the_end):
        return [record]
    if layout.delimiter == "\t" and full_rows == split_lines:  # TSV need not quote, so the quote is text
        return split_lines
    raise CalibrationError(
        f"{source} has an unclosed quote in row {row_number}. Close it, or double it.", code="bad-table"
    )


def _has_column_of_numbers(rows: list[list[str]]) -> bool:
    columns = zip(*rows, strict=True)
    return any(all(NUMBER.fullmatch(cell.strip()) for cell in column) for column in columns)
