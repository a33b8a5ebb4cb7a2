"""Put inputs that have no labels into the form of batch that the calibration read."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_lightning.scoring.batches import fields_of, is_positional, named_fields, with_fields
from np_lightning.scoring.layout import NAMED, POSITIONAL, assemble, tensor_type
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import BatchPart, ScoringPath

INPUT_ROLES = ("required", "used", "possible")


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


def slot_filler(part: BatchPart, slot: str, inputs: Any) -> Any:
    """What stands in for a field, such as the labels, for code that handles it without using it."""
    if part.kind == "tensor":
        return torch.zeros(
            (0 if slot == "empty" else count_items(inputs), *part.shape), dtype=tensor_type(part)
        )
    if part.kind in (*POSITIONAL, *NAMED):
        return assemble(part, {inner.key: slot_filler(inner, slot, inputs) for inner in part.parts})
    return []


def complete_batch(given: Any, path: ScoringPath, dtype: torch.dtype, is_batch: bool) -> Any:
    """`given` is a batch, with or without labels, or just a batch's inputs.

    `is_batch` if a loader gave it.
    """
    layout = path.batch
    if layout.kind not in (*POSITIONAL, *NAMED):
        if layout.kind == "object" and isinstance(given, Tensor | np.ndarray):
            raise CalibrationError(
                "The threshold was found on batch objects, such as graphs. Pass one, not an array."
            )
        return given
    parts = {part.key: part for part in layout.parts}
    inputs = [part for part in layout.parts if part.role in INPUT_ROLES]
    inputs = inputs or [part for part in layout.parts if part.key != path.label_field]
    named = named_fields(given)
    takes_names = len(inputs) > 1 or inputs[0].kind != "tensor" or path.takes != "usual"
    if named is not None and not takes_names and inputs[0].key not in named:
        return given  # forward's signature picks the one input, under whatever name
    fields, is_own_container = _given_fields(
        [given] if isinstance(given, str) else given, path, inputs, is_batch
    )
    changed = {
        key: torch.tensor(value, dtype=dtype if value.dtype.kind == "f" else None)
        for key, value in fields.items()
        if isinstance(value, np.ndarray) and key in parts and (value is given or parts[key].kind == "tensor")
    }
    _require_inputs(fields, layout)
    for key, part in parts.items():
        slot = (
            path.label_slot if key == path.label_field else "zeros" if part.role == "handled" else "nothing"
        )
        if fields.get(key) is None and slot == "labels":
            raise CalibrationError(str(diagnose("scores-depend-on-labels")))
        if fields.get(key) is None and slot != "nothing":
            changed[key] = slot_filler(part, slot, fields | changed)
    if not is_own_container:
        return assemble(layout, fields | changed)
    return with_fields(given, changed) if changed else given


def _given_fields(
    given: Any, path: ScoringPath, inputs: list[BatchPart], is_batch: bool
) -> tuple[dict[Any, Any], bool]:
    """The fields under the calibrated batch's keys, and whether `given` is already such a container."""
    layout, named = path.batch, named_fields(given)
    keys = [part.key for part in layout.parts]
    if (named is not None and layout.kind in NAMED) or list(getattr(given, "_fields", ())) == keys:
        return fields_of(given), True
    if not isinstance(keys[0], int) and set(fields_of(given)) & set(keys):
        return fields_of(given), False
    if not is_positional(given) or _depth(given) <= _layout_depth(inputs[0]):
        return {inputs[0].key: given}, False
    if layout.kind in NAMED:
        if len(inputs) > 1 or not (is_batch or len(given) == 1):
            raise CalibrationError(
                "The threshold was found on batches with named fields, so pass a dict of "
                f"{[p.key for p in inputs]}."
            )
        return {inputs[0].key: given[0]}, False
    if len(given) >= len(keys):
        return dict(zip(keys, given, strict=False)), layout.kind != "namedtuple"
    beside_labels = [part for part in layout.parts if part.key != path.label_field]
    fields: dict[Any, Any] = {}
    for part, value in zip(beside_labels if len(given) > len(inputs) else inputs, given, strict=False):
        # A shorter batch may still have its labels, which must not pass for the next input.
        if not fields or part.kind != "tensor" or np.ndim(value) == len(part.shape) + 1:
            fields[part.key] = value
    return fields, False


def _depth(value: Any) -> int:
    """How many lists deep the first entry lies: an input may be a list, as a batch is."""
    return 1 + (_depth(value[0]) if len(value) else 0) if is_positional(value) else 0


def _layout_depth(part: BatchPart) -> int:
    return (
        1 + _layout_depth(part.parts[0]) if part.kind in (*POSITIONAL, "items") else int(part.kind == "text")
    )


def _require_inputs(fields: dict[Any, Any], layout: BatchPart) -> None:
    needed = [part for part in layout.parts if part.role in ("required", "used")]
    missing = [part for part in needed if fields.get(part.key) is None]
    if not missing:
        return
    keys = {"needed": [part.key for part in needed], "missing": [part.key for part in missing]}
    lacking = diagnose("input-fields-missing", kind=layout.kind, **keys)
    # Leaving out an optional keyword, such as the mask of texts that have no padding, may be right.
    if layout.kind in POSITIONAL or any(part.role == "required" for part in missing):
        raise CalibrationError(str(lacking))
    warn([lacking])
