"""What the user said of how to read a module and its batches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batches import FieldSource, field_key, find_label_field, flat_labels, is_input_alone
from np_lightning.scoring.calls import ScoreFn, ScoresFrom
from np_lightning.scoring.unlabelled import count_items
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
        if self.labels_from is None:
            if self.if_unlabelled and is_input_alone(batch):
                return self.if_unlabelled
            return find_label_field(batch, self.masks)
        return (
            self.labels_from
            if callable(self.labels_from)
            else field_key(batch, self.labels_from, "labels_from")
        )

    def labels_in(self, field: Any) -> Tensor | NDArray:
        return flat_labels(field, self.masks, self.heads, self.ignore)

    def key_sources(self, batch: Any) -> dict[str, FieldSource]:
        return {name: at if callable(at) else field_key(batch, at, name) for name, at in self.key_fields}
