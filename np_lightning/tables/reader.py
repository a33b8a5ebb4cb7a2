"""The one table reader: CSV, TSV, xlsx, Parquet and npz, told apart by their contents."""

import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from np_lightning.files import PathLike, require_extra
from np_lightning.tables.cells import TableError, tidy
from np_lightning.tables.delimited import read_delimited
from np_lightning.tables.header import SEARCHED_ROWS, find_header, no_header_error
from np_lightning.tables.table import Table, column_positions

MAX_BYTES = 2**30
MAX_PARQUET_ROWS = 50_000_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a single array",
}


def read_table(
    path: PathLike,
    wanted: Sequence[str],
    *,
    as_text: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the table whose header names the `wanted` columns. Only rows with no content at all are left out.

    `as_text` keeps cells as they are written, such as the zeros of an identifier 007.
    """
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no table file at {path}.")
    _check_size(file, file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(8)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise TableError(f"{path} is {kind}. Save it as CSV, TSV, xlsx, Parquet or npz.")
    if start.startswith(b"PAR1"):
        table = _read_parquet(file)
    elif start.startswith(b"PK\x03\x04"):
        table = _read_archive(file, wanted, sheet)
    else:
        table = read_delimited(file, wanted, as_text or decimal == ",", encoding)
    table.decimal = decimal
    for name in wanted:
        table.position(name)
    _drop_empty_rows(table, wanted[0])
    if table.cells.empty:
        raise TableError(f"{path} has a header but no rows.")
    return table


def _check_size(file: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise TableError(
            f"{file} holds {size / 2**30:.1f} GiB, past the limit of {MAX_BYTES // 2**30} GiB. Keep only "
            "the columns that are needed, or pass arrays to np_lightning.calibrate."
        )


def _drop_empty_rows(table: Table, column: str) -> None:
    suspects = table.cells[table.missing(column)]
    blank = suspects.map(lambda cell: pd.isna(cell) or not tidy(cell)).all(axis=1)
    if blank.any():
        table.cells = table.cells.drop(suspects.index[blank])


def _numbered(file: Path, frame: pd.DataFrame) -> Table:
    frame = frame.astype(
        {name: object for name, kind in frame.dtypes.items() if not isinstance(kind, np.dtype)}
    )
    return Table(str(file), [tidy(name) for name in frame.columns], frame.set_axis(range(1, len(frame) + 1)))


def _read_parquet(file: Path) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import ArrowException, parquet

    try:
        facts = parquet.read_metadata(file)
        if facts.num_rows > MAX_PARQUET_ROWS:
            raise TableError(
                f"{file} has {facts.num_rows:,} rows, past the limit of {MAX_PARQUET_ROWS:,}. Take a random "
                "sample."
            )
        _check_size(file, sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)))
        return _numbered(file, parquet.read_table(file).to_pandas(ignore_metadata=True))
    except (ArrowException, OSError) as error:
        raise TableError(f"{file} is a damaged Parquet file ({error}). Save it again.") from None


def _read_archive(file: Path, wanted: Sequence[str], sheet: str | None) -> Table:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        _check_size(file, sum(member.file_size for member in members))
        if all(member.filename.endswith(".npy") for member in members):
            return _read_npz(file, wanted)
        if any(member.filename == "xl/workbook.xml" for member in members):
            return _read_xlsx(file, wanted, sheet)
    except (zipfile.BadZipFile, zlib.error, ParseError, KeyError, EOFError) as error:
        raise TableError(f"{file} is cut off or damaged ({error}). Save it again.") from None
    raise TableError(
        f"{file} is an archive, but not an xlsx or npz file. Save the table as one of those, or as CSV."
    )


def _read_npz(file: Path, wanted: Sequence[str]) -> Table:
    with np.load(file) as archive:
        if find_header([archive.files], wanted) is None:
            raise no_header_error(str(file), [archive.files], wanted)
        needed = [archive.files[i] for name in wanted for i in column_positions(archive.files, name)]
        arrays = {}
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError:
                if name in needed:
                    raise TableError(
                        f"{file}: {name!r} holds Python objects. Save it as numbers or with dtype=str."
                    ) from None
                continue
            array = array[:, 0] if array.shape[1:] == (1,) else array
            arrays[name] = array.astype(str) if array.dtype.kind == "S" else array
    shape = arrays[needed[0]].shape
    if len(shape) != 1 or any(arrays[name].shape != shape for name in needed):
        shapes = ", ".join(f"{name} {arrays[name].shape}" for name in needed)
        raise TableError(f"{file} must hold flat arrays of one length, but has {shapes}.")
    return _numbered(
        file, pd.DataFrame({name: array for name, array in arrays.items() if array.shape == shape})
    )


def _read_xlsx(file: Path, wanted: Sequence[str], sheet: str | None) -> Table:
    require_extra("openpyxl", "xlsx", "Reading xlsx")
    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = pd.read_excel(
            stream, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    if sheet is not None and sheet not in book:
        raise TableError(f"{file} has no sheet called {sheet!r}; its sheets are {list(book)}.")
    tops = {
        name: grid.head(SEARCHED_ROWS).to_numpy().tolist()
        for name, grid in book.items()
        if sheet in (None, name)
    }
    headers = {name: at for name, top in tops.items() if (at := find_header(top, wanted)) is not None}
    if not headers:
        raise no_header_error(str(file), [row for top in tops.values() for row in top], wanted)
    if len(headers) > 1:
        raise TableError(
            f"{file} has such a table on each of the sheets {list(headers)}. Choose one with --sheet."
        )
    [(name, at)] = headers.items()
    cells = book[name].iloc[at + 1 :]
    return Table(str(file), [tidy(cell) for cell in tops[name][at]], cells.set_axis(cells.index + 1))
