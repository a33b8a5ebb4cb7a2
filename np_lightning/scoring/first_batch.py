"""Settle, on a pass's first batch, where the labels are and how the module is called.

A batch is *raw* as the loader gives it, and *prepared* once it is cast, on the device and through any batch
hooks. The labels' *source* is the key of their field, or a function of the batch; it is None where a
`score_fn` gives them. A *call* is one way to run the module on a batch. Several may be tried, and if none
works, one error says why each failed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.runtime.failures import cause_in_words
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

_POSSIBLE_CLASS_AXES = (None, 1, -1)  # None is for a single score per pixel or token


class UnreadableLabels(CalibrationError):
    """What was taken for the labels cannot be labels, however the module is called."""

    code = "bad-labels"


class ModelFailed(CalibrationError):
    """The module's own code raised, however it was called."""

    code = "model-failed"


class _Failure(NamedTuple):
    """A call that was tried, and what it raised."""

    call: ModelCall
    error: Exception


@dataclass(frozen=True)
class FirstBatch:
    """A pass's first batch, kept to describe and check how it was scored.

    Attributes:
        raw: As the loader gave it.
        call: The one that worked, and gave `output`.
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
        """The output with a row per item, pixel or token."""
        if not self.class_axes:
            return rows_of(self.output, self.labels)
        rows, _ = by_pixel(self.output, self.class_axes[0])
        return rows

    @property
    def has_tokens(self) -> bool:
        """Whether each item has a sequence of labels, rather than one label or an image of them."""
        if not self.class_axes or not isinstance(self.labels, Tensor):
            return False
        return len(positions_in(self.labels)) == 2  # [items, tokens]


def rows_of(output: Tensor, labels: Tensor | NDArray) -> Tensor:
    """Shape the output to a row per item. Labels of several heads need a column for each."""
    rows = by_item(output, len(labels))
    if labels.ndim == 2 and rows.shape != labels.shape:
        raise CalibrationError(
            f"The labels have {labels.shape[1]} heads, but the output has {rows.shape[1]}.",
            code="length-mismatch",
        )
    return rows


def read_first_batch(
    scorer: BatchScorer, options: ScoringOptions, raw: Any, settled: bool
) -> tuple[FirstBatch, Any]:
    """Find the labels and a call that works, and return them with the prepared batch.

    If the call is `settled`, only `scorer.call` is tried. Otherwise `scorer.call` becomes the first that
    works.
    """
    untouched = spare_copy(raw)
    batch = scorer.prepare(raw)
    source, batch_labels = _find_labels(batch, options)
    calls = [scorer.call] if settled else _calls_to_try(scorer, options, batch, source, batch_labels)

    failures: list[_Failure] = []
    for call in calls:
        scorer.call = call
        try:
            if failures:  # a call that failed may have changed the batch
                batch = scorer.prepare(spare_copy(untouched))
            output, returned_labels = scorer.run(batch)

            # A call that we fell back on, such as predict_step, often gives the predicted classes.
            is_fallback = bool(failures) and options.scores_from is None
            if is_fallback and not output.is_floating_point():
                raise CalibrationError("It gives decisions, not scores.", code="bad-scores")

            labels = returned_labels if source is None else batch_labels
            labels, axes = _match_labels_to_output(labels, output, batch, source, options)
            sample = InputSample(untouched, len(labels))
            return FirstBatch(untouched, call, source, labels, output, axes, sample), batch
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            failures.append(_Failure(call, error))

    hint = f" The batch is {outline(untouched)}."
    if options.labels_from is None and isinstance(source, int) and len(batch) > 2:
        hint = f" Field {source} was taken for the labels; if it is an input, set labels_from.{hint}"
    raise _no_call_works(failures, options, hint) from failures[0].error


def _find_labels(batch: Any, options: ScoringOptions) -> tuple[FieldSource | None, Any]:
    """Return the labels' source, and the labels. Both are None if a `score_fn` is to give them."""
    if options.score_fn is not None:
        return None, None
    source = options.label_source(batch)
    labels = read_field(batch, source)
    if options.may_be_tokens(labels):  # only the output can tell, so they are checked later
        return source, labels
    return source, _check_labels(labels, batch, source, options)


def _calls_to_try(
    scorer: BatchScorer, options: ScoringOptions, batch: Any, source: FieldSource | None, labels: Any
) -> list[ModelCall]:
    """List the calls that the options allow, each withholding the fields of the labels and the keys."""
    if options.score_fn is not None:
        return [ModelCall(options.score_fn, "score_fn")]
    label_field = field_holding(batch, labels) if callable(source) else source
    key_sources = options.key_sources(batch).values()
    key_fields = tuple(key_source for key_source in key_sources if not callable(key_source))
    calls = candidate_calls(scorer.module, options.scores_from, label_field)
    return [replace(call, key_fields=key_fields) for call in calls]


def _match_labels_to_output(
    labels: Any, output: Tensor, batch: Any, source: FieldSource | None, options: ScoringOptions
) -> tuple[Any, list[int | None]]:
    """Check the labels, and that the output fits them.

    Return them with the axes on which the output could have its classes. There are none unless the labels
    are by pixel or token.
    """
    are_tokens = options.may_be_tokens(labels) and output.ndim == 3
    if not are_tokens:
        labels = _check_labels(labels, batch, source, options)

    if are_tokens or is_mask(labels):
        allowed_axes = _POSSIBLE_CLASS_AXES if options.class_axis is None else (options.class_axis,)
        return labels, class_axes(output, labels, allowed_axes)

    rows_of(output, labels)  # to refuse an output of the wrong shape
    return labels, []


def _check_labels(labels: Any, batch: Any, source: FieldSource | None, options: ScoringOptions) -> Any:
    """Return the labels in their standard form, or refuse them and say where they were taken from."""
    try:
        return options.labels_in(labels)
    except CalibrationError as error:
        cause = error.message
    except (ValueError, TypeError, RuntimeError):
        cause = "Labels must be one class per item."

    if source is None:
        raise CalibrationError(f"It gives {outline(labels)} for the labels. {cause}", code="bad-labels")
    origin = "labels_from gives" if callable(source) else f"Field {source!r} was taken for the labels, and is"
    advice = _advice_on_labels(batch, source, options)
    raise UnreadableLabels(f"{origin} {outline(labels)}. {cause} The batch is {outline(batch)}. {advice}")


def _advice_on_labels(batch: Any, source: FieldSource, options: ScoringOptions) -> str:
    """Suggest where the labels are, given that they are not at `source`."""
    likely_fields = [
        key for key, value in fields_of(batch).items() if key != source and _is_vector_of_integers(value)
    ]
    if likely_fields and not options.heads:
        return f"labels_from={likely_fields[-1]!r} may be meant."
    advice = f"If the labels are elsewhere: {NAME_THE_LABELS}"
    if options.if_unlabelled and options.labels_from is None:
        advice += WITHOUT_LABELS
    return advice


def _is_vector_of_integers(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 1 and not value.is_floating_point()


def field_holding(batch: Any, labels: Any) -> FieldKey | None:
    """Find the field that a function of the user's took `labels` from, as far as that can be told.

    It is the usual field of labels, unless only others hold their values. Then it is the last of those.
    """
    try:
        usual_field = find_label_field(batch)
    except CalibrationError:
        usual_field = None
    matching_fields = [key for key, value in fields_of(batch).items() if _holds_labels(value, labels)]
    if not matching_fields or usual_field in matching_fields:
        return usual_field
    return matching_fields[-1]


def _holds_labels(field: Any, labels: Any) -> bool:
    """Tell whether a field equals the labels, or is a table with them as one column."""
    if not isinstance(field, Tensor) or not isinstance(labels, Tensor):
        return False
    if field.shape[:1] != labels.shape or field.ndim > 2:
        return False
    table = field.as_subclass(Tensor).cpu().reshape(len(labels), -1)
    cell_matches = table == labels.cpu()[:, None]
    column_matches = cell_matches.all(dim=0)
    return bool(column_matches.any())


def _no_call_works(failures: list[_Failure], options: ScoringOptions, hint: str) -> CalibrationError:
    """Make the error that says why each method failed.

    It is a `ModelFailed` if any cause that it gives came from the module's own code. Otherwise it has the
    code of the first.
    """
    for _, error in failures:
        if isinstance(error, UnreadableLabels):  # then the calls are not at fault
            return UnreadableLabels(error.message)

    # Each method gets one cause. That a call did not apply says the least, so those come last.
    causes: dict[str, Exception] = {}
    for call, error in sorted(failures, key=lambda failure: isinstance(failure.error, NoInput)):
        causes.setdefault(call.name, error)

    tried = " ".join(f"With {name}: {cause_in_words(error).rstrip('.')}." for name, error in causes.items())
    fix = "Check score_fn." if options.score_fn else NAME_THE_SCORES
    message = f"The held-out data cannot be scored. {tried}{hint} {fix}"

    refusals = [error for error in causes.values() if isinstance(error, CalibrationError)]
    if len(refusals) < len(causes):
        return ModelFailed(message)
    return CalibrationError(message, code=refusals[0].code)
