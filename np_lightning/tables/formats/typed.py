"""Files whose columns have types: Parquet, Feather, JSON Lines, Stata and npz."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables import limits
from np_lightning.tables.table import Style, Table, column_positions, find_header, no_header_error
from np_lightning.tables.text import python_array

_PARQUET_WIDTHS = {"BOOLEAN": 0.125, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}


def _tables(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], source: str, style: Style
) -> Iterator[Table]:
    style.schema = schema = pa.schema(_without_views(pa.struct(schema)), schema.metadata)
    header, done, size = [tidy(name) for name in schema.names], 0, 0
    yield Table(source, header, [pa.nulls(0, field.type) for field in schema], np.zeros(0, np.int64), style)
    for batch in batches:
        columns = [_as_type(column, field.type) for column, field in zip(batch.columns, schema, strict=True)]
        size += sum(map(limits.decoded_size, columns))
        limits.check_size(source, size)
        yield Table(source, header, columns, done + 1 + np.arange(len(batch)), style)
        done += len(batch)


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Polars stores text as views, which most of pyarrow cannot work on."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        inner = _without_views(kind.value_type)
        return kind if inner == kind.value_type else pa.large_list(inner)
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    return column if column.type == kind else column.cast(kind)


def _whole(table: pa.Table, source: str, style: Style) -> Iterator[Table]:
    return _tables(table.schema, table.to_batches(limits.ROWS_PER_PIECE), source, style)


def shared_schema(files: Sequence[Path]) -> pa.Schema | None:
    """That of Parquet parts together. A column that is empty in one part has no type there."""
    from pyarrow import parquet

    with suppress(pa.ArrowException):  # they are not Parquet, or differ in ways that the reader names
        schemas = [pa.schema(_without_views(pa.struct(parquet.read_schema(file)))) for file in files]
        return pa.unify_schemas(schemas, promote_options="permissive")
    return None


def read_parquet(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    from pyarrow import parquet

    with parquet.ParquetFile(file, pre_buffer=False, buffer_size=2**20) as opened:
        facts = opened.metadata
        if facts.num_rows > limits.MAX_PARQUET_ROWS:
            raise ValueError(
                f"{source} has {facts.num_rows:,} rows, past the limit of {limits.MAX_PARQUET_ROWS:,}. Take "
                "a random sample."
            )
        size = _unpacked_size(file, source, facts)
        # Fewer rows at a time if they are long.
        rows = int(np.clip(2**25 * facts.num_rows // max(size, 1), 16, limits.ROWS_PER_PIECE))
        yield from _tables(opened.schema_arrow, opened.iter_batches(rows, use_threads=False), source, style)


def _unpacked_size(file: Path, source: str, facts: Any) -> float:
    """The sizes that a file states are those of its encodings, in which a value may stand for millions."""
    from pyarrow import parquet

    size, repeated = 0.0, set()
    for group in map(facts.row_group, range(facts.num_row_groups)):
        for index, chunk in enumerate(map(group.column, range(facts.num_columns))):
            width = facts.schema.column(index).length or _PARQUET_WIDTHS.get(chunk.physical_type, 8)
            size += max(chunk.num_values * max(width, 0.125), chunk.total_uncompressed_size)
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                repeated.add(chunk.path_in_schema)
    limits.check_size(source, size)
    if repeated:
        with parquet.ParquetFile(file, read_dictionary=sorted(repeated)) as coded:
            for batch in coded.iter_batches(2**20, columns=sorted(repeated)):
                size += sum(map(limits.decoded_size, batch.columns))
                limits.check_size(source, size)
    return size


def read_feather(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    with pa.OSFile(str(file)) as stream:
        is_file = stream.read(6) == b"ARROW1"
        stream.seek(0)
        reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        yield from _tables(reader.schema, batches, source, style)


def read_json_lines(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    from pyarrow import json

    def as_written(kind: pa.DataType) -> pa.DataType:
        """pyarrow takes text that looks like a date for a time."""
        if pa.types.is_struct(kind):
            return pa.struct([field.with_type(as_written(field.type)) for field in kind])
        if pa.types.is_list(kind):
            return pa.list_(as_written(kind.value_type))
        return pa.string() if pa.types.is_timestamp(kind) else kind

    options = json.ReadOptions(block_size=2**24)
    try:
        table = json.read_json(file, options)
        schema = pa.schema(as_written(pa.struct(table.schema)))
        if schema != table.schema:
            table = json.read_json(file, options, json.ParseOptions(explicit_schema=schema))
        table = _with_long_numbers_whole(table, file, options)
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{source} is JSON, but not JSON Lines with an object per line and one type per key ({error}). "
            'Save it as such, as with to_json(orient="records", lines=True), or as CSV.'
        ) from None
    return _whole(table, source, style)


def _with_long_numbers_whole(table: pa.Table, file: Path, options: Any) -> pa.Table:
    """One whole number past 63 bits, such as a hash, makes pyarrow round all of its column."""
    from pyarrow import json

    for at, field in enumerate(table.schema):
        if field.type == pa.float64() and (pc.max(pc.abs(table[at])).as_py() or 0) >= 2**63:
            parsing = json.ParseOptions(
                pa.schema([field.with_type(pa.decimal128(38, 0))]), unexpected_field_behavior="ignore"
            )
            with suppress(pa.ArrowInvalid):  # they are fractions after all
                whole = json.read_json(file, options, parsing)
                table = table.set_column(at, whole.field(0), whole[0])
    return table


def read_stata(file: Path, source: str, _: Sequence[str], style: Style) -> Iterator[Table]:
    import pandas as pd

    try:
        with pd.read_stata(file, iterator=True) as reader:
            # pandas refuses two codes with one name. They keep their numbers beside it.
            for names in reader.value_labels().values():
                counts = Counter(names.values())
                names.update({code: f"{name} ({code})" for code, name in names.items() if counts[name] > 1})
            frame = reader.read()
    except (ValueError, struct.error, IndexError, KeyError) as error:
        raise ValueError(f"{source} is a damaged Stata file ({error}). Save it again.") from None

    def column(values: Any) -> pa.Array:
        if values.dtype == "category":
            return python_array([None if pd.isna(value) else value for value in values.tolist()])
        found = pa.array(values)
        # pandas makes fractions of whole numbers that have a gap, and times of dates.
        if pa.types.is_timestamp(found.type) and values.dt.normalize().equals(values):
            return found.cast(pa.date32())
        is_whole = found.type == pa.float64() and found.null_count and (values.dropna().abs() < 2**53).all()
        return found.cast(pa.int64()) if is_whole and not (values.dropna() % 1).any() else found

    columns = {str(name): column(values) for name, values in frame.items()}
    return _whole(pa.table(columns), source, style)


def read_npz(file: Path, source: str, wanted: Sequence[str], style: Style) -> Iterator[Table]:
    with np.load(file) as archive:
        if find_header([archive.files], wanted) is None:
            raise no_header_error(source, [archive.files], wanted)
        needed = [archive.files[i] for name in wanted for i in column_positions(archive.files, name)]
        arrays = {}
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError:
                if name in needed:
                    raise ValueError(
                        f"{source}: {name!r} holds Python objects. Save it as numbers or with dtype=str."
                    ) from None
                continue
            array = array[:, 0] if array.shape[1:] == (1,) else array
            arrays[name] = array if array.dtype.kind in "biuf" and array.dtype.isnative else array.astype(str)
    shape = arrays[needed[0]].shape
    if len(shape) != 1 or any(arrays[name].shape != shape for name in needed):
        shapes = ", ".join(f"{name} {arrays[name].shape}" for name in needed)
        raise ValueError(f"{source} must hold flat arrays of one length, but has {shapes}.")
    return _whole(
        pa.table({name: array for name, array in arrays.items() if array.shape == shape}), source, style
    )
