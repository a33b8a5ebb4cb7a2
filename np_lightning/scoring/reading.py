"""How to read a module and its batches: what the user said, and what the first batch settles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import (
    WITHOUT_LABELS,
    FieldSource,
    field_key,
    fields_of,
    find_label_field,
    flat_labels,
    is_input_alone,
    read_field,
    spare_copy,
)
from np_lightning.scoring.masks import by_pixel, class_axis, is_mask
from np_lightning.scoring.outputs import by_item
from np_lightning.scoring.routes import NAME_THE_SCORES, NoInput, Route, ScoreFn, ScoresFrom, candidate_routes
from np_lightning.scoring.unlabelled import count_items
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label
from np_lightning.stats.scoring_record import FieldKey


@dataclass(frozen=True)
class OneLabel:
    """The labels of batches that have none, where the rule can do with protected items alone."""

    label: Label

    def __call__(self, batch: Any) -> NDArray:
        return np.full(count_items(batch), self.label)


@dataclass(frozen=True)
class Reading:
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
        return flat_labels(field, self.masks, self.heads)

    def key_sources(self, batch: Any) -> dict[str, FieldSource]:
        return {name: at if callable(at) else field_key(batch, at, name) for name, at in self.key_fields}


def rows_of(output: Tensor, labels: Tensor | NDArray) -> Tensor:
    """The output with a row per item, or per pixel."""
    if isinstance(labels, Tensor) and is_mask(labels):
        return by_pixel(output, class_axis(output, labels))[0]
    rows = by_item(output, len(labels))
    if labels.ndim == 2 and rows.shape != labels.shape:
        raise CalibrationError(
            f"The labels have {labels.shape[1]} heads, but the output has {rows.shape[1]}."
        )
    return rows


@dataclass(frozen=True)
class FirstBatch:
    """A pass's first batch, kept to describe and question how it was scored.

    Attributes:
        raw: As the loader gave it.
        label_source: Where the labels are once hooks have run; None with a `score_fn`.
        logits: As `rows_of` gives them, and `output_type` the type that the model gave them in.
        class_axis: Of an output per pixel.
    """

    raw: Any
    route: Route
    label_source: FieldSource | None
    labels: Tensor | NDArray
    logits: Tensor
    output_type: torch.dtype
    class_axis: int | None = None


def read_first_batch(
    scorer: BatchScorer, reading: Reading, raw: Any, settled: bool
) -> tuple[FirstBatch, Any]:
    """Also the prepared batch. Unless it is `settled`, `scorer.route` becomes the first route that works."""
    spare = spare_copy(raw)
    batch, source, labels = scorer.prepare(raw), None, None
    if reading.score_fn is None:
        source = reading.label_source(batch)
        labels = _labels(batch, source, reading)
    if settled:
        routes = [scorer.route]
    elif reading.score_fn is not None:
        routes = [Route(reading.score_fn, "score_fn")]
    else:
        field = field_holding(batch, labels) if callable(source) else source
        keys = tuple(at for at in reading.key_sources(batch).values() if not callable(at))
        routes = [
            replace(route, key_fields=keys)
            for route in candidate_routes(scorer.module, reading.scores_from, field)
        ]

    failures: list[tuple[Route, Exception]] = []
    for scorer.route in routes:
        try:
            batch = scorer.prepare(spare_copy(spare)) if failures else batch
            output, own_labels = scorer.run(batch)
            found = reading.labels_in(own_labels) if labels is None else labels
            if failures and reading.scores_from is None and not output.is_floating_point():
                raise CalibrationError("It gives decisions, not scores.")
            axis = class_axis(output, found) if isinstance(found, Tensor) and is_mask(found) else None
            return FirstBatch(
                spare, scorer.route, source, found, rows_of(output, found), output.dtype, axis
            ), batch
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            failures.append((scorer.route, error))
    guessed = reading.labels_from is None and isinstance(source, int) and len(batch) > 2
    hint = f" Field {source} was taken for the labels; if it is an input, set labels_from." * guessed
    raise _unscorable(failures, reading, hint) from failures[0][1]


def _labels(batch: Any, source: FieldSource, reading: Reading) -> Tensor | NDArray:
    try:
        return reading.labels_in(read_field(batch, source))
    except CalibrationError as error:
        others = [key for key, value in fields_of(batch).items() if key != source and _is_flat_whole(value)]
        if not others and reading.if_unlabelled and reading.labels_from is None:
            raise CalibrationError(f"{error}{WITHOUT_LABELS}") from None
        if not others or reading.heads:
            raise
        hint = f"Field {source!r} cannot be the labels; labels_from={others[-1]!r} may be meant."
        raise CalibrationError(f"{hint} {error}") from None


def _is_flat_whole(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 1 and not value.is_floating_point()


def field_holding(batch: Any, labels: Any) -> FieldKey | None:
    """The field that a function of the user's took `labels` from, as far as that can be told."""

    def holds(value: Any) -> bool:
        if not (isinstance(value, Tensor) and isinstance(labels, Tensor) and value.shape[:1] == labels.shape):
            return False
        columns = value.as_subclass(Tensor).cpu().reshape(len(labels), -1)
        return value.ndim <= 2 and bool((columns == labels.cpu()[:, None]).all(0).any())

    try:
        usual = find_label_field(batch)
    except CalibrationError:
        usual = None
    matching = [key for key, value in fields_of(batch).items() if holds(value)]
    return usual if usual in matching or not matching else matching[-1]


def _unscorable(failures: list[tuple[Route, Exception]], reading: Reading, hint: str) -> CalibrationError:
    causes: dict[str, str] = {}
    for route, error in sorted(failures, key=lambda failure: isinstance(failure[1], NoInput)):
        kind = "" if isinstance(error, CalibrationError) else f"{type(error).__name__}: "
        causes.setdefault(route.name, f"{kind}{str(error).rstrip('.')}")
    tried = " ".join(f"With {name}: {cause}." for name, cause in causes.items())
    fix = "Check score_fn." if reading.score_fn else NAME_THE_SCORES
    return CalibrationError(f"The held-out data cannot be scored. {tried}{hint} {fix}")
