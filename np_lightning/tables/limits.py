"""How large a table may be, once it is unpacked.

A small file can unpack to far more than fits in memory, so the readers check these limits as they go.
"""

import pyarrow as pa
import pyarrow.compute as pc

from np_lightning.stats.messages.errors import CalibrationError

_GIB = 2**30
MAX_BYTES = _GIB
MAX_PARQUET_ROWS = 50_000_000
MAX_COLUMNS = 100_000
MAX_SHEET_CELLS = 20_000_000
ROWS_PER_PIECE = 2**16
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def check_size(source: str, size: float) -> None:
    """Refuse the table called `source` if its `size`, in bytes, is past the limit."""
    if size > MAX_BYTES:
        raise CalibrationError(
            f"{source} holds {size / _GIB:.1f} GiB or more once unpacked, past the limit of "
            f"{MAX_BYTES / _GIB:g} GiB. Keep only the columns that are needed, or split the rows among "
            "several runs.",
            code="past-limit",
        )


def decoded_size(values: pa.Array) -> int:
    """Count the bytes that an array will take without its dictionaries, but do not expand them."""
    if pa.types.is_dictionary(values.type) and values.type.value_type in _TEXT_TYPES:
        bytes_per_row = pc.binary_length(values.dictionary).take(values.indices)
        return pc.sum(bytes_per_row).as_py() or 0
    if pa.types.is_struct(values.type):
        return sum(decoded_size(field) for field in values.flatten())
    if hasattr(values, "values"):  # an array of lists
        return decoded_size(values.values)
    return values.nbytes
