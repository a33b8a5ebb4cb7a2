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
from np_lightning.scoring.full_pass import ScoredItems
from np_lightning.scoring.modes import autocast, evaluating
from np_lightning.scoring.reading import FirstBatch, OneLabel, Reading
from np_lightning.scoring.routes import candidate_routes, find_method, parameters_of
from np_lightning.scoring.snapshot import same_running_statistics

_SETTLE = 'Name what gives the class scores with scores_from=..., or confirm with scores_from="{}".'


def doubts(scorer: BatchScorer, reading: Reading, scored: ScoredItems) -> Iterator[str]:
    first = scored.first
    if first is None:
        return
    yield from _more_scores_than_items(scored)
    if reading.score_fn is not None or scored.pixels is not None:
        return
    if (
        reading.labels_from is None
        and not reading.heads
        and str(first.label_source).lower() not in LABEL_FIELDS
    ):
        yield from _second_labels(scored, first)
    if reading.scores_from is not None:
        return
    yield from _odd_output(scored, first)
    if first.route.method != "forward":
        return
    agrees = _predict_step_agrees(scorer, first) if overrides(scorer.module, "predict_step") else None
    if agrees is False:
        yield (
            "The module's predict_step does not give the scores of forward, which is what is calibrated. If "
            'you serve predict_step, pass scores_from="predict_step"; otherwise scores_from="forward".'
        )
    elif agrees is None:
        yield from _unused_inputs(scorer, scored, first)


def _more_scores_than_items(scored: ScoredItems) -> Iterator[str]:
    if scored.pixels is None and "groups" not in scored.keys and scored.surplus:
        yield (
            "There are more scores than held-out items, as from flattened masks or a graph's nodes. Scores "
            "from one item are not independent, so the promise can fail far more often than delta. Use "
            'rule="weighted", with masks in their own shape, or with groups=... to give each score\'s item.'
        )


def _looks_like_classes(values: np.ndarray, scored: ScoredItems) -> bool:
    found = np.unique(values)
    known = {*range(scored.columns or 2), *np.unique(scored.labels).tolist()}
    return 1 < len(found) < len(values) and set(found.tolist()) <= known


def _second_labels(scored: ScoredItems, first: FirstBatch) -> Iterator[str]:
    for key, values in scored.spare_fields.items():
        if _looks_like_classes(values, scored) and not np.array_equal(values, scored.labels):
            yield (
                f"Field {first.label_source!r} of each batch is taken for the labels, but field {key!r} "
                f"looks like labels too. Say which with labels_from={first.label_source!r} or "
                f"labels_from={key!r}."
            )


def _odd_output(scored: ScoredItems, first: FirstBatch) -> Iterator[str]:
    name, n_classes = first.route.name, len(np.unique(scored.labels).tolist())
    values = first.logits.unique().tolist()
    are_classes = (
        not scored.columns and len(first.logits) >= 16 and values == list(range(max(len(values), 2)))
    )
    if are_classes or not first.output_type.is_floating_point:
        yield (
            f"{name} gives whole numbers, as an argmax does, and a threshold cannot trade one error for the "
            f"other on those. {_SETTLE.format(name)}"
        )
    inputs = next(tensors_in(first.raw), None) if n_classes == 1 and scored.labels.ndim == 1 else None
    if inputs is not None and inputs.shape[1:].numel() == scored.columns:
        yield (
            f"{name} gives as many outputs per item as it takes inputs. They are read as a logit per class, "
            f"which is wrong for a reconstruction: calibrate its error. {_SETTLE.format(name)}"
        )
    elif scored.columns and isinstance(first.label_source, OneLabel):
        yield (
            f"{name} gives {scored.columns} outputs per item, and the batches have no labels. The outputs "
            f"are read as a logit per class, which is wrong for an embedding. {_SETTLE.format(name)}"
        )
    # A few classes of many may simply be too rare to be held out.
    if scored.columns and scored.labels.ndim == 1 and 3 * n_classes <= 2 * scored.columns and n_classes > 1:
        yield (
            f"{name} gives {scored.columns} outputs per item, but the labels have {n_classes} classes. They "
            f"are read as a logit per class, which is wrong for an embedding. {_SETTLE.format(name)}"
        )


def _unused_inputs(scorer: BatchScorer, scored: ScoredItems, first: FirstBatch) -> Iterator[str]:
    batch = scorer.prepare(spare_copy(first.raw))
    arguments, keywords = first.route.arguments(scorer.module, batch)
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
            or key in (first.route.label_field, *first.route.key_fields)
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
        yield (
            f"forward is not given the fields {unused} of each batch. If one is a mask or another input, the "
            f"scores are not those that the model was trained on. {_SETTLE.format('forward')}"
        )


def _predict_step_agrees(scorer: BatchScorer, first: FirstBatch) -> bool | None:
    """None if `predict_step` cannot take the batch, or gives nothing that could be the same scores."""
    module = scorer.module
    for route in candidate_routes(module, "predict_step", first.route.label_field):
        try:
            with (
                same_running_statistics(module),
                evaluating(module),
                autocast(scorer.precision, scorer.device),
            ):
                batch = scorer.prepare(spare_copy(first.raw))
                result = route(module, batch)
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
    """Whether `output` is `logits`, their probabilities, or decisions made from them."""
    n_items, logits = len(logits), logits.cpu().double()
    if output.ndim > 2 or not output.numel() or (output.shape[:1] != (n_items,) and n_items > 1):
        return None
    found = output.as_subclass(Tensor).detach().cpu().double().reshape(n_items, -1)
    by_class = logits if logits.shape[1] > 1 else torch.cat([torch.zeros_like(logits), logits], 1)
    if torch.equal(found, found.round()) and found.shape[1] == 1:
        return _are_decisions(found[:, 0], by_class)
    if torch.equal(found, found.round()) and found.shape == logits.shape:
        return None  # decisions by head, or one-hot
    margin = by_class[:, 1:2] - by_class[:, :1]
    forms = [
        logits,
        logits.sigmoid(),
        logits.exp(),
        by_class.softmax(1),
        100 * by_class.softmax(1),
        by_class.log_softmax(1),
        margin,
        -margin,
    ]
    forms += [torch.cat([1 - logits, logits], 1)] if logits.shape[1] == 1 else []
    if found.shape[1] == 1:  # one class's column, or the confidence
        forms = [torch.cat([form, form.amax(1, keepdim=True)], 1) for form in forms]
    elif found.shape[1] > by_class.shape[1]:
        return None  # an embedding
    decimals = next((d for d in (1, 2, 3) if torch.allclose(found, found.round(decimals=d), 1e-6, 1e-6)), 4)
    tolerance = max(0.03 * half, 10.0**-decimals)
    for form in forms:
        if found.shape[1] in (1, form.shape[1]):
            close = torch.isclose(found.expand_as(form), form, tolerance, tolerance, equal_nan=True).all(0)
            if close.any() if found.shape[1] == 1 else close.all():
                return True
    return False if output.is_floating_point() else None


def _are_decisions(found: Tensor, by_class: Tensor) -> bool:
    if by_class.shape[1] > 2:
        chosen = by_class.argmax(1)  # perhaps under other class numbers
        return len(set(zip(chosen.tolist(), found.tolist(), strict=True))) == len(chosen.unique())
    steps = found[(by_class[:, 1] - by_class[:, 0]).argsort()].diff()  # at any threshold
    return int(steps.count_nonzero()) <= 1
