"""Signs that what is scored is not what the user serves. Each names the argument that settles it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_lightning.runtime.compat import overrides
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import LABEL_FIELDS, fields_of, is_positional, spare_copy, tensors_in
from np_lightning.scoring.calls import candidate_calls, find_method, parameters_of
from np_lightning.scoring.first_batch import FirstBatch
from np_lightning.scoring.modes import autocast, evaluating
from np_lightning.scoring.options import OneLabel, ScoringOptions
from np_lightning.scoring.snapshot import same_running_statistics
from np_lightning.scoring.tally import ScoredItems
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.label_map import distinct
from np_lightning.stats.records.coding import Label


def check_scoring(scorer: BatchScorer, options: ScoringOptions, scored: ScoredItems) -> list[Diagnostic]:
    found: list[Diagnostic] = []
    with suppress(Exception):  # they run the user's hooks in ways of their own, which must not fail the run
        found.extend(_signs(scorer, options, scored))
    return found


def _signs(scorer: BatchScorer, options: ScoringOptions, scored: ScoredItems) -> Iterator[Diagnostic]:
    first = scored.first
    if first is None or scored.pixels is not None:
        return
    if options.score_fn is not None:
        return
    classes = (
        set(scored.labels.ravel().tolist()) if scored.labels.dtype == object else set(distinct(scored.labels))
    )
    if (
        options.labels_from is None
        and not options.heads
        and str(first.label_source).lower() not in LABEL_FIELDS
    ):
        yield from _second_labels(scored, first, classes)
    if options.scores_from is not None:
        return
    yield from _odd_output(scored, first, len(classes))
    if first.call.method != "forward":
        return
    agrees = _predict_step_agrees(scorer, first) if overrides(scorer.module, "predict_step") else None
    if agrees is False:
        yield diagnose("predict-step-differs")
    elif agrees is None:
        yield from _unused_inputs(scorer, scored, first)


def _second_labels(scored: ScoredItems, first: FirstBatch, classes: set[Label]) -> Iterator[Diagnostic]:
    for key, values in scored.spare_fields.items():
        found = set(np.unique(values).tolist())
        are_classes = 1 < len(found) < len(values) and found <= {*range(scored.columns or 2), *classes}
        if are_classes and not np.array_equal(values, scored.labels):
            yield diagnose("second-label-field", taken=first.label_source, other=key)


def _odd_output(scored: ScoredItems, first: FirstBatch, n_classes: int) -> Iterator[Diagnostic]:
    method, columns, values = first.call.name, scored.columns, first.logits.unique().tolist()
    are_classes = not columns and len(first.logits) >= 16 and values == list(range(max(len(values), 2)))
    if are_classes or not first.output.is_floating_point():
        yield diagnose("output-is-decisions", method=method)
    if not columns or scored.labels.ndim > 1:
        return
    inputs = next(tensors_in(first.raw), None)
    if n_classes == 1 and inputs is not None and inputs.shape[1:].numel() == columns:
        yield diagnose("output-like-reconstruction", method=method)
    # A few classes of many may simply be too rare to be held out.
    elif isinstance(first.label_source, OneLabel) or 3 < 3 * n_classes <= 2 * columns:
        yield diagnose("output-like-embedding", method=method, columns=columns, classes=n_classes)


def _unused_inputs(scorer: BatchScorer, scored: ScoredItems, first: FirstBatch) -> Iterator[Diagnostic]:
    batch = scorer.prepare(spare_copy(first.raw))
    arguments, keywords = first.call.arguments(scorer.module, batch)
    if any(argument is batch for argument in arguments):
        return
    given = [*arguments, *keywords.values()]
    parameters = [
        p for p in parameters_of(find_method(scorer.module, "forward")) if p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    # The labels, or an option such as return_features=False, are no room for an input.
    has_room = any(p.default is None and p.name not in LABEL_FIELDS for p in parameters[len(arguments) :])

    def may_be_input(key: Any, value: Any) -> bool:
        if (
            not isinstance(value, Tensor)
            or key in (first.call.label_field, *first.call.key_fields)
            or any(value is v for v in given)
        ):
            return False
        if not is_positional(batch):
            return "mask" in str(key).lower() and has_room
        if key not in scored.spare_fields:
            return value.ndim > 1 and value.numel() > 0 and (has_room or bool((value == value.bool()).all()))
        if isinstance(key, str):  # a named tuple says what its numbers are
            return key in (p.name for p in parameters)
        numbers = scored.spare_fields[key]
        values = len(np.unique(numbers))
        is_id = numbers.dtype.kind in "iu" and values == len(numbers)
        return has_room and values > 1 and not is_id

    unused = [key for key, value in fields_of(batch).items() if may_be_input(key, value)]
    if unused:
        yield diagnose(
            "unused-fields",
            method="forward",
            fields=[key if isinstance(key, int) else str(key) for key in unused],
        )


def _predict_step_agrees(scorer: BatchScorer, first: FirstBatch) -> bool | None:
    """None if `predict_step` cannot take the batch, or gives nothing that could be the same scores."""
    module = scorer.module
    for call in candidate_calls(module, "predict_step", first.call.label_field):
        try:
            with (
                same_running_statistics(module),
                evaluating(module),
                autocast(scorer.precision, scorer.device),
            ):
                batch = scorer.prepare(spare_copy(first.raw))
                result = scorer.apply(call, batch)
        except Exception:
            continue
        passed_on = list(tensors_in(batch))
        outputs = [t for t in _tensors_from(result) if not any(t is field for field in passed_on)]
        verdicts = [_agrees(output, first.logits, "16" in scorer.precision) for output in outputs]
        return True if True in verdicts else False if False in verdicts else None
    return None


def _tensors_from(result: Any) -> Iterator[Tensor]:
    """Also for what was turned into arrays, lists of fractions, or a dict per item."""
    if isinstance(result, list) and result and all(isinstance(own, dict) for own in result):
        result = {key: [own.get(key) for own in result] for key in result[0]}
    first = result
    while isinstance(first, list) and first:
        first = first[0]
    if isinstance(result, Tensor):
        yield result
    elif isinstance(first, np.ndarray | np.floating | float):
        with suppress(TypeError, ValueError):  # text, or rows of uneven length
            yield torch.tensor(np.array(result))
    else:
        for inner in fields_of(result).values():
            yield from _tensors_from(inner)


def _agrees(output: Tensor, logits: Tensor, half: bool) -> bool | None:
    """Whether `output` is `logits` or their probabilities, or else ranks the items as they do."""
    n_items, logits = len(logits), logits.cpu().double()
    if output.ndim > 2 or not output.numel() or (output.shape[:1] != (n_items,) and n_items > 1):
        return None
    found = output.as_subclass(Tensor).detach().cpu().double().reshape(n_items, -1)
    by_class = logits if logits.shape[1] > 1 else torch.cat([torch.zeros_like(logits), logits], 1)
    are_decisions, rounding = torch.equal(found, found.round()), 0.03 if half else 0.006
    if found.shape[1] > by_class.shape[1] or (are_decisions and found.shape[1] > 1):
        return None  # an embedding; or decisions by head, or one-hot
    if are_decisions and by_class.shape[1] > 2:
        chosen = by_class.argmax(1)  # perhaps under other class numbers
        return len(set(zip(chosen.tolist(), found[:, 0].tolist(), strict=True))) == len(chosen.unique())
    if found.shape == logits.shape and torch.allclose(found, logits, rounding, rounding, equal_nan=True):
        return True
    if found.shape == logits.shape and found.min() < 0 < found.max():
        return False
    shares = by_class.softmax(1)
    views = torch.cat(
        [logits, by_class.diff(dim=1), logits.sigmoid(), shares, shares.amax(1, keepdim=True)], 1
    )
    if not are_decisions and found.min() >= 0 and found.max() <= 1:  # probabilities, or the confidence
        return bool(((found[:, -1:] - views).abs() <= rounding).all(0).any())
    steps = found[:, -1][views.argsort(0)].diff(dim=0)
    slack = (rounding if half else 1e-5) * found.abs().max()
    return bool(((steps >= -slack).all(0) | (steps <= slack).all(0)).any())
