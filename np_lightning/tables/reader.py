"""The one table reader. Formats are told apart by their contents, not their names.

A table is read in *pieces*: `Table`s of some rows each, so that a large one need not fit in memory. *Parts*
are the numbered files in a folder that together hold one table, as Spark writes them. A *partition* is a
subfolder such as `site=A`, whose name stands for a column that the parts inside it leave out.

Each format's reader is in `formats/`. It yields at least one piece, if only to give the header.
"""

import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import IO
from urllib.parse import unquote
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_lightning.files import PathLike
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.buffers import end_in_a_digit
from np_lightning.tables.formats import kinds, typed
from np_lightning.tables.formats.delimited import as_utf8, read_delimited
from np_lightning.tables.formats.ods import read_ods
from np_lightning.tables.formats.workbook import read_xlsx
from np_lightning.tables.table import COLUMNS_SHOWN, Style, Table
from np_lightning.tables.text import as_text

STANDARD_INPUT = ("-", "/dev/stdin")
_SAVE_AS_READABLE = "Save it as CSV, TSV, xlsx, ods, Parquet, Feather, JSON Lines, Stata or npz."
_TYPED_READERS = {"parquet": typed.read_parquet, "feather": typed.read_feather, "stata": typed.read_stata}
# What the libraries raise on a damaged file.
_DAMAGE_ERRORS = (
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    ParseError,
    KeyError,
    ValueError,
    EOFError,
    OSError,
)
_PART_NUMBER = r"[0-9a-f-]*\d[0-9a-f-]*"  # a counter or a UUID
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_JSON_START = rb'\s*(\[\s*)?\{\s*"'
_COPY_BLOCK_BYTES = 2**22


@dataclass(frozen=True)
class _Request:
    """What the caller asked for, and the `Style` that the format's reader fills in."""

    wanted: Sequence[str]
    encoding: str | None
    sheet: str | None
    style: Style


def read_pieces(
    path: PathLike,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Iterator[Table]:
    """Read the table whose header names the `wanted` columns, some rows at a time.

    `path` is a file, a folder of part files, or "-" for standard input. Only empty rows are left out.
    """
    request = _Request(wanted, encoding, sheet, Style(decimal=decimal))
    pieces = _read_folder(Path(path), request) if os.path.isdir(path) else _read_file(path, request)
    header: list[str] = []
    has_rows = False
    for piece in pieces:
        for name in wanted:
            piece.position(name)  # refuses one that is absent, or there twice
        if not header:
            header = piece.header
        if piece.header != header:
            raise CalibrationError(
                f"{piece.source} has the columns {piece.header[:COLUMNS_SHOWN]}, but the parts before it "
                f"{header[:COLUMNS_SHOWN]}.",
                code="bad-table",
            )
        piece = _without_empty_rows(piece, wanted[0])
        if len(piece):
            has_rows = True
            yield piece
    if not has_rows:
        raise CalibrationError(f"{path} has a header but no rows.", code="empty-table")


def read_table(
    path: PathLike, wanted: Sequence[str], *, as_text: bool = False, **options: str | None
) -> Table:
    """Read a whole table into memory. The `options` are those of `read_pieces`.

    With `as_text`, the columns beside the `wanted` ones are kept too, as they are written.
    """
    pieces = []
    for piece in read_pieces(path, wanted, **options):
        if not as_text:
            piece = piece.select(sorted({piece.position(name) for name in wanted}))
        pieces.append(piece)
    return _join_pieces(pieces, path)


def _join_pieces(pieces: Sequence[Table], path: PathLike) -> Table:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    chunks_by_column = zip(*(piece.cells for piece in pieces), strict=True)
    columns = [_join_chunks(chunks) for chunks in chunks_by_column]
    row_numbers = np.concatenate([piece.rows for piece in pieces])
    source = first.source
    if pieces[-1].source != source:  # each part has counted its own rows
        source = f"{path} (all parts)"
        row_numbers = np.arange(1, len(row_numbers) + 1)
    return Table(source, first.header, columns, row_numbers, first.style)


def _join_chunks(chunks: Sequence[pa.Array]) -> pa.Array:
    """Join the chunks of one column, as text if their types differ."""
    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [as_text(chunk) for chunk in chunks]
    return pa.concat_arrays(chunks)


def _without_empty_rows(table: Table, column: str) -> Table:
    """Drop the rows whose cells are all blank. For speed, those with a value in `column` are not searched."""
    suspects = _rows_without_letter_or_digit(table.column(column))
    if not len(suspects):
        return table
    suspect_columns = [as_text(cells.take(suspects)).to_pylist() for cells in table.cells]
    is_empty = [not any(map(tidy, row)) for row in zip(*suspect_columns, strict=True)]
    return table.take(np.delete(np.arange(len(table)), suspects[is_empty]))


def _rows_without_letter_or_digit(cells: pa.Array) -> NDArray[np.intp]:
    if cells.type != pa.string():
        return np.flatnonzero(np.asarray(cells.is_null()))
    if cells.null_count:
        cells = cells.fill_null("")
    # Nearly every score ends in a digit, which is far quicker to see than to search for.
    suspects = np.flatnonzero(~end_in_a_digit(cells))
    if not len(suspects):
        return suspects
    has_letter_or_digit = np.asarray(pc.match_substring_regex(cells.take(suspects), "[0-9A-Za-z]"))
    return suspects[~has_letter_or_digit]


def part_files(folder: Path) -> list[Path]:
    """List the parts that Spark, Dask or pyarrow wrote, in order, without their markers and checksums."""
    parts = []
    for file in folder.rglob("*"):
        is_hidden = any(name.startswith((".", "_")) for name in file.relative_to(folder).parts)
        if file.is_file() and file.stat().st_size and not is_hidden:
            parts.append(file)
    return sorted(parts, key=_with_padded_numbers)


def _with_padded_numbers(file: Path) -> list[str]:
    """Make a key by which part-2 sorts before part-10."""
    runs = re.split(r"(\d+)", str(file))
    return [run.zfill(20) if run.isdigit() else run for run in runs]


def _read_folder(folder: Path, request: _Request) -> Iterator[Table]:
    files = part_files(folder)
    _require_parts_of_one_table(folder, files)
    schema = typed.shared_schema(files)
    total_bytes = 0
    for file in files:
        partitions = _partitions_of(file.relative_to(folder))
        partition_columns = {column.casefold() for column, _ in partitions}
        wanted_in_file = [name for name in request.wanted if name.casefold() not in partition_columns]
        for piece in _read_file(file, replace(request, wanted=wanted_in_file)):
            total_bytes += sum(cells.nbytes for cells in piece.cells)
            limits.check_size(str(folder), total_bytes)
            piece = _with_empty_columns_typed(piece, schema)
            for column, value in partitions:
                if not piece.has(column):
                    piece = piece.with_column(column, pa.repeat(value, len(piece)))
            yield piece


def _require_parts_of_one_table(folder: Path, files: Sequence[Path]) -> None:
    """Refuse a folder that is empty, or holds different tables, such as train.csv and test.csv."""
    name_patterns = {re.sub(_PART_NUMBER, "#", file.name) for file in files}
    if len(name_patterns) == 1:
        return
    examples = ", ".join(file.name for file in files[:4])
    contents = f"holds {examples}" if files else "is empty"
    raise CalibrationError(
        f"{folder} is a folder, but not of one table's numbered part files: it {contents}. Give one file.",
        code="bad-table",
    )


def _partitions_of(relative_path: Path) -> list[tuple[str, str]]:
    """Read the column and the value from each folder name such as `site=A`."""
    partitions = []
    for folder_name in relative_path.parts[:-1]:
        if "=" in folder_name:
            column, value = folder_name.split("=", 1)
            partitions.append((column, "" if value == _MISSING_PARTITION else unquote(value)))
    return partitions


def _with_empty_columns_typed(piece: Table, schema: pa.Schema | None) -> Table:
    """Give a column that is empty in this part the type that it has in the others."""
    if schema is None or len(schema) != len(piece.cells):
        return piece
    columns = [
        column.cast(shared_type) if column.type == pa.null() else column
        for column, shared_type in zip(piece.cells, schema.types, strict=True)
    ]
    return replace(piece, cells=columns)


def _read_file(path: PathLike, request: _Request) -> Iterator[Table]:
    """Read a file, a pipe or standard input. The last two are copied to disk, since the readers seek."""
    file = Path(path)
    is_standard_input = os.fspath(path) in STANDARD_INPUT
    source = "standard input" if is_standard_input else str(path)
    if not (is_standard_input or file.exists()):
        raise FileNotFoundError(f"There is no table file at {path}.")
    with tempfile.TemporaryDirectory() as scratch:
        if is_standard_input:
            file = _copy_to_disk(sys.stdin.buffer, Path(scratch, "input"), source)
        elif not file.is_file():  # a pipe
            with file.open("rb") as stream:
                file = _copy_to_disk(stream, Path(scratch, "input"), source)
        try:
            yield from _read_by_kind(file, source, request, Path(scratch))
        except (CalibrationError, MemoryError):
            raise
        except _DAMAGE_ERRORS as error:
            if isinstance(error, OSError) and error.errno:  # not about the file's contents
                raise
            raise CalibrationError(
                f"{source} is cut off or damaged ({error}). Save it again.", code="unreadable-file"
            ) from None


def _read_by_kind(file: Path, source: str, request: _Request, scratch: Path) -> Iterator[Table]:
    """Unpack the file into `scratch` if it is compressed, and hand it to the reader of its format."""
    limits.check_size(source, file.stat().st_size)
    kind = kinds.kind_of(file)
    if kind in kinds.PACKED:  # each is named for the standard module that opens it
        with import_module(kind).open(file) as stream:
            file = _copy_to_disk(stream, scratch / "unpacked", source)
        kind = kinds.kind_of(file)
    if kind in _TYPED_READERS:
        return _TYPED_READERS[kind](file, source, request.wanted, request.style)
    if kind == "zip":
        return _read_zip(file, source, request)
    if kind == "text":
        return _read_text(file, source, request, scratch)
    description = kind if kind in kinds.UNREADABLE else "compressed twice"
    raise CalibrationError(f"{source} is {description}. {_SAVE_AS_READABLE}", code="unreadable-file")


def _copy_to_disk(stream: IO[bytes], destination: Path, source: str) -> Path:
    """Copy a stream to `destination`, and refuse it as soon as it is past the size limit."""
    with destination.open("wb") as copy:
        while block := stream.read(_COPY_BLOCK_BYTES):
            limits.check_size(source, copy.tell() + len(block))
            copy.write(block)
    return destination


def _read_text(file: Path, source: str, request: _Request, scratch: Path) -> Iterator[Table]:
    """Read JSON Lines, or CSV and its kin."""
    file = as_utf8(file, source, request.encoding, scratch / "text", request.style)
    with file.open("rb") as stream:
        start = stream.read(512)
    if re.match(_JSON_START, start):
        return typed.read_json_lines(file, source, request.wanted, request.style)
    return read_delimited(file, source, request.wanted, request.style)


def _read_zip(file: Path, source: str, request: _Request) -> Iterator[Table]:
    """Read npz, xlsx or ods, which are all zip archives."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    limits.check_size(source, sum(member.file_size for member in members))
    names = [member.filename for member in members]
    if all(name.endswith(".npy") for name in names):
        return typed.read_npz(file, source, request.wanted, request.style)
    if "xl/workbook.xml" in names:
        return read_xlsx(file, source, request.wanted, request.style, request.sheet)
    if "content.xml" in names:
        return read_ods(file, source, request.wanted, request.style, request.sheet)
    raise CalibrationError(
        f"{source} is a zip archive, which must be unpacked, or a file such as .pt. {_SAVE_AS_READABLE}",
        code="unreadable-file",
    )
