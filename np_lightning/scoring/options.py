"""What the user said of how to read a module and its batches, and the reading of labels that follows.

A *source* says where a batch holds something: it is a field's name or position, or a function of the batch.
Labels come in three forms: one class per item; a *mask*, with a class per pixel or token; or a row with a
label for each of several *heads*.
"""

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

# The user's arguments that say where the scores and the labels come from.
SOURCES = ("score_fn", "scores_from", "labels_from", "class_axis")


@dataclass(frozen=True)
class OneLabel:
    """A source of labels for batches that have none, where the rule can do with protected items alone."""

    label: Label

    def __call__(self, batch: Any) -> NDArray:
        """Give every item of the batch the one label."""
        return np.full(count_items(batch), self.label)


@dataclass(frozen=True)
class ScoringOptions:
    """How to read a module and its batches. The first four are the callback's arguments of the same names.

    Attributes:
        score_fn: A function `(module, batch)` that gives both the scores and the labels.
        scores_from: The name of the module's method that gives the scores, or a function `(module, batch)`.
        labels_from: The labels' source.
        class_axis: Where an output by pixel or token has its classes.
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
        if self.score_fn is not None:
            if not callable(self.score_fn):
                raise CalibrationError(
                    "score_fn must be a function: (module, batch) -> (scores, labels).", code="bad-setting"
                )
            if self.scores_from is not None or self.labels_from is not None:
                raise CalibrationError(
                    "score_fn gives both the scores and the labels. Pass it, or scores_from and labels_from.",
                    code="conflicting-settings",
                )
        if not isinstance(self.scores_from, str | None) and not callable(self.scores_from):
            raise CalibrationError(
                "scores_from must be a method's name, or a function: (module, batch) -> output.",
                code="bad-setting",
            )
        if not isinstance(self.labels_from, str | int | None) and not callable(self.labels_from):
            raise CalibrationError(
                "labels_from must be a field's name, a position, or a function: batch -> labels.",
                code="bad-setting",
            )
        if self.class_axis not in (None, 1, -1):
            raise CalibrationError(
                f"class_axis must be 1, or -1 for the last; not {self.class_axis!r}.", code="bad-setting"
            )

    def label_source(self, batch: Any) -> FieldSource:
        """Find where a batch has its labels: where the user said, or else in the usual place."""
        if self.labels_from is not None:
            return field_source(batch, self.labels_from, "labels_from")
        if self.if_unlabelled and is_input_alone(batch):
            return self.if_unlabelled
        return find_label_field(batch, self.masks)

    def key_sources(self, batch: Any) -> dict[str, FieldSource]:
        """Find where a batch has each of the `key_fields`, by the argument's name."""
        return {argument: field_source(batch, wanted, argument) for argument, wanted in self.key_fields}

    def may_be_tokens(self, labels: Any) -> bool:
        """Tell whether labels could be a class per token. Only the output tells those from one-hot labels."""
        return self.masks and isinstance(labels, Tensor) and labels.ndim == 2

    def labels_in(self, labels: Any) -> Tensor | NDArray:
        """Check one batch's labels, and return them in their standard form.

        That is one label per item; or masks, if they are allowed; or a row for the heads.
        """
        if self.heads:
            return _labels_by_head(labels)
        if is_mask(labels):
            if not self.masks:
                raise CalibrationError(
                    f"Labels must be one class per item. {NEEDS_WEIGHTS}", code="bad-labels"
                )
            return labels
        if labels is None:
            raise CalibrationError("The held-out batches have None for their labels.", code="bad-labels")
        if _is_a_structure(labels):
            raise CalibrationError("Labels must be one class per item.", code="bad-labels")
        if isinstance(labels, Tensor):
            return self._labels_in_tensor(labels)
        return self._labels_on_host(labels)

    def _labels_in_tensor(self, labels: Tensor) -> Tensor:
        """Flatten a tensor with one label per item. Its values are not read, so the host need not wait."""
        values_per_item = labels.shape[1:].numel()
        if labels.ndim > 2 or values_per_item != 1:
            on_tokens = "Tokens need an output [B, T, K], or [B, T, 1]." if self.masks else NEEDS_WEIGHTS
            raise CalibrationError(
                "Labels must be one hard class per item: soft or one-hot labels cannot be used. For a label "
                f"per finding, pass task='multilabel'. {on_tokens}",
                code="bad-labels",
            )
        return labels.as_subclass(Tensor).reshape(-1)

    def _labels_on_host(self, labels: Any) -> NDArray:
        """Turn labels that are no tensor, such as a list of names, into an array."""
        cells, is_known = which_are_known(np.atleast_1d(as_cells(labels)), self.ignore)
        if is_known.all():
            return as_labels(cells)
        # Those in `ignore` need not be classes, so the rest are checked and all stay as they came.
        as_labels(cells[is_known])
        return cells.astype(object)


def _labels_by_head(labels: Any) -> Tensor:
    """Return the labels of several heads as a tensor [items, heads]."""
    # A loader turns each item's list of labels into a list of columns.
    if isinstance(labels, list) and all(isinstance(column, Tensor) for column in labels):
        labels = torch.stack(labels, dim=1)
    if getattr(labels, "ndim", 0) != 2:
        raise CalibrationError(
            'With task="multilabel", labels must have shape [items, heads].', code="bad-labels"
        )
    return torch.as_tensor(labels).as_subclass(Tensor)


def _is_a_structure(labels: Any) -> bool:
    """Tell whether labels are nested, as a detector's targets are, or a pair of targets and weights."""
    if named_fields(labels) is not None:
        return True
    for entry in fields_of(labels).values():
        if named_fields(entry) is not None:
            return True
        if isinstance(entry, Tensor) and entry.numel() > 1:
            return True
    return False
