"""The one table reader. Formats are told apart by their contents, not their names."""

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
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.buffers import end_in_a_digit
from np_lightning.tables.formats import kinds, typed
from np_lightning.tables.formats.delimited import as_utf8, read_delimited
from np_lightning.tables.formats.ods import read_ods
from np_lightning.tables.formats.workbook import read_xlsx
from np_lightning.tables.table import Style, Table
from np_lightning.tables.text import as_text

STANDARD_INPUT = ("-", "/dev/stdin")
_READABLE = "Save it as CSV, TSV, xlsx, ods, Parquet, Feather, JSON Lines, Stata or npz."
_TYPED = {"parquet": typed.read_parquet, "feather": typed.read_feather, "stata": typed.read_stata}


@dataclass(frozen=True)
class _Request:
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
    """The table whose header names the `wanted` columns, some rows at a time. Only empty rows are left out.

    `path` is a file, a folder of part files, or "-" for standard input.
    """
    request, header, rows = _Request(wanted, encoding, sheet, Style(decimal=decimal)), None, 0
    for piece in _folder(Path(path), request) if os.path.isdir(path) else _file(path, request):
        for name in wanted:
            piece.position(name)  # refuses one that is absent, or there twice
        header = header or piece.header
        if piece.header != header:
            raise ValueError(
                f"{piece.source} has the columns {piece.header[:30]}, but the parts before it {header[:30]}."
            )
        piece = _without_empty_rows(piece, wanted[0])
        rows += len(piece)
        if len(piece):
            yield piece
    if not rows:
        raise ValueError(f"{path} has a header but no rows.")


def read_table(
    path: PathLike, wanted: Sequence[str], *, as_text: bool = False, **options: str | None
) -> Table:
    """All of `read_pieces` at once.

    Columns beside the `wanted` ones are kept only `as_text`, as they are written.
    """
    pieces = []
    for piece in read_pieces(path, wanted, **options):
        pieces.append(piece if as_text else piece.select(sorted({piece.position(name) for name in wanted})))
    if len(pieces) == 1:
        return pieces[0]
    columns = [_joined(parts) for parts in zip(*(piece.cells for piece in pieces), strict=True)]
    rows, several = np.concatenate([piece.rows for piece in pieces]), pieces[0].source != pieces[-1].source
    source = f"{path} (all parts)" if several else pieces[0].source
    return Table(
        source, pieces[0].header, columns, np.arange(1, len(rows) + 1) if several else rows, pieces[0].style
    )


def _joined(parts: Sequence[pa.Array]) -> pa.Array:
    return pa.concat_arrays(parts if len({part.type for part in parts}) == 1 else list(map(as_text, parts)))


def _without_letter_or_digit(values: pa.Array) -> NDArray[np.intp]:
    if values.type != pa.string():
        return np.flatnonzero(np.asarray(values.is_null()))
    values = values.fill_null("") if values.null_count else values
    # Nearly every score ends in a digit, which is far quicker to see than to search for.
    others = np.flatnonzero(~end_in_a_digit(values))
    if not len(others):
        return others
    return others[~np.asarray(pc.match_substring_regex(values.take(others), "[0-9A-Za-z]"))]


def _without_empty_rows(table: Table, column: str) -> Table:
    suspects = _without_letter_or_digit(table.column(column))
    if not len(suspects):
        return table
    texts = zip(*(as_text(cells.take(suspects)).to_pylist() for cells in table.cells), strict=True)
    empty = suspects[[not any(map(tidy, row)) for row in texts]]
    return table.take(np.delete(np.arange(len(table)), empty))


def part_files(folder: Path) -> list[Path]:
    """What Spark, Dask and pyarrow write, without their markers and checksums."""
    files = (file for file in folder.rglob("*") if file.is_file() and file.stat().st_size)
    visible = [file for file in files if not any(part[0] in "._" for part in file.relative_to(folder).parts)]
    return sorted(
        visible,
        key=lambda file: [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(file))
        ],
    )


def _folder(folder: Path, request: _Request) -> Iterator[Table]:
    files = part_files(folder)
    # A folder of different tables, such as train.csv and test.csv, is no table in parts.
    patterns = {re.sub(r"[0-9a-f-]*\d[0-9a-f-]*", "#", file.name) for file in files}
    if len(patterns) != 1:
        found = f"holds {', '.join(file.name for file in files[:4])}" if files else "is empty"
        raise ValueError(
            f"{folder} is a folder, but not of one table's numbered part files: it {found}. Give one file."
        )
    size, schema = 0, typed.shared_schema(files)
    for file in files:
        partitions = [part.partition("=") for part in file.relative_to(folder).parts[:-1] if "=" in part]
        own = [
            name
            for name in request.wanted
            if name.casefold() not in (key.casefold() for key, _, _ in partitions)
        ]
        for piece in _file(file, replace(request, wanted=own)):
            size += sum(cells.nbytes for cells in piece.cells)
            limits.check_size(str(folder), size)
            if schema is not None and len(schema) == len(piece.cells):
                piece = replace(
                    piece,
                    cells=[
                        own.cast(kind) if own.type == pa.null() else own
                        for own, kind in zip(piece.cells, schema.types, strict=True)
                    ],
                )
            for key, _, value in partitions:
                text = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                piece = piece if piece.has(key) else piece.with_column(key, pa.repeat(text, len(piece)))
            yield piece


def _file(path: PathLike, request: _Request) -> Iterator[Table]:
    from_input = os.fspath(path) in STANDARD_INPUT
    file, source = Path(path), "standard input" if from_input else str(path)
    if not (from_input or file.exists()):
        raise FileNotFoundError(f"There is no table file at {path}.")
    with tempfile.TemporaryDirectory() as scratch:
        if from_input:
            file = _spooled(sys.stdin.buffer, Path(scratch, "input"), source)
        elif not file.is_file():  # a pipe
            with file.open("rb") as stream:
                file = _spooled(stream, Path(scratch, "input"), source)
        try:
            yield from _by_kind(file, source, request, Path(scratch))
        except MemoryError:
            raise
        except (
            pa.ArrowException,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            ParseError,
            KeyError,
            EOFError,
            OSError,
        ) as error:
            if isinstance(error, OSError) and error.errno:  # not about the file's contents
                raise
            raise ValueError(f"{source} is cut off or damaged ({error}). Save it again.") from None


def _by_kind(file: Path, source: str, request: _Request, scratch: Path) -> Iterator[Table]:
    limits.check_size(source, file.stat().st_size)
    kind, wanted, style = kinds.kind_of(file), request.wanted, request.style
    if kind in kinds.PACKED:
        with import_module(kind).open(file) as stream:
            file = _spooled(stream, scratch / "unpacked", source)
        kind = kinds.kind_of(file)
    if kind in _TYPED:
        return _TYPED[kind](file, source, wanted, style)
    if kind == "zip":
        return _archive(file, source, request)
    if kind != "text":
        raise ValueError(
            f"{source} is {kind if kind in kinds.UNREADABLE else 'compressed twice'}. {_READABLE}"
        )
    file = as_utf8(file, source, request.encoding, scratch / "text", style)
    with file.open("rb") as stream:
        is_json = re.match(rb'\s*(\[\s*)?\{\s*"', stream.read(512))
    return (typed.read_json_lines if is_json else read_delimited)(file, source, wanted, style)


def _spooled(stream: IO[bytes], destination: Path, source: str) -> Path:
    with destination.open("wb") as copy:
        while block := stream.read(2**22):
            limits.check_size(source, copy.tell() + len(block))
            copy.write(block)
    return destination


def _archive(file: Path, source: str, request: _Request) -> Iterator[Table]:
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
    raise ValueError(f"{source} is a zip archive, which must be unpacked, or a file such as .pt. {_READABLE}")
