"""What a pass's first batch settles: where the labels are, and how the module is called."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import (
    WITHOUT_LABELS,
    FieldSource,
    fields_of,
    find_label_field,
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
from np_lightning.scoring.masks import by_pixel, class_axis, is_mask
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.outputs import by_item
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import FieldKey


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
    """A pass's first batch, kept to describe and check how it was scored.

    Attributes:
        raw: As the loader gave it.
        label_source: Where the labels are once hooks have run; None with a `score_fn`.
        logits: As `rows_of` gives them, and `output_type` the type that the model gave them in.
        class_axis: Of an output per pixel.
        sample: Of its values, and those of the next few batches.
    """

    raw: Any
    call: ModelCall
    label_source: FieldSource | None
    labels: Tensor | NDArray
    logits: Tensor
    output_type: torch.dtype
    class_axis: int | None
    sample: InputSample


def read_first_batch(
    scorer: BatchScorer, options: ScoringOptions, raw: Any, settled: bool
) -> tuple[FirstBatch, Any]:
    """Also the prepared batch. Unless it is `settled`, `scorer.call` becomes the first call that works."""
    spare = spare_copy(raw)
    batch, source, labels = scorer.prepare(raw), None, None
    if options.score_fn is None:
        source = options.label_source(batch)
        labels = _labels(batch, source, options)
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
            found = options.labels_in(own_labels) if labels is None else labels
            if failures and options.scores_from is None and not output.is_floating_point():
                raise CalibrationError("It gives decisions, not scores.")
            axis = class_axis(output, found) if isinstance(found, Tensor) and is_mask(found) else None
            logits, sample = rows_of(output, found), InputSample(spare, len(found))
            return FirstBatch(spare, scorer.call, source, found, logits, output.dtype, axis, sample), batch
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            failures.append((scorer.call, error))
    guessed = options.labels_from is None and isinstance(source, int) and len(batch) > 2
    hint = f" Field {source} was taken for the labels; if it is an input, set labels_from." if guessed else ""
    raise _unscorable(failures, options, hint) from failures[0][1]


def _labels(batch: Any, source: FieldSource, options: ScoringOptions) -> Tensor | NDArray:
    try:
        return options.labels_in(read_field(batch, source))
    except CalibrationError as error:
        others = [key for key, value in fields_of(batch).items() if key != source and _is_flat_whole(value)]
        if not others and options.if_unlabelled and options.labels_from is None:
            raise CalibrationError(f"{error}{WITHOUT_LABELS}") from None
        if not others or options.heads:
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


def _unscorable(
    failures: list[tuple[ModelCall, Exception]], options: ScoringOptions, hint: str
) -> CalibrationError:
    causes: dict[str, str] = {}
    for call, error in sorted(failures, key=lambda failure: isinstance(failure[1], NoInput)):
        kind = "" if isinstance(error, CalibrationError) else f"{type(error).__name__}: "
        causes.setdefault(call.name, f"{kind}{str(error).rstrip('.')}")
    tried = " ".join(f"With {name}: {cause}." for name, cause in causes.items())
    fix = "Check score_fn." if options.score_fn else NAME_THE_SCORES
    return CalibrationError(f"The held-out data cannot be scored. {tried}{hint} {fix}")
