"""Put inputs that have no labels into the form of batch that the calibration read.

A calibration records that form as its *layout*: a `BatchPart`, with one of its `parts` for each field. Each
part has a *role*, which says whether the scores need it. A field that the user leaves out is a *slot*, and
the record says what must fill it:

- "nothing": it may stay out;
- "empty" or "zeros": a tensor of no items, or of zeros, for code that handles the field without using it;
- "labels": the true labels, since the scores depend on them. Items without labels are then refused.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_lightning.scoring.batches import fields_of, is_positional, named_fields, with_fields
from np_lightning.scoring.layout import NAMED, POSITIONAL, assemble, tensor_type
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import BatchPart, ScoringPath

# The scores cannot be had without the field; they depend on it; or it was too uniform to tell.
INPUT_ROLES = ("required", "used", "possible")
_CONTAINERS = (*POSITIONAL, *NAMED)


def count_items(batch: Any) -> int:
    """Count a batch's items, by its first field; or among named fields, by the first tensor with rows."""
    if isinstance(batch, Tensor):
        return batch.shape[0]
    values = [value for value in fields_of(batch).values() if value is not None]
    if not values:
        return len(batch)

    if is_positional(batch):
        if isinstance(values[0], str | int | float):  # a list of the items themselves
            return len(batch)
        return count_items(values[0])

    for value in values:
        if isinstance(value, Tensor) and value.ndim > 0:
            return count_items(value)
    return count_items(values[0])


def slot_filler(part: BatchPart, slot: str, inputs: Any) -> Any:
    """Make what stands in for a field, such as the labels, for code that handles it without using it.

    Its tensors have no items if `slot` is "empty". Otherwise they have zeros for each item of `inputs`.
    """
    if part.kind == "tensor":
        n_items = 0 if slot == "empty" else count_items(inputs)
        return torch.zeros((n_items, *part.shape), dtype=tensor_type(part))
    if part.kind in _CONTAINERS:
        fillers = {inner.key: slot_filler(inner, slot, inputs) for inner in part.parts}
        return assemble(part, fillers)
    return []


def complete_batch(given: Any, path: ScoringPath, dtype: torch.dtype, is_batch: bool) -> Any:
    """Put what the user gave into the layout of the calibrated batches.

    Args:
        given: A batch, with or without labels, or just a batch's inputs.
        path: The calibration's record of how it scored, with the layout.
        dtype: The type for any NumPy arrays of floats, which become tensors.
        is_batch: Whether a loader gave it.
    """
    layout = path.batch
    if layout.kind == "object" and isinstance(given, Tensor | np.ndarray):
        raise CalibrationError(
            "The threshold was found on batch objects, such as graphs. Pass one, not an array.",
            code="bad-batch",
        )
    if layout.kind not in _CONTAINERS:
        return given

    input_parts = _input_parts(path)
    if _is_input_under_another_name(given, path, input_parts):
        return given  # forward's signature picks the one input, under whatever name

    content = [given] if isinstance(given, str) else given  # one text is a batch of one
    fields, is_right_container = _match_to_layout(content, path, input_parts, is_batch)
    converted = _arrays_as_tensors(fields, given, layout, dtype)
    _require_inputs(fields, layout)
    changed = converted | _fill_slots(fields | converted, path)

    if not is_right_container:
        return assemble(layout, fields | changed)
    if changed:
        return with_fields(given, changed)
    return given


def _input_parts(path: ScoringPath) -> list[BatchPart]:
    """List the parts that are the model's inputs. If no role says so, that is all but the labels."""
    input_parts = [part for part in path.batch.parts if part.role in INPUT_ROLES]
    if input_parts:
        return input_parts
    return _parts_beside_labels(path)


def _parts_beside_labels(path: ScoringPath) -> list[BatchPart]:
    return [part for part in path.batch.parts if part.key != path.label_field]


def _is_input_under_another_name(given: Any, path: ScoringPath, input_parts: list[BatchPart]) -> bool:
    """Tell whether the model takes a single tensor, and `given` has named fields but not that one's."""
    takes_one_tensor = len(input_parts) <= 1 and input_parts[0].kind == "tensor" and path.takes == "usual"
    named = named_fields(given)
    return takes_one_tensor and named is not None and input_parts[0].key not in named


def _match_to_layout(
    given: Any, path: ScoringPath, input_parts: list[BatchPart], is_batch: bool
) -> tuple[dict[Any, Any], bool]:
    """Put what was given under the layout's keys.

    Return those fields, and whether `given` is the right container for them already.
    """
    layout = path.batch
    keys = [part.key for part in layout.parts]

    # It has the fields by name.
    both_are_named = named_fields(given) is not None and layout.kind in NAMED
    is_same_named_tuple = list(getattr(given, "_fields", ())) == keys
    if both_are_named or is_same_named_tuple:
        return fields_of(given), True
    layout_has_names = not isinstance(keys[0], int)
    if layout_has_names and any(key in keys for key in fields_of(given)):
        return fields_of(given), False

    # It is the first input itself, which may be a list as a batch is.
    first_input = input_parts[0]
    if not is_positional(given) or _list_depth(given) <= _list_depth_of_part(first_input):
        return {first_input.key: given}, False

    # It is a list of fields.
    if layout.kind in NAMED:
        starts_with_input = is_batch or len(given) == 1
        if len(input_parts) > 1 or not starts_with_input:
            raise CalibrationError(
                "The threshold was found on batches with named fields, so pass a dict of "
                f"{[part.key for part in input_parts]}.",
                code="bad-batch",
            )
        return {first_input.key: given[0]}, False
    if len(given) >= len(keys):
        return dict(zip(keys, given, strict=False)), layout.kind != "namedtuple"
    return _match_shorter_list(given, path, input_parts), False


def _match_shorter_list(given: Any, path: ScoringPath, input_parts: list[BatchPart]) -> dict[Any, Any]:
    """Put a list with fewer fields than the layout under its keys, in order, skipping the labels."""
    parts = _parts_beside_labels(path) if len(given) > len(input_parts) else input_parts
    fields: dict[Any, Any] = {}
    for position, (part, value) in enumerate(zip(parts, given, strict=False)):
        # A shorter batch may still have its labels, which must not pass for the next input.
        if position > 0 and part.kind == "tensor" and np.ndim(value) != len(part.shape) + 1:
            continue
        fields[part.key] = value
    return fields


def _list_depth(value: Any) -> int:
    """Count how many lists deep a value's first entry lies."""
    if not is_positional(value):
        return 0
    if len(value) == 0:
        return 1
    return 1 + _list_depth(value[0])


def _list_depth_of_part(part: BatchPart) -> int:
    """Count how many lists deep the first entry lies, in a field of this form."""
    if part.kind in (*POSITIONAL, "items"):
        return 1 + _list_depth_of_part(part.parts[0])
    if part.kind == "text":  # a list of strings
        return 1
    return 0


def _arrays_as_tensors(
    fields: dict[Any, Any], given: Any, layout: BatchPart, dtype: torch.dtype
) -> dict[Any, Tensor]:
    """Convert the fields that are NumPy arrays, where the layout has a tensor or the array came alone."""
    kinds = {part.key: part.kind for part in layout.parts}
    tensors = {}
    for key, value in fields.items():
        if not isinstance(value, np.ndarray) or key not in kinds:
            continue
        if value is given or kinds[key] == "tensor":
            is_float = value.dtype.kind == "f"
            tensors[key] = torch.tensor(value, dtype=dtype if is_float else None)
    return tensors


def _require_inputs(fields: dict[Any, Any], layout: BatchPart) -> None:
    """Refuse fields that lack an input which the scores used; or only warn, if it is optional."""
    needed = [part for part in layout.parts if part.role in ("required", "used")]
    missing = [part for part in needed if fields.get(part.key) is None]
    if not missing:
        return
    diagnostic = diagnose(
        "input-fields-missing",
        kind=layout.kind,
        needed=[part.key for part in needed],
        missing=[part.key for part in missing],
    )
    # Leaving out an optional keyword, such as the mask of texts that have no padding, may be right.
    if layout.kind in POSITIONAL or any(part.role == "required" for part in missing):
        raise CalibrationError(diagnostic.sentences(), code="input-fields-missing")
    warn([diagnostic])


def _fill_slots(fields: dict[Any, Any], path: ScoringPath) -> dict[Any, Any]:
    """Make a filler for each field that is left out, but must be there."""
    fillers: dict[Any, Any] = {}
    for part in path.batch.parts:
        if fields.get(part.key) is not None:
            continue
        slot = _slot_of(part, path)
        if slot == "labels":
            diagnostic = diagnose("scores-depend-on-labels")
            raise CalibrationError(diagnostic.sentences(), code="scores-depend-on-labels")
        if slot != "nothing":
            fillers[part.key] = slot_filler(part, slot, fields | fillers)
    return fillers


def _slot_of(part: BatchPart, path: ScoringPath) -> str:
    """Say what must fill a field that is left out."""
    if part.key == path.label_field:
        return path.label_slot
    if part.role == "handled":  # it must be there, but its values do not matter
        return "zeros"
    return "nothing"
