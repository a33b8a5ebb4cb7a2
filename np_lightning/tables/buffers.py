"""Quick looks into Arrow's memory, where pyarrow's own ways would take much of a command's time."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def as_array(values: pa.Array, kind: type, further: int = 0) -> NDArray:
    """For numbers without nulls. pyarrow's own way imports pandas, which takes as long as a million rows."""
    count, start = len(values) and len(values) + further, values.offset * np.dtype(kind).itemsize
    return np.frombuffer(values.buffers()[1] or b"", kind, count, start)


def raw_bytes(strings: pa.Array) -> bytes:
    """All of the strings' bytes, and perhaps some of their neighbours', to search quickly."""
    data = strings.buffers()[2]
    return b"" if data is None else data.to_pybytes()


def end_in_a_digit(strings: pa.Array) -> NDArray[np.bool_]:
    ends = as_array(strings, np.int32, further=1)
    last = np.frombuffer(strings.buffers()[2] or b" ", np.uint8)[np.maximum(ends[1:] - 1, 0)]
    return (np.diff(ends) > 0) & (last >= ord("0")) & (last <= ord("9"))
