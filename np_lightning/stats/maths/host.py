"""Arrays of any library, and on any device, as NumPy's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError


def holds_tensors(values: Any) -> bool:
    return isinstance(values, list | tuple) and bool(values) and hasattr(values[0], "detach")


def to_numpy(values: Any) -> NDArray:
    """Lists, arrays, Series and tensors as an array, without importing their libraries."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if holds_tensors(values):
        return np.asarray([to_numpy(own) for own in values])
    if np.ma.is_masked(values):
        raise CalibrationError(
            "The array has masked entries. Fill them in, or remove those items.", code="masked-array"
        )
    return np.asarray(values)
