"""What a pass's first batch settles: where the labels are, and how the module is called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import (
    NAME_THE_LABELS,
    WITHOUT_LABELS,
    FieldSource,
    fields_of,
    find_label_field,
    outline,
    read_field,
    spare_copy,
)
from np_lightning.scoring.calls import (
    NAME_THE_SCORES,
    ModelCall,
    NoInput,
    candidate_calls,
)
from np_lightning.scoring.layout import InputSample
from np_lightning.scoring.masks import by_pixel, class_axes, is_mask, positions_in
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.outputs import by_item
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import FieldKey


def rows_of(output: Tensor, labels: Tensor | NDArray) -> Tensor:
    """The output with a row per item."""
    rows = by_item(output, len(labels))
    if labels.ndim == 2 and rows.shape != labels.shape:
        raise CalibrationError(
            f"The labels have {labels.shape[1]} heads, but the output has {rows.shape[1]}."
        )
    return rows


class UnreadableLabels(CalibrationError):
    """What was taken for the labels cannot be, however the module is called."""


class ModelFailed(CalibrationError):
    """The module's own code raised, however it was called."""


@dataclass(frozen=True)
class FirstBatch:
    """A pass's first batch, kept to describe and check how it was scored.

    Attributes:
        raw: As the loader gave it.
        label_source: Where the labels are once hooks have run; None with a `score_fn`.
        class_axes: For a label per pixel or token: where the output could have its classes. Else empty.
        sample: Of its values, and those of the next few batches.
    """

    raw: Any
    call: ModelCall
    label_source: FieldSource | None
    labels: Tensor | NDArray
    output: Tensor
    class_axes: Sequence[int | None]
    sample: InputSample

    @cached_property
    def logits(self) -> Tensor:
        """A row per item, pixel or token."""
        return (
            by_pixel(self.output, self.class_axes[0])[0]
            if self.class_axes
            else rows_of(self.output, self.labels)
        )

    @property
    def has_tokens(self) -> bool:
        return (
            bool(self.class_axes) and isinstance(self.labels, Tensor) and len(positions_in(self.labels)) == 2
        )


def read_first_batch(
    scorer: BatchScorer, options: ScoringOptions, raw: Any, settled: bool
) -> tuple[FirstBatch, Any]:
    """Also the prepared batch. Unless it is `settled`, `scorer.call` becomes the first call that works."""
    spare = spare_copy(raw)
    batch, source, labels = scorer.prepare(raw), None, None
    if options.score_fn is None:
        source = options.label_source(batch)
        labels = read_field(batch, source)
        labels = labels if options.may_be_tokens(labels) else _checked(labels, batch, source, options)
    if settled:
        calls = [scorer.call]
    elif options.score_fn is not None:
        calls = [ModelCall(options.score_fn, "score_fn")]
    else:
        field = field_holding(batch, labels) if callable(source) else source
        keys = tuple(at for at in options.key_sources(batch).values() if not callable(at))
        calls = [
            replace(call, key_fields=keys)
            for call in candidate_calls(scorer.module, options.scores_from, field)
        ]

    failures: list[tuple[ModelCall, Exception]] = []
    for scorer.call in calls:
        try:
            batch = scorer.prepare(spare_copy(spare)) if failures else batch
            output, own_labels = scorer.run(batch)
            if failures and options.scores_from is None and not output.is_floating_point():
                raise CalibrationError("It gives decisions, not scores.")
            found: Any = own_labels if source is None else labels
            has_tokens = options.may_be_tokens(found) and output.ndim == 3
            found = found if has_tokens else _checked(found, batch, source, options)
            among = (None, 1, -1) if options.class_axis is None else (options.class_axis,)
            axes = class_axes(output, found, among) if has_tokens or is_mask(found) else []
            if not axes:
                rows_of(output, found)
            return FirstBatch(
                spare, scorer.call, source, found, output, axes, InputSample(spare, len(found))
            ), batch
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            failures.append((scorer.call, error))
    guessed = options.labels_from is None and isinstance(source, int) and len(batch) > 2
    hint = f" Field {source} was taken for the labels; if it is an input, set labels_from." if guessed else ""
    raise _unscorable(failures, options, f"{hint} The batch is {outline(spare)}.") from failures[0][1]


def _checked(labels: Any, batch: Any, source: FieldSource | None, options: ScoringOptions) -> Any:
    try:
        return options.labels_in(labels)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = error if isinstance(error, CalibrationError) else "Labels must be one class per item."
    if source is None:
        raise CalibrationError(f"It gives {outline(labels)} for the labels. {cause}")
    others = [key for key, value in fields_of(batch).items() if key != source and _is_flat_whole(value)]
    origin = "labels_from gives" if callable(source) else f"Field {source!r} was taken for the labels, and is"
    advice = f"If the labels are elsewhere: {NAME_THE_LABELS}"
    if others and not options.heads:
        advice = f"labels_from={others[-1]!r} may be meant."
    elif options.if_unlabelled and options.labels_from is None:
        advice += WITHOUT_LABELS
    raise UnreadableLabels(f"{origin} {outline(labels)}. {cause} The batch is {outline(batch)}. {advice}")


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


def _unscorable(
    failures: list[tuple[ModelCall, Exception]], options: ScoringOptions, hint: str
) -> CalibrationError:
    causes: dict[str, Exception] = {}
    for call, error in sorted(failures, key=lambda failure: isinstance(failure[1], NoInput)):
        if isinstance(error, UnreadableLabels):
            return UnreadableLabels(str(error))
        causes.setdefault(call.name, error)
    theirs = [error for error in causes.values() if not isinstance(error, CalibrationError)]
    tried = " ".join(
        f"With {name}: {f'{type(error).__name__}: ' if error in theirs else ''}{str(error).rstrip('.')}."
        for name, error in causes.items()
    )
    fix = "Check score_fn." if options.score_fn else NAME_THE_SCORES
    return (ModelFailed if theirs else CalibrationError)(
        f"The held-out data cannot be scored. {tried}{hint} {fix}"
    )
