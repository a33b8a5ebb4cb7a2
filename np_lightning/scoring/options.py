"""What the user said of how to read a module and its batches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batches import (
    FieldSource,
    field_source,
    fields_of,
    find_label_field,
    is_input_alone,
    named_fields,
)
from np_lightning.scoring.calls import ScoreFn, ScoresFrom
from np_lightning.scoring.masks import NEEDS_WEIGHTS, is_mask
from np_lightning.scoring.unlabelled import count_items
from np_lightning.stats.inputs.arrays import as_cells, as_labels
from np_lightning.stats.inputs.labels import which_are_known
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label

SOURCES = ("score_fn", "scores_from", "labels_from", "class_axis")


@dataclass(frozen=True)
class OneLabel:
    """The labels of batches that have none, where the rule can do with protected items alone."""

    label: Label

    def __call__(self, batch: Any) -> NDArray:
        return np.full(count_items(batch), self.label)


@dataclass(frozen=True)
class ScoringOptions:
    """The callback's arguments of the same names.

    Attributes:
        key_fields: Where a batch has its `groups` and the like, by the argument's name.
        masks: Whether the labels may be masks, whose pixels with a label in `ignore` do not count.
        heads: Whether each item has a label, and gets a score, for each of several heads.
        if_unlabelled: What stands in for the labels of a batch that is an input alone.
    """

    score_fn: ScoreFn | None = None
    scores_from: ScoresFrom | None = None
    labels_from: FieldSource | None = None
    class_axis: int | None = None
    key_fields: tuple[tuple[str, FieldSource], ...] = ()
    masks: bool = False
    ignore: tuple[Label, ...] = ()
    heads: bool = False
    if_unlabelled: OneLabel | None = None

    def __post_init__(self) -> None:
        if self.score_fn is not None and not callable(self.score_fn):
            raise CalibrationError("score_fn must be a function: (module, batch) -> (scores, labels).")
        if self.score_fn is not None and (self.scores_from, self.labels_from) != (None, None):
            raise CalibrationError(
                "score_fn gives both the scores and the labels. Pass it, or scores_from and labels_from."
            )
        if not (isinstance(self.scores_from, str | None) or callable(self.scores_from)):
            raise CalibrationError(
                "scores_from must be a method's name, or a function: (module, batch) -> output."
            )
        if not (isinstance(self.labels_from, str | int | None) or callable(self.labels_from)):
            raise CalibrationError(
                "labels_from must be a field's name, a position, or a function: batch -> labels."
            )
        if self.class_axis not in (None, 1, -1):
            raise CalibrationError(f"class_axis must be 1, or -1 for the last; not {self.class_axis!r}.")

    def label_source(self, batch: Any) -> FieldSource:
        if self.labels_from is not None:
            return field_source(batch, self.labels_from, "labels_from")
        if self.if_unlabelled and is_input_alone(batch):
            return self.if_unlabelled
        return find_label_field(batch, self.masks)

    def may_be_tokens(self, labels: Any) -> bool:
        """Only the output can tell them from one-hot labels."""
        return self.masks and isinstance(labels, Tensor) and labels.ndim == 2

    def labels_in(self, labels: Any) -> Tensor | NDArray:
        """One label per item; or masks, if they are allowed; or a row for the heads."""
        if self.heads:
            # A loader turns each item's list of labels into a list of columns.
            is_columns = isinstance(labels, list) and all(isinstance(column, Tensor) for column in labels)
            rows = torch.stack(labels, 1) if is_columns else labels
            if getattr(rows, "ndim", 0) != 2:
                raise CalibrationError('With task="multilabel", labels must have shape [items, heads].')
            return torch.as_tensor(rows).as_subclass(Tensor)
        if is_mask(labels):
            if not self.masks:
                raise CalibrationError(f"Labels must be one class per item. {NEEDS_WEIGHTS}")
            return labels
        if labels is None:
            raise CalibrationError("The held-out batches have None for their labels.")
        if _is_a_structure(labels):
            raise CalibrationError("Labels must be one class per item.")
        if not isinstance(labels, Tensor):
            given, known = which_are_known(np.atleast_1d(as_cells(labels)), self.ignore)
            checked = as_labels(given if known.all() else given[known])
            return checked if known.all() else given.astype(object)
        if labels.ndim > 2 or labels.shape[1:].numel() != 1:
            tokens = "Tokens need an output [B, T, K], or [B, T, 1]." if self.masks else NEEDS_WEIGHTS
            raise CalibrationError(
                "Labels must be one hard class per item: soft or one-hot labels cannot be used. For a label "
                f"per finding, pass task='multilabel'. {tokens}"
            )
        return labels.as_subclass(Tensor).reshape(-1)

    def key_sources(self, batch: Any) -> dict[str, FieldSource]:
        return {name: field_source(batch, at, name) for name, at in self.key_fields}


def _is_a_structure(labels: Any) -> bool:
    """As a detector's targets are, or a pair of targets and weights."""
    parts = fields_of(labels).values()
    return named_fields(labels) is not None or any(
        named_fields(own) is not None or (isinstance(own, Tensor) and own.numel() > 1) for own in parts
    )
