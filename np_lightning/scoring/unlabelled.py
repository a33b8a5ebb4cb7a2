"""Put inputs that have no labels into the form of batch that the calibration read."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_lightning.scoring.batches import fields_of, is_positional, named_fields, with_fields
from np_lightning.scoring.layout import NAMED, POSITIONAL, assemble, tensor_type
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.scoring_record import BatchPart, ScoringPath

DEPENDS_ON_LABELS = (
    "The scores depend on the labels, so the threshold does not hold for items that have none. Score "
    "without them, through scores_from=..., and calibrate again."
)


def count_items(batch: Any) -> int:
    if isinstance(batch, Tensor):
        return batch.shape[0]
    values = [value for value in fields_of(batch).values() if value is not None]
    if not values or (is_positional(batch) and isinstance(values[0], str | int | float)):
        return len(batch)
    return count_items(
        values[0] if is_positional(batch) else next((v for v in values if _has_rows(v)), values[0])
    )


def _has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def slot_filler(label: BatchPart, slot: str, inputs: Any) -> Any:
    """What stands where the labels would be, for code that handles that field without using it."""
    if label.kind != "tensor":
        return []
    return torch.zeros(
        (0 if slot == "empty" else count_items(inputs), *label.shape), dtype=tensor_type(label)
    )


def complete_batch(given: Any, path: ScoringPath, dtype: torch.dtype, is_batch: bool) -> Any:
    """`given` is a batch, with or without labels. Unless it `is_batch`, it may be a batch's one input."""
    layout = path.batch
    if layout.kind not in (*POSITIONAL, *NAMED):
        return given
    parts = {part.key: part for part in layout.parts}
    fields, is_own_container = _given_fields(given, path, is_batch)
    changed = {
        key: torch.tensor(value, dtype=dtype if value.dtype.kind == "f" else None)
        for key, value in fields.items()
        if isinstance(value, np.ndarray) and key in parts and parts[key].kind == "tensor"
    }
    _require_inputs(fields, layout)
    if path.label_field in parts and fields.get(path.label_field) is None:
        if path.label_slot == "labels":
            raise CalibrationError(DEPENDS_ON_LABELS)
        if path.label_slot != "nothing":
            changed[path.label_field] = slot_filler(
                parts[path.label_field], path.label_slot, fields | changed
            )
    if not is_own_container:
        return assemble(layout, fields | changed)
    return with_fields(given, changed) if changed else given


def _given_fields(given: Any, path: ScoringPath, is_batch: bool) -> tuple[dict[Any, Any], bool]:
    """The fields under the calibrated batch's keys, and whether `given` is already such a container."""
    layout = path.batch
    keys = [part.key for part in layout.parts]
    inputs = [part for part in layout.parts if part.key != path.label_field]
    if layout.kind in NAMED:
        if named_fields(given) is not None:
            return fields_of(given), True
        inputs = [part for part in inputs if part.role] or inputs
    elif hasattr(given, "_fields") and list(given._fields) == keys:
        return fields_of(given), True
    elif (named := named_fields(given)) is not None and set(named) & set(keys):
        return dict(named), False
    if not (is_positional(given) and (is_batch or not _is_one_input(given, inputs[0]))):
        return {inputs[0].key: given}, False
    if layout.kind in POSITIONAL and len(given) >= len(keys):
        return dict(zip(keys, given, strict=False)), layout.kind != "namedtuple"
    fields: dict[Any, Any] = {}
    for part, value in zip(inputs, given, strict=False):
        # A shorter batch may still have its labels, which must not pass for the next input.
        if not fields or part.kind != "tensor" or np.ndim(value) == len(part.shape) + 1:
            fields[part.key] = value
    return fields, False


def _is_one_input(given: Any, first: BatchPart) -> bool:
    return first.kind in (*POSITIONAL, "items") or (first.kind == "text" and isinstance(given[0], str))


def _require_inputs(fields: dict[Any, Any], layout: BatchPart) -> None:
    missing = [part for part in layout.parts if part.role and fields.get(part.key) is None]
    if not missing:
        return
    message = (
        f"The threshold was found on scores that use the fields {[p.key for p in layout.parts if p.role]} "
        f"of a {layout.kind}, but this input lacks {[part.key for part in missing]}. Pass them all."
    )
    # Leaving out an optional keyword, such as the mask of texts that have no padding, may be right.
    if layout.kind in POSITIONAL or any(part.role == "required" for part in missing):
        raise CalibrationError(message)
    warnings.warn(message, CalibrationWarning, stacklevel=2)
