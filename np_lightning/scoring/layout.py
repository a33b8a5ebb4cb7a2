"""The form of a batch: describing it, and making up batches of that form."""

import dataclasses
import math
from collections import namedtuple
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from np_lightning.scoring.batches import fields_of, is_positional
from np_lightning.stats.labels import to_numpy
from np_lightning.stats.scoring_record import BatchPart, FieldKey

POSITIONAL, NAMED = ("list", "tuple", "namedtuple"), ("dict", "dataclass")
# A range per column keeps a small category, or a feature in other units, inside its own. It is taken from
# enough values, and far enough inside them, that it does not spell out any one item.
_FEWEST_VALUES, _MOST_COLUMNS, _SAMPLED_VALUES = 16, 1024, 2048
_WORDS = ("north", "seven", "bright", "water", "slowly", "of", "the", "green")


def describe_batch(batch: Any, n_items: int, key: FieldKey | None = None) -> BatchPart:
    if batch is None:
        return BatchPart("none", key)
    if isinstance(batch, Tensor):
        return _describe_tensor(batch.as_subclass(Tensor), n_items, key)
    fields = fields_of(batch)
    if not fields or not all(isinstance(name, str | int) for name in fields):
        return BatchPart("object", key)
    if is_positional(batch) and all(isinstance(value, str) for value in batch):
        return BatchPart("text", key)
    if dataclasses.is_dataclass(batch) and key is not None and hasattr(batch, "to"):
        return BatchPart("object", key)  # more than its fields, as a graph is
    parts = tuple(describe_batch(value, n_items, name) for name, value in fields.items())
    if not is_positional(batch):
        return BatchPart("dict" if isinstance(batch, Mapping) else "dataclass", key, parts)
    if key is not None and len(batch) == n_items and not all(part.kind == "tensor" for part in parts):
        return BatchPart("items", key)
    kind = "namedtuple" if hasattr(batch, "_fields") else "tuple" if isinstance(batch, tuple) else "list"
    return BatchPart(kind, key, parts)


def _describe_tensor(tensor: Tensor, n_items: int, key: FieldKey | None) -> BatchPart:
    plain = tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_complex())
    if not plain or tensor.ndim == 0 or len(tensor) != n_items:
        return BatchPart("object", key)
    shape = tuple(tensor.shape[1:])
    part = BatchPart("tensor", key, dtype=str(tensor.dtype).removeprefix("torch."), shape=shape)
    if not tensor.numel():
        return part
    # Features or channels come first or last.
    axis = len(shape) - 1 if shape and shape[-1] < shape[0] else 0
    columns = tensor.movedim(axis + 1, -1).reshape(-1, shape[axis]) if shape else tensor[:, None]
    values = to_numpy(columns[:: len(columns) // _SAMPLED_VALUES | 1]).astype(np.float64)
    finite = np.isfinite(values)
    if not finite.any():
        return dataclasses.replace(part, low=(0.0,), high=(0.0,))
    values = np.sort(np.where(finite, values, np.median(values[finite])), axis=0)
    whole = bool(np.all(values == np.round(values)))
    if len(values) >= _FEWEST_VALUES and values.shape[1] <= _MOST_COLUMNS:
        low, high = values[len(values) // 8], values[-1 - len(values) // 8]
    else:  # an index must not pass any column's largest
        low, high = values.min()[None], (values[-1].min() if whole else values.max())[None]
    ranges = [
        (a, b) if whole else _rounded_inwards(a, b) for a, b in zip(low.tolist(), high.tolist(), strict=True)
    ]
    lows, highs = zip(*(ranges if len(set(ranges)) > 1 else ranges[:1]), strict=True)
    return dataclasses.replace(part, low=lows, high=highs, axis=axis, whole=whole)


def _rounded_inwards(low: float, high: float) -> tuple[float, float]:
    if low == high:
        return low, high  # a value that most items share
    digits = 1 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    return round(math.ceil(low / step) * step, digits), round(math.floor(high / step) * step, digits)


def make_up(part: BatchPart, n_items: int, random: np.random.RandomState) -> Any:
    """A batch of the described form, with None for what cannot be made up.

    RandomState's stream is frozen across NumPy releases. Stored probes depend on that, and on this function.
    """
    if part.kind == "text":
        return [" ".join(_WORDS[i] for i in random.randint(len(_WORDS), size=6)) for _ in range(n_items)]
    if part.kind != "tensor":
        return assemble(part, {inner.key: make_up(inner, n_items, random) for inner in part.parts})
    along = [-1 if axis == part.axis else 1 for axis in range(len(part.shape))]
    low, high = (np.reshape(bounds or 0.0, along or -1) for bounds in (part.low, part.high))
    # Each item has a level of its own, since a model that pools would see uniform noise as all alike.
    levels = random.random_sample((n_items, *[1] * len(part.shape)))
    shares = (random.random_sample((n_items, *part.shape)) + levels) / 2
    values = (
        np.floor(low + shares * (high - low + 1)).clip(low, high)
        if part.whole
        else low + shares * (high - low)
    )
    return torch.from_numpy(values).to(tensor_type(part))


def tensor_type(part: BatchPart) -> torch.dtype:
    return getattr(torch, part.dtype)


def assemble(part: BatchPart, fields: Mapping[Any, Any]) -> Any:
    """A container of the described kind. A position that `fields` lacks holds None."""
    if part.kind == "dict":
        return dict(fields)
    keys = [inner.key for inner in part.parts]
    values = [fields.get(key) for key in keys]
    if part.kind == "dataclass":
        return dataclasses.make_dataclass("Batch", map(str, keys))(*values)
    if part.kind == "namedtuple":
        return cast(Any, namedtuple)("Batch", map(str, keys))(*values)
    return {"list": values, "tuple": tuple(values)}.get(part.kind)
