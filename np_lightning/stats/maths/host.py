"""Bring arrays of any library, and on any device, to the host as NumPy's, without importing that library."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.messages.errors import CalibrationError


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach")


def holds_tensors(values: Any) -> bool:
    """Tell whether this is a list or a tuple of tensors, going by its first entry."""
    if not isinstance(values, list | tuple) or not values:
        return False
    return _is_tensor(values[0])


def to_numpy(values: Any) -> NDArray:
    """Turn a list, an array, a Series or a tensor into an array."""
    if _is_tensor(values):
        tensor = values.detach().cpu()
        if tensor.is_floating_point():
            tensor = tensor.double()  # NumPy has no bfloat16
        return tensor.numpy()
    if holds_tensors(values):
        return np.asarray([to_numpy(tensor) for tensor in values])
    if np.ma.is_masked(values):
        raise CalibrationError(
            "The array has masked entries. Fill them in, or remove those items.", code="masked-array"
        )
    return np.asarray(values)
