"""The labels of a map-style data set, and which of its items are copies, with as little reading as can be."""

import math
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from np_lightning.scoring.batches import (
    fields_of,
    find_label_field,
    is_input_alone,
    is_positional,
    read_field,
)
from np_lightning.scoring.masks import is_mask
from np_lightning.stats.inputs.labels import MISSING
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import is_missing
from np_lightning.stats.sampling.copies import content_key, copied_rows, digest, equal_rows, originals_of
from np_lightning.stats.sampling.split_copies import classes_at_stake

_MOST_FEATURES = 512  # larger inputs do not coincide by nature


def _is_plain_torchvision(dataset: Any) -> bool:
    # A subclass may relabel its items, which `targets` would not show.
    is_theirs = type(dataset).__module__.startswith("torchvision.") and hasattr(dataset, "targets")
    return is_theirs and dataset.target_transform is None


def stored_labels(dataset: Any) -> Any:
    """None if they can be had only by reading every item."""
    if type(dataset) is TensorDataset and len(dataset.tensors) > 1:
        return dataset.tensors[1]
    if type(dataset) is Subset and (whole := stored_labels(dataset.dataset)) is not None:
        return to_numpy(whole)[to_numpy(dataset.indices)]
    return dataset.targets if _is_plain_torchvision(dataset) else None


def labels_and_originals(
    dataset: Any, labels: Any, subgroups: Any, find_copies: bool
) -> tuple[NDArray, Ints]:
    """The labels, with 0 for a mask or none; and for each item, the first one that it is a copy of."""
    everything = np.arange(len(dataset))
    labels = stored_labels(dataset) if labels is None else labels
    if labels is None:
        labels, inputs = [], _Inputs()
        for item in map(dataset.__getitem__, range(len(dataset))):
            label = to_numpy(
                0 if is_input_alone(item) else read_field(item, find_label_field(item, masks=True))
            )
            labels.append(0 if label.ndim > 1 and label.size > 1 else label)
            inputs.add(item if find_copies else None)
        labels = _with_a_class_for_gaps(np.array(labels))
        return labels, inputs.originals(labels)
    labels = _with_a_class_for_gaps(np.zeros(len(dataset), np.int64) if is_mask(labels) else to_numpy(labels))
    if not find_copies:
        return labels, everything
    originals = _stored_originals(dataset, everything, labels)
    if originals is not None:
        return labels, originals
    sample = _likely_to_show_a_copy([everything, *sorted(classes_at_stake(labels, subgroups), key=len)[:32]])
    if 2 * len(sample) < len(dataset) and not _read(dataset, sample).any_equal():
        return labels, everything
    return labels, _read(dataset, everything).originals(labels)


def _with_a_class_for_gaps(labels: NDArray) -> NDArray:
    """Missing labels are split as one more class, which the calibration can ignore."""
    if labels.dtype == object and labels.ndim == 1:
        gaps = np.array([is_missing(label) for label in labels.tolist()])
        are_names = any(isinstance(label, str) for label in labels.tolist())
        labels = np.array(np.where(gaps, MISSING if are_names else np.nan, labels).tolist())
    if labels.dtype.kind != "f" or labels.size > len(labels) or np.isnan(labels).all():
        return labels
    return np.where(np.isnan(labels), min(np.nanmin(labels), 0) - 1, labels)


def _likely_to_show_a_copy(classes: list[Ints]) -> Ints:
    """As with birthdays, a small sample shows a pair if more than a few items in a hundred are copies."""
    rng = np.random.default_rng(0)
    return np.unique(np.concatenate([rng.permutation(own)[: math.isqrt(150 * len(own))] for own in classes]))


def _stored_originals(dataset: Any, indices: Ints, labels: NDArray) -> Ints | None:
    if type(dataset) is Subset:
        return _stored_originals(dataset.dataset, to_numpy(dataset.indices).astype(np.int64)[indices], labels)
    if type(dataset) is TensorDataset and not dataset.tensors[0].is_sparse:
        inputs = dataset.tensors[0].detach().cpu()
        rows = (inputs.float() if inputs.dtype.is_floating_point and inputs.itemsize < 4 else inputs).numpy()
    elif _is_plain_torchvision(dataset) and hasattr(dataset, "samples"):
        files = [dataset.samples[index][0] for index in indices]
        sizes = [os.path.getsize(file) for file in files]
        shared = Counter(sizes)
        return originals_of(
            [
                digest(Path(f).read_bytes()) if shared[s] > 1 else None
                for f, s in zip(files, sizes, strict=True)
            ]
        )
    elif _is_plain_torchvision(dataset) and isinstance(getattr(dataset, "data", None), Tensor | np.ndarray):
        rows = to_numpy(dataset.data)
    else:
        return None
    if math.prod(rows.shape[1:]) <= _MOST_FEATURES:
        return copied_rows(rows[indices], labels)
    return originals_of([content_key(rows[index]) for index in indices])


def _read(dataset: Any, indices: Ints) -> "_Inputs":
    inputs = _Inputs()
    for index in indices.tolist():
        inputs.add(dataset[index])
    return inputs


class _Inputs:
    """Small inputs are kept, since they may coincide by nature. Large ones are known by a digest."""

    def __init__(self) -> None:
        self.small: list[np.ndarray | None] = []
        self.keys: list[int | None] = []

    def add(self, item: Any) -> None:
        parts = _arrays(_input_of(item))
        main = max(
            parts, key=lambda part: len(part) if isinstance(part, str) else part.size, default=np.zeros(0)
        )
        is_small = not isinstance(main, str) and main.size <= _MOST_FEATURES
        # An identifier beside the input would tell a copy from its original.
        features = [
            part.ravel() for part in parts if not isinstance(part, str) and (part.ndim or part is main)
        ]
        self.small.append(np.concatenate(features).astype(np.float64) if is_small and features else None)
        self.keys.append(None if is_small else content_key(main))

    def _table(self) -> NDArray | None:
        lengths = {None if row is None else len(row) for row in self.small}
        return np.array(self.small) if len(lengths) == 1 and None not in lengths else None

    def any_equal(self) -> bool:
        """A sample cannot tell whether equal rows are copies."""
        table = self._table()
        first = self.originals() if table is None else equal_rows(table)
        return bool(np.any(first != np.arange(len(first))))

    def originals(self, labels: NDArray | None = None) -> Ints:
        if (table := self._table()) is not None:
            return copied_rows(table, labels)
        long_rows = (content_key(row) if row is not None and len(row) >= 16 else None for row in self.small)
        return originals_of(
            [row if key is None else key for key, row in zip(self.keys, long_rows, strict=True)]
        )


def _input_of(item: Any) -> Any:
    fields = fields_of(item) or (item.to_dict() if hasattr(item, "to_dict") else {})
    try:
        label_field = find_label_field(item)
    except CalibrationError:
        label_field = None
    inputs = [value for key, value in fields.items() if key != label_field]
    return inputs[:1] if is_positional(item) else inputs or item


def _arrays(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if isinstance(value, Tensor):
        return (
            []
            if value.is_sparse or value.is_complex()
            else [
                to_numpy(value) if value.numel() <= _MOST_FEATURES else value.detach().cpu().float().numpy()
            ]
        )
    if isinstance(value, np.ndarray | Image) or (
        is_positional(value) and len(value) and isinstance(value[0], int | float)
    ):
        array = np.asarray(value)
        return [array] if array.dtype.kind in "biuf" else []
    return [array for inner in fields_of(value).values() for array in _arrays(inner)]
