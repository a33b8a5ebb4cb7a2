"""How large a table may be, once it is unpacked."""

import pyarrow as pa
import pyarrow.compute as pc

MAX_BYTES = 2**30
MAX_PARQUET_ROWS = 50_000_000
MAX_COLUMNS = 100_000
MAX_SHEET_CELLS = 20_000_000
ROWS_PER_PIECE = 2**16
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def check_size(source: str, size: float) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{source} holds {size / 2**30:.1f} GiB or more once unpacked, past the limit of "
            f"{MAX_BYTES / 2**30:g} GiB. Keep only the columns that are needed, or split the rows among "
            "several runs."
        )


def decoded_size(values: pa.Array) -> int:
    """The bytes that an array will take without its dictionaries, found without expanding them."""
    if pa.types.is_dictionary(values.type) and values.type.value_type in _TEXT_TYPES:
        return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    if pa.types.is_struct(values.type):
        return sum(map(decoded_size, values.flatten()))
    return decoded_size(values.values) if hasattr(values, "values") else values.nbytes
