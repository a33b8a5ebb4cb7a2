"""Files whose columns have types: Parquet, Feather, JSON Lines, Stata and npz.

Each `read_*` function takes the file, what messages call it, the wanted columns, and the `Style` to fill in.
It gives the table in *pieces* of some rows each. The first piece has only the header. The libraries are
imported where they are used, so that a command pays only for the format that it reads.
"""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.table import HeaderIndex, Style, Table, find_header, no_header_error
from np_lightning.tables.text import python_array

# The bytes that one value takes, by Parquet's physical type. For text, this is only its offset.
_PARQUET_VALUE_BYTES = {"BOOLEAN": 1 / 8, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}
_OTHER_VALUE_BYTES = 8
_MIN_VALUE_BYTES = 1 / 8
_PARQUET_BUFFER_BYTES = 2**20
_PARQUET_PIECE_BYTES = 2**25
_MIN_ROWS_PER_PIECE = 16
_ROWS_MEASURED_AT_ONCE = 2**20
_JSON_BLOCK_BYTES = 2**24
_EXACT_INTEGERS_BELOW = 2**53  # in a float
_LONGEST_INTEGER = pa.decimal128(38, 0)


def _pieces_of_batches(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], source: str, style: Style
) -> Iterator[Table]:
    """Yield a piece for the header, and one for each batch that is within the size limit."""
    schema = pa.schema(_without_views(pa.struct(schema)), schema.metadata)
    style.schema = schema
    header = [tidy(name) for name in schema.names]
    yield Table(source, header, [pa.nulls(0, field.type) for field in schema], np.zeros(0, np.int64), style)
    rows_done = 0
    total_bytes = 0
    for batch in batches:
        columns = [_as_type(column, field.type) for column, field in zip(batch.columns, schema, strict=True)]
        total_bytes += sum(map(limits.decoded_size, columns))
        limits.check_size(source, total_bytes)
        row_numbers = rows_done + 1 + np.arange(len(batch))
        yield Table(source, header, columns, row_numbers, style)
        rows_done += len(batch)


def _pieces_of_table(table: pa.Table, source: str, style: Style) -> Iterator[Table]:
    return _pieces_of_batches(table.schema, table.to_batches(limits.ROWS_PER_PIECE), source, style)


def _without_views(data_type: pa.DataType) -> pa.DataType:
    """Replace the view types, in which Polars stores text, since most of pyarrow cannot work on them."""
    if pa.types.is_struct(data_type):
        return pa.struct([field.with_type(_without_views(field.type)) for field in data_type])
    if pa.types.is_dictionary(data_type):
        return pa.dictionary(data_type.index_type, _without_views(data_type.value_type), data_type.ordered)
    if _is_any_list(data_type):
        value_type = _without_views(data_type.value_type)
        return data_type if value_type == data_type.value_type else pa.large_list(value_type)
    if str(data_type) == "string_view":
        return pa.large_string()
    if str(data_type) == "binary_view":
        return pa.large_binary()
    return data_type


def _is_any_list(data_type: pa.DataType) -> bool:
    return (
        pa.types.is_list(data_type)
        or pa.types.is_large_list(data_type)
        or pa.types.is_fixed_size_list(data_type)
    )


def _as_type(column: pa.Array, data_type: pa.DataType) -> pa.Array:
    return column if column.type == data_type else column.cast(data_type)


def shared_schema(files: Sequence[Path]) -> pa.Schema | None:
    """Merge the schemas of a table's Parquet files, since a column that is empty in one has no type there."""
    from pyarrow import parquet

    try:
        schemas = [pa.schema(_without_views(pa.struct(parquet.read_schema(file)))) for file in files]
        return pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException:  # they are not Parquet, or differ in ways that the reader names
        return None


def read_parquet(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    from pyarrow import parquet

    with parquet.ParquetFile(file, pre_buffer=False, buffer_size=_PARQUET_BUFFER_BYTES) as reader:
        n_rows = reader.metadata.num_rows
        if n_rows > limits.MAX_PARQUET_ROWS:
            raise CalibrationError(
                f"{source} has {n_rows:,} rows, past the limit of {limits.MAX_PARQUET_ROWS:,}. Take "
                "a random sample.",
                code="past-limit",
            )
        total_bytes = _checked_unpacked_size(file, source, reader.metadata)
        # Fewer rows at a time if they are long.
        rows_that_fit = _PARQUET_PIECE_BYTES * n_rows // max(total_bytes, 1)
        rows_per_piece = int(np.clip(rows_that_fit, _MIN_ROWS_PER_PIECE, limits.ROWS_PER_PIECE))
        batches = reader.iter_batches(rows_per_piece, use_threads=False)
        yield from _pieces_of_batches(reader.schema_arrow, batches, source, style)


def _checked_unpacked_size(file: Path, source: str, metadata: Any) -> float:
    """Estimate the bytes that a Parquet file unpacks to, and refuse it as soon as they are past the limit.

    The sizes that a file states are those of its encodings, in which a value may stand for millions.
    """
    from pyarrow import parquet

    total_bytes = 0.0
    dictionary_columns = set()  # of text, whose size shows only in the dictionaries
    for group_index in range(metadata.num_row_groups):
        row_group = metadata.row_group(group_index)
        for position in range(metadata.num_columns):
            chunk = row_group.column(position)
            total_bytes += _chunk_size(chunk, fixed_length=metadata.schema.column(position).length)
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                dictionary_columns.add(chunk.path_in_schema)
    limits.check_size(source, total_bytes)
    if dictionary_columns:
        names = sorted(dictionary_columns)
        with parquet.ParquetFile(file, read_dictionary=names) as reader:
            for batch in reader.iter_batches(_ROWS_MEASURED_AT_ONCE, columns=names):
                total_bytes += sum(map(limits.decoded_size, batch.columns))
                limits.check_size(source, total_bytes)
    return total_bytes


def _chunk_size(chunk: Any, fixed_length: int) -> float:
    """Estimate the bytes of one column in one row group. `fixed_length` is 0 if its type has none."""
    value_bytes = fixed_length or _PARQUET_VALUE_BYTES.get(chunk.physical_type, _OTHER_VALUE_BYTES)
    return max(chunk.num_values * max(value_bytes, _MIN_VALUE_BYTES), chunk.total_uncompressed_size)


def read_feather(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    """Read Arrow's file format, which Feather is, or its stream format."""
    with pa.OSFile(str(file)) as stream:
        is_file_format = stream.read(6) == b"ARROW1"
        stream.seek(0)
        if is_file_format:
            reader = pa.ipc.open_file(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(stream)
            batches = reader
        yield from _pieces_of_batches(reader.schema, batches, source, style)


def read_json_lines(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    from pyarrow import json

    options = json.ReadOptions(block_size=_JSON_BLOCK_BYTES)
    try:
        table = json.read_json(file, options)
        schema = pa.schema(_with_times_as_text(pa.struct(table.schema)))
        if schema != table.schema:
            table = json.read_json(file, options, json.ParseOptions(explicit_schema=schema))
        table = _with_long_numbers_whole(table, file, options)
    except pa.ArrowInvalid as error:
        raise CalibrationError(
            f"{source} is JSON, but not JSON Lines with an object per line and one type per key ({error}). "
            'Save it as such, as with to_json(orient="records", lines=True), or as CSV.',
            code="unreadable-file",
        ) from None
    return _pieces_of_table(table, source, style)


def _with_times_as_text(data_type: pa.DataType) -> pa.DataType:
    """Undo pyarrow's guess that JSON text which looks like a date is a time."""
    if pa.types.is_struct(data_type):
        return pa.struct([field.with_type(_with_times_as_text(field.type)) for field in data_type])
    if pa.types.is_list(data_type):
        return pa.list_(_with_times_as_text(data_type.value_type))
    if pa.types.is_timestamp(data_type):
        return pa.string()
    return data_type


def _with_long_numbers_whole(table: pa.Table, file: Path, options: Any) -> pa.Table:
    """Read again each column that pyarrow has rounded for one whole number past 63 bits, such as a hash."""
    from pyarrow import json

    for position, field in enumerate(table.schema):
        if field.type != pa.float64():
            continue
        largest = pc.max(pc.abs(table[position])).as_py() or 0
        if largest >= 2**63:
            schema = pa.schema([field.with_type(_LONGEST_INTEGER)])
            only_this_column = json.ParseOptions(schema, unexpected_field_behavior="ignore")
            with suppress(pa.ArrowInvalid):  # they are fractions after all
                exact = json.read_json(file, options, only_this_column)
                table = table.set_column(position, exact.field(0), exact[0])
    return table


def read_stata(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    import pandas as pd

    try:
        with pd.read_stata(file, iterator=True) as reader:
            for name_by_value in reader.value_labels().values():
                _make_names_distinct(name_by_value)
            frame = reader.read()
    except (ValueError, struct.error, IndexError, KeyError) as error:
        raise CalibrationError(
            f"{source} is a damaged Stata file ({error}). Save it again.", code="unreadable-file"
        ) from None
    columns = {str(name): _stata_column(series) for name, series in frame.items()}
    return _pieces_of_table(pa.table(columns), source, style)


def _make_names_distinct(name_by_value: dict[Any, str]) -> None:
    """Add its number to each value's name that another has too, since pandas refuses two with one name."""
    counts = Counter(name_by_value.values())
    for value, name in name_by_value.items():
        if counts[name] > 1:
            name_by_value[value] = f"{name} ({value})"


def _stata_column(series: Any) -> pa.Array:
    """Turn a pandas column into the type that it had in Stata."""
    import pandas as pd

    if series.dtype == "category":
        return python_array([None if pd.isna(value) else value for value in series.tolist()])
    column = pa.array(series)
    # pandas makes times of dates.
    if pa.types.is_timestamp(column.type) and series.dt.normalize().equals(series):
        return column.cast(pa.date32())
    # It also makes fractions of whole numbers that have a gap.
    if column.type == pa.float64() and column.null_count:
        numbers = series.dropna()
        if (numbers.abs() < _EXACT_INTEGERS_BELOW).all() and (numbers % 1 == 0).all():
            return column.cast(pa.int64())
    return column


def read_npz(file: Path, source: str, wanted: Sequence[str], style: Style) -> Iterator[Table]:
    """Read the `wanted` arrays as columns, and with them any others of their length."""
    with np.load(file) as archive:
        names = archive.files
        if find_header([names], wanted) is None:
            raise no_header_error(source, [names], wanted)
        index = HeaderIndex(names)
        needed = [names[position] for name in wanted for position in index.positions(name)]
        arrays = _load_arrays(archive, needed, source)
    shape = arrays[needed[0]].shape
    if len(shape) != 1 or any(arrays[name].shape != shape for name in needed):
        shapes = ", ".join(f"{name} {arrays[name].shape}" for name in needed)
        raise CalibrationError(
            f"{source} must hold flat arrays of one length, but has {shapes}.", code="bad-table"
        )
    columns = {name: array for name, array in arrays.items() if array.shape == shape}
    return _pieces_of_table(pa.table(columns), source, style)


def _load_arrays(archive: Any, needed: Sequence[str], source: str) -> dict[str, NDArray]:
    """Load an npz file's arrays as numbers or text. Pickled ones are skipped, or refused if `needed`."""
    arrays = {}
    for name in archive.files:
        try:
            array = archive[name]
        except ValueError:
            if name in needed:
                raise CalibrationError(
                    f"{source}: {name!r} holds Python objects. Save it as numbers or with dtype=str.",
                    code="unreadable-file",
                ) from None
            continue
        if array.shape[1:] == (1,):
            array = array[:, 0]
        is_native_number = array.dtype.kind in "biuf" and array.dtype.isnative
        arrays[name] = array if is_native_number else array.astype(str)
    return arrays
