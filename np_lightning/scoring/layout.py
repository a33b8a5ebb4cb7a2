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
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.records.scoring import BatchPart

POSITIONAL, NAMED = ("list", "tuple", "namedtuple"), ("dict", "dataclass")
# A range per column keeps a small category, or a feature in other units, inside its own. It is taken from
# enough items, and far enough inside their values, that it spells out none of them.
_FEWEST_ITEMS, _MOST_COLUMNS, _SAMPLED_VALUES = 16, 1024, 2048
_WORDS = ("north", "seven", "bright", "water", "slowly", "of", "the", "green", "not", "good")

Path = tuple[Any, ...]


class InputSample:
    """Some of the values in each tensor of the first batches, enough to cover `_FEWEST_ITEMS`."""

    def __init__(self, first: Any, batch_size: int) -> None:
        self.columns: dict[Path, list[Tensor]] = {}
        self.axes: dict[Path, int] = {}
        self.items, self.batch_size = 0, batch_size
        self.add(first)

    def add(self, batch: Any) -> None:
        if self.items < _FEWEST_ITEMS:
            self.items += self.batch_size
            self._collect(batch, ())

    def _collect(self, value: Any, path: Path) -> None:
        if not isinstance(value, Tensor):
            for key, inner in fields_of(value).items():
                self._collect(inner, (*path, key))
        elif _is_plain(value) and value.numel():
            tensor = value.as_subclass(Tensor).reshape(len(value), *value.shape[1:] or [1])
            # Features or channels come first or last.
            axis = self.axes.setdefault(path, tensor.ndim - 2 if tensor.shape[-1] < tensor.shape[1] else 0)
            rows = tensor.movedim(min(axis + 1, tensor.ndim - 1), -1).flatten(end_dim=-2)
            self.columns.setdefault(path, []).append(rows[:: len(rows) // _SAMPLED_VALUES | 1].clone())

    def describe(self, batch: Any, path: Path = ()) -> BatchPart:
        """The form of the first batch."""
        key, fields = path[-1] if path else None, fields_of(batch)
        if batch is None:
            return BatchPart("none", key)
        if isinstance(batch, Tensor) and _is_plain(batch) and len(batch) == self.batch_size:
            part = BatchPart(
                "tensor", key, dtype=str(batch.dtype).removeprefix("torch."), shape=tuple(batch.shape[1:])
            )
            return _with_range(part, self.columns[path], self.axes[path]) if batch.numel() else part
        if not fields or not all(isinstance(name, str | int) for name in fields):
            return BatchPart("object", key)
        if is_positional(batch) and all(isinstance(value, str) for value in batch):
            return BatchPart("text", key)
        if dataclasses.is_dataclass(batch) and path and hasattr(batch, "to"):
            return BatchPart("object", key)  # more than its fields, as a graph is
        parts = tuple(self.describe(value, (*path, name)) for name, value in fields.items())
        if not is_positional(batch):
            return BatchPart("dict" if isinstance(batch, Mapping) else "dataclass", key, parts)
        if (
            path
            and len(batch) == self.batch_size
            and not (len(batch) > 1 and all(p.kind == "tensor" for p in parts))
        ):
            return BatchPart("items", key, (without_values(parts[0]),))
        kind = "namedtuple" if hasattr(batch, "_fields") else "tuple" if isinstance(batch, tuple) else "list"
        return BatchPart(kind, key, parts)


def _is_plain(tensor: Tensor) -> bool:
    return (
        tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_complex()) and tensor.ndim > 0
    )


def _with_range(part: BatchPart, samples: list[Tensor], axis: int) -> BatchPart:
    same_width = len({sample.shape[1] for sample in samples}) == 1  # unlike texts that are padded by batch
    values = 1.0 * to_numpy(
        torch.cat(samples if same_width else [sample.reshape(-1, 1) for sample in samples])
    )
    finite, gaps = np.isfinite(values), bool(np.isnan(values).any())
    if not finite.any():
        return dataclasses.replace(part, gaps=gaps)
    values = np.sort(np.where(finite, values, np.sort(values[finite])[finite.sum() // 2]), axis=0)
    whole, inside = bool(np.all(values == np.round(values))), len(values) // 16
    low, high = values[inside], values[-1 - inside]
    if values.shape[1] > _MOST_COLUMNS:  # an index must not pass any column's largest
        low, high = low.min()[None], (high.min() if whole else high.max())[None]
    ranges = [_rounded_inwards(a, b, whole) for a, b in zip(low.tolist(), high.tolist(), strict=True)]
    lows, highs = zip(*(ranges if len(set(ranges)) > 1 else ranges[:1]), strict=True)
    return dataclasses.replace(part, low=lows, high=highs, axis=axis, whole=whole, gaps=gaps)


def _rounded_inwards(low: float, high: float, whole: bool) -> tuple[float, float]:
    if low == high:  # a value that nearly all the items share, though they may all be one person's
        shared = low if whole and abs(low) < 10**5 else float(f"{low:.2g}")
        return shared, shared
    digits = 1 - math.floor(math.log10(high - low))
    digits = min(digits, 0) if whole else digits
    step = 10.0**-digits
    return round(math.ceil(low / step) * step, digits), round(math.floor(high / step) * step, digits)


def without_values(part: BatchPart) -> BatchPart:
    """The form alone, for a field that no made-up item needs, such as an identifier."""
    return dataclasses.replace(
        part, low=(), high=(), gaps=False, parts=tuple(map(without_values, part.parts))
    )


def make_up(part: BatchPart, n_items: int, random: np.random.RandomState) -> Any:
    """A batch of the described form, with None for what cannot be made up.

    RandomState's stream is frozen across NumPy releases. Stored probes depend on that, and on this function.
    """
    if part.kind == "text":
        return [" ".join(_WORDS[i] for i in random.randint(len(_WORDS), size=6)) for _ in range(n_items)]
    if part.kind == "items":
        return None
    if part.kind != "tensor":
        return assemble(part, {inner.key: make_up(inner, n_items, random) for inner in part.parts})
    along = [-1 if axis == part.axis else 1 for axis in range(len(part.shape))]
    low, high = (np.reshape(bounds or 0.0, along or -1) for bounds in (part.low, part.high))
    # Each item has a level of its own, since a model that pools would see uniform noise as all alike.
    levels = random.random_sample((n_items, *[1] * len(part.shape)))
    shares = (0.75 * (random.random_sample((n_items, *part.shape)) + levels) - 0.25).clip(0, 1)
    values = (
        np.floor(low + shares * (high - low + 1)).clip(low, high)
        if part.whole
        else low + shares * (high - low)
    )
    if part.gaps:
        values.reshape(-1)[1::3] = np.nan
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
