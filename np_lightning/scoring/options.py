"""What the user said of how to read a module and its batches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batches import (
    NAME_THE_LABELS,
    FieldSource,
    field_source,
    find_label_field,
    is_input_alone,
)
from np_lightning.scoring.calls import ScoreFn, ScoresFrom
from np_lightning.scoring.masks import NEEDS_WEIGHTS, is_mask
from np_lightning.scoring.unlabelled import count_items
from np_lightning.stats.inputs.arrays import as_cells, as_labels
from np_lightning.stats.inputs.labels import which_are_known
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label

SOURCES = ("score_fn", "scores_from", "labels_from")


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

    def label_source(self, batch: Any) -> FieldSource:
        if self.labels_from is not None:
            return field_source(batch, self.labels_from, "labels_from")
        if self.if_unlabelled and is_input_alone(batch):
            return self.if_unlabelled
        return find_label_field(batch, self.masks)

    def labels_in(self, labels: Any) -> Tensor | NDArray:
        """One label per item; or masks, if they are allowed; or a row for the heads."""
        if self.heads:
            # A loader turns each item's list of labels into a list of columns.
            is_columns = isinstance(labels, list) and all(isinstance(column, Tensor) for column in labels)
            rows = torch.stack(labels, 1) if is_columns else labels
            if getattr(rows, "ndim", 0) != 2:
                raise CalibrationError(
                    'With task="multilabel", labels must have shape [items, heads], not '
                    f"{list(np.shape(rows))}. If they are elsewhere: {NAME_THE_LABELS}"
                )
            return torch.as_tensor(rows).as_subclass(Tensor)
        if is_mask(labels):
            if not self.masks:
                raise CalibrationError(
                    f"Labels must be one class per item, but have shape {list(labels.shape)}. "
                    f"{NEEDS_WEIGHTS} Otherwise: {NAME_THE_LABELS}"
                )
            return labels
        if labels is None:
            raise CalibrationError(f"The held-out batches have None for their labels. {NAME_THE_LABELS}")
        if not isinstance(labels, Tensor):
            given, known = which_are_known(np.atleast_1d(as_cells(labels)), self.ignore)
            checked = as_labels(given if known.all() else given[known])
            return checked if known.all() else given.astype(object)
        if labels.ndim > 2 or labels.shape[1:].numel() != 1:
            raise CalibrationError(
                f"Labels must be one hard class per item, but have shape {list(labels.shape)}: soft or "
                "one-hot labels cannot be used. For a label per finding, pass task='multilabel'. If the "
                f"labels are elsewhere: {NAME_THE_LABELS}"
            )
        return labels.as_subclass(Tensor).reshape(-1)

    def key_sources(self, batch: Any) -> dict[str, FieldSource]:
        return {name: field_source(batch, at, name) for name, at in self.key_fields}
