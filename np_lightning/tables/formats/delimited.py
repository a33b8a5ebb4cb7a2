"""CSV and its kin: work out the encoding, the delimiter and the header row, then let pyarrow parse."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from np_lightning.stats.problem.spelling import NUMBER, tidy
from np_lightning.tables.limits import MAX_COLUMNS, ROWS_PER_PIECE
from np_lightning.tables.table import SEARCHED_ROWS, Style, Table, find_header, no_header_error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES, _BLOCK_BYTES, _LONGEST_HEADER = 2**18, 2**20, 2**24
_COMMENT_MARKS = ("#", "##", "%", "//")
csv.field_size_limit(max(csv.field_size_limit(), 2**26))


def as_utf8(file: Path, source: str, encoding: str | None, scratch: Path, style: Style) -> Path:
    """`file` itself if it is plain UTF-8, or else a copy in `scratch` that is."""
    with file.open("rb") as stream:
        start = stream.read(1000)
    declared = next((name for mark, name in _MARKS if start.startswith(mark)), encoding)
    if declared is None and start.count(0) > len(start) / 4 and start.count(0) < 0.6 * len(start):
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        if declared is None and not any(text.endswith("\x1a") for text in _decoded(file, source, "utf-8")):
            return file
        _copy(file, source, declared or "utf-8", scratch)
    except LookupError:
        raise ValueError(f"There is no encoding called {declared!r}.") from None
    except _NotInEncoding as error:
        try:
            _copy(file, source, declared or "cp1252", scratch)
        except _NotInEncoding:
            raise error from None
        style.notes.append(
            f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, pass --encoding."
        )
    style.for_excel = True
    return scratch


class _NotInEncoding(ValueError):
    pass


def _decoded(file: Path, source: str, encoding: str) -> Iterator[str]:
    decoder, blocks = codecs.getincrementaldecoder(encoding)(), 0
    with file.open("rb") as stream:
        while True:
            block = stream.read(_BLOCK_BYTES)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                stream.seek(0)
                line = sum(stream.read(_BLOCK_BYTES).count(b"\n") for _ in range(blocks))
                line += block.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise _NotInEncoding(
                    f"{source}, line {line}: this is not {encoding.upper()} text. Name its encoding with "
                    "--encoding."
                ) from None
            if "\0" in text:
                raise ValueError(
                    f"{source} is not a table that can be read here, or is damaged. Save it as CSV or "
                    "Parquet."
                )
            if not block:
                return
            blocks += 1
            yield text


def _copy(file: Path, source: str, encoding: str, destination: Path) -> None:
    with destination.open("w", encoding="utf-8", newline="") as stream:
        # Without DOS's end-of-file mark.
        stream.writelines(text.removesuffix("\x1a") for text in _decoded(file, source, encoding))


@dataclass(frozen=True)
class _Layout:
    """The data begins `start` bytes in, on row `first_row`.

    Its rows have `width` cells, the last perhaps empty.
    """

    header: list[str]
    delimiter: str
    escape: str | None
    start: int
    first_row: int
    width: int
    regular: bool


def _first_rows(sample: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Also where each row ends."""
    stream, rows, ends = io.StringIO(sample, newline=""), [], []
    try:
        reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
        for row in islice(reader, 2 * SEARCHED_ROWS):
            rows.append(row)
            ends.append(stream.tell())
    except csv.Error:
        return [], []
    return rows, ends


def _find_layout(file: Path, source: str, wanted: Sequence[str], style: Style) -> _Layout:
    with file.open("rb") as stream:
        sample = (stream.read(_SAMPLE_BYTES) + stream.readline(_LONGEST_HEADER)).decode(errors="ignore")
    readings = {mark: _first_rows(sample, mark) for mark in ",;\t| "}
    headers = {
        mark: at for mark, (rows, _) in readings.items() if (at := find_header(rows, wanted)) is not None
    }
    if not headers:
        widest = max(",;\t|", key=lambda mark: max(map(len, readings[mark][0][:5]), default=0))
        raise no_header_error(source, readings[widest][0], wanted)
    # Spaces are the last resort, since names hold them too.
    delimiter = max(headers, key=lambda mark: (mark != " ", len(readings[mark][0][headers[mark]])))
    (rows, ends), at = readings[delimiter], headers[delimiter]
    header, rest = [tidy(name) for name in rows[at]], sample[ends[at] :]
    body = [row for row in rows[at + 1 : -1] or rows[at + 1 :] if row]
    if len(header) > MAX_COLUMNS:
        raise ValueError(
            f"{source} has {len(header):,} columns, past the limit of {MAX_COLUMNS:,}. Keep only those that "
            "are needed."
        )
    if header[0] in _COMMENT_MARKS and body and all(len(row) < len(header) for row in body):
        header = header[1:]  # as numpy.savetxt begins it
    if len(header) == 1 and delimiter == ",":
        delimiter, body = ";", []  # a lone column has no delimiter, so a comma in it is a decimal mark
    # R's write.table gives the row names no heading. It quotes them, or they count up.
    names = [row[0] for row in body]
    counts_up = len(names) > 2 and names == [str(number + 1) for number in range(len(names))]
    one_more = (
        bool(body) and all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body)
    )
    row_names = one_more and (counts_up or (rest.startswith('"') and len(set(names)) == len(names)))
    header = ["", *header] if row_names else header
    style.delimiter, style.line_end = delimiter, "\r\n" if sample[: ends[at]].endswith("\r\n") else "\n"
    mark = re.escape(delimiter)
    spaced_quote = rf'{mark} +"(?!"[^{mark}\r\n])'  # not a doubled one, inside a quoted field
    return _Layout(
        header,
        delimiter,
        "\\" if row_names and re.search(rf'\\"(?![{delimiter}\r\n])', rest) else None,
        len(sample[: ends[at]].encode()),
        at + 2,
        max(len(header), len(body[0]) if body else 0),
        not re.search("  " if delimiter == " " else spaced_quote, rest),
    )


def read_delimited(file: Path, source: str, wanted: Sequence[str], style: Style) -> Iterator[Table]:
    """Every cell as the text that it is. `file` is UTF-8."""
    layout = _find_layout(file, source, wanted, style)
    header, done = layout.header, 0

    def table(columns: list[pa.Array]) -> Table:
        rows = layout.first_row + done + np.arange(len(columns[0]))
        return Table(source, header, columns[: len(header)], rows, style)

    yield table([pa.nulls(0, pa.string())] * len(header))
    try:
        for columns in _regular_rows(file, layout):
            yield table(columns)
            done += len(columns[0])
    except (_Irregular, pa.ArrowInvalid):
        for columns in _any_rows(file, source, layout, done):
            yield table(columns)
            done += len(columns[0])


class _Irregular(Exception):
    """pyarrow is fast, but takes only rows of one length, and lets a stray quote swallow rows."""


def _regular_rows(file: Path, layout: _Layout) -> Iterator[list[pa.Array]]:
    if not layout.regular:
        raise _Irregular
    names = list(map(str, range(layout.width)))
    with file.open("rb") as stream:
        stream.seek(layout.start)
        for block in _whole_rows(stream):
            batch = arrow_csv.read_csv(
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
            columns = [column.combine_chunks() for column in batch.columns]
            has_more = any(column.unique().to_pylist() != [""] for column in columns[len(layout.header) :])
            if has_more or (b'"' in block and any(map(_spans_lines, columns))):
                raise _Irregular
            yield columns


def _spans_lines(cells: pa.Array) -> bool:
    return pc.any(pc.match_substring_regex(cells, "[\r\n]")).as_py()


def _whole_rows(stream: io.BufferedReader) -> Iterator[bytes]:
    """Blocks that end at a line's end, with their quotes closed. pyarrow's own stream reads far ahead."""
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
        quotes, lines = block.count(b'"'), [block]
        while quotes % 2 and len(lines) < 10_000 and (line := stream.readline(_BLOCK_BYTES)):
            quotes += line.count(b'"')
            lines.append(line)
        if quotes % 2 or (not lines[-1].endswith(b"\n") and stream.peek(1)):
            raise _Irregular
        yield b"".join(lines)


def _any_rows(file: Path, source: str, layout: _Layout, skipped: int) -> Iterator[list[pa.Array]]:
    width = len(layout.header)

    def padded(number: int, row: list[str]) -> list[str]:
        if any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"{source}, row {number}: there are more cells than the header's {width} (line {number} has "
                f"{len(row)}). Put quotes around values that contain {layout.delimiter!r}, and give every "
                "column a name."
            )
        if layout.delimiter == " " and 0 < sum(map(bool, row)) <= len(row) < width:
            raise ValueError(
                f"{source}, row {number}: there are {len(row)} cells under {width} names, and spaces do not "
                "show which is whose. Put quotes around names that contain a space, and write NA for a gap."
            )
        return row[:width] + [""] * (width - len(row))

    with file.open("rb") as raw:
        raw.seek(layout.start)
        with io.TextIOWrapper(raw, encoding="utf-8", newline="") as stream:
            rows = islice(enumerate(_records(stream, source, layout), layout.first_row), skipped, None)
            try:
                while piece := [padded(*row) for row in islice(rows, ROWS_PER_PIECE)]:
                    yield [pa.array(column, pa.string()) for column in zip(*piece, strict=True)]
            except csv.Error as error:
                raise ValueError(f"{source} has an unclosed quote, or is damaged ({error}).") from None


def _records(stream: io.TextIOWrapper, source: str, layout: _Layout) -> Iterator[list[str]]:
    taken: list[str] = []  # the lines of the current record, and "" once there are no more
    number = layout.first_row

    def lines() -> Iterator[str]:
        for line in stream:
            taken.append(line)
            yield line
        taken.append("")

    for record in csv.reader(
        lines(), delimiter=layout.delimiter, escapechar=layout.escape, skipinitialspace=True
    ):
        rows = [record]
        if len(taken) > 1:
            plain = [line.rstrip("\r\n").split(layout.delimiter) for line in taken if line]
            whole = [row for row in plain if len(row) == len(layout.header)]
            # Lines with a number in the same place are rows of their own, which a stray quote has swallowed.
            hides_rows = len(whole) > 1 and any(
                all(NUMBER.fullmatch(cell.strip()) for cell in own) for own in zip(*whole, strict=True)
            )
            if (
                layout.delimiter == "\t" and whole == plain and (hides_rows or not taken[-1])
            ):  # it need not quote
                rows = plain
            elif hides_rows or not taken[-1]:
                raise ValueError(f"{source} has an unclosed quote in row {number}. Close it, or double it.")
        yield from rows
        number += len(rows)
        taken.clear()
