"""What a pass keeps of each batch, on the device and without waiting for it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batches import fields_of, is_positional, read_field, tensors_in
from np_lightning.scoring.first_batch import FirstBatch, rows_of
from np_lightning.scoring.masks import ClassesSeen, by_pixel, class_axes, order_statistics
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.outputs import to_scores
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.scoring import FieldKey

Protected = tuple[Label, ...]
Key = TypeVar("Key")


@dataclass(frozen=True)
class ScoredItems:
    """Every item, in data set order.

    Attributes:
        scores: For each choice of protected labels, since with many classes the score depends on it.
        columns: The width of the model's output, if that is more than one.
        spare_fields: A tuple's further fields that hold one number per item, and so might be labels.
        keys: The `ScoringOptions.key_fields`.
        pixels: With masks, the `counts` of `MaskScores`. Then `scores` are its `edges`, and `labels` the
            classes.
        surplus: Whether there are more scores than items.
        first: This rank's first batch, if it had any.
    """

    scores: dict[Protected, NDArray]
    labels: NDArray
    columns: int | None
    spare_fields: dict[FieldKey, NDArray]
    keys: dict[str, NDArray]
    pixels: dict[Protected, NDArray] | None
    surplus: bool
    diagnostics: tuple[Diagnostic, ...] = ()
    first: FirstBatch | None = None


class _Column:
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


class Tally:
    """One rank's items so far."""

    def __init__(self, options: ScoringOptions, protected: Sequence[Protected]) -> None:
        self.options = options
        self.first: FirstBatch | None = None
        self._scores, self._pixels = ({own: _Column() for own in protected} for _ in range(2))
        self._spare, self._keys = defaultdict[FieldKey, _Column](_Column), defaultdict[str, _Column](_Column)
        self._labels, self._is_empty = _Column(), True
        self._classes: ClassesSeen | None = None
        self._axes: Sequence[int | None] = ()
        self._waiting: list[tuple[Tensor, Tensor | None]] = []  # for the axis of classes to be known

    @property
    def class_axes(self) -> Sequence[int | None]:
        """Those that fit every batch so far."""
        return self._axes or (self.first.class_axes if self.first else ())

    @property
    def is_axis_open(self) -> bool:
        return len(self.class_axes) > 1

    def add(self, batch: Any, labels: Any, output: Tensor | None) -> None:
        """A dry run has no `output` for most batches."""
        assert self.first is not None
        self._is_empty = False
        for name, source in self.options.key_sources(batch).items():
            found = read_field(batch, source)
            self._keys[name].append(
                found.reshape(-1) if isinstance(found, Tensor) else to_numpy(found).ravel()
            )
        if self.class_axes:
            self._axes = self._axes if output is None else class_axes(output, labels, self.class_axes)
            self._waiting.append((labels, output))
            if not self.is_axis_open:
                self._add_waiting(self.class_axes[0])
            return
        self._labels.append(labels)
        if output is not None:
            logits = rows_of(output, labels)
            for protected, column in self._scores.items():
                column.append(to_scores(logits, protected))
        for key, values in _spare_fields(batch, self.first, len(labels)).items():
            self._spare[key].append(values)

    def _add_waiting(self, axis: int | None) -> None:
        for masks, output in self._waiting:
            self._classes = self._classes or ClassesSeen(masks)
            self._classes.add(masks)
            for protected, column in self._scores.items():
                scores = (
                    torch.zeros(masks.shape, device=masks.device)
                    if output is None
                    else to_scores(by_pixel(output, axis)[0], protected)
                )
                edges, counts = order_statistics(scores, masks, protected, self.options.ignore)
                column.append(edges)
                self._pixels[protected].append(counts)
        self._waiting = []

    def result(self, n_items: int | None) -> ScoredItems | None:
        """On the host, once `first` has a single axis of classes, if any."""
        first = self.first
        if first is None or self._is_empty:
            return None
        if first.class_axes:
            self._add_waiting(first.class_axes[0])
        width, labels = first.logits.shape[1], (self._classes or self._labels).to_host()
        return ScoredItems(
            scores=_to_host(self._scores),
            labels=labels,
            columns=width if width > 1 else None,
            spare_fields=_to_host(self._spare),
            keys=_to_host(self._keys),
            pixels=_to_host(self._pixels) if first.class_axes else None,
            surplus=len(first.labels) > _stream_items(first) if n_items is None else len(labels) > n_items,
        )


def _to_host(columns: Mapping[Key, _Column]) -> dict[Key, NDArray]:
    return {key: column.to_host() for key, column in columns.items()}


def _stream_items(first: FirstBatch) -> float:
    """The most items that the first batch can hold, judging by its tensors."""
    return max((len(tensor) for tensor in tensors_in(first.raw) if tensor.ndim), default=np.inf)


def _spare_fields(batch: Any, first: FirstBatch, n_items: int) -> dict[FieldKey, Tensor]:
    if not is_positional(batch) or len(batch) < 3:
        return {}
    return {
        key: value.reshape(-1)
        for key, value in list(fields_of(batch).items())[1:]
        if key not in (first.label_source, *first.call.key_fields)
        and isinstance(value, Tensor)
        and value.shape in ((n_items,), (n_items, 1))
    }
