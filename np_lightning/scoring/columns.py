"""Per-item values, collected batch by batch."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.stats.inputs.arrays import to_numpy


class Column:
    """One growing tensor, on the values' device, filled without waiting for that device.

    A list of small tensors would pin each batch's shared memory and fragment the heap.
    """

    def __init__(self) -> None:
        self.values: Tensor | None = None
        self.length = 0
        self.host_parts: list[NDArray] = []

    def append(self, part: Tensor | NDArray) -> None:
        if not isinstance(part, Tensor):
            self.host_parts.append(part)
            return
        part = part.as_subclass(Tensor)
        end = self.length + len(part)
        values = part.new_empty((0, *part.shape[1:])) if self.values is None else self.values
        dtype = torch.promote_types(values.dtype, part.dtype)
        if end > len(values) or dtype != values.dtype:
            values, old = part.new_empty((2 * end, *part.shape[1:]), dtype=dtype), values
            values[: self.length] = old[: self.length]
        values[self.length : end] = part
        self.values, self.length = values, end

    def to_host(self) -> NDArray:
        if self.values is None:
            return np.concatenate(self.host_parts or [np.zeros(0)])
        return to_numpy(self.values[: self.length])
