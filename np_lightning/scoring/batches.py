"""The fields of a batch, and where its labels are."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import FieldKey

FieldSource = FieldKey | Callable[[Any], Any]

LABEL_FIELDS = ("labels", "label", "y", "targets", "target")
_OTHER_SPELLINGS = ("Y", "Label", "Labels", "Target", "Targets")
_MOST_FIELDS_SHOWN = 16
_MASK_FIELDS = ("mask", "masks", "seg")
NAME_THE_LABELS = (
    "Say where they are with labels_from: a field's name, a position, or a function of the batch. Or pass "
    "score_fn=lambda module, batch: (scores, labels)."
)
WITHOUT_LABELS = (
    ' If every item is protected, as for an anomaly detector, use rule="original" and a loader of the '
    "inputs alone."
)


def named_fields(batch: Any) -> Mapping[str, Any] | None:
    """The fields of a dict or a dataclass."""
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name, None) for field in dataclasses.fields(batch)}
    return batch if isinstance(batch, Mapping) else None


def is_positional(batch: Any) -> bool:
    return isinstance(batch, Sequence) and not isinstance(batch, str | bytes)


def fields_of(batch: Any) -> dict[Any, Any]:
    """A batch's fields by name or else by position; none for an object that is not a container."""
    if is_positional(batch):
        return dict(zip(getattr(batch, "_fields", range(len(batch))), batch, strict=True))
    return dict(named_fields(batch) or {})


def with_fields(batch: Any, changed: Mapping[Any, Any]) -> Any:
    """A shallow copy of a container, of the same type, with some fields set."""
    if is_positional(batch):
        values = [*(fields_of(batch) | dict(changed)).values()]
        if hasattr(batch, "_fields"):
            return type(batch)(*values)
        return tuple(values) if isinstance(batch, tuple) else values
    if isinstance(batch, Mapping):
        batch = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
        batch.update(changed)
        return batch
    batch = copy.copy(batch)
    for name, value in changed.items():
        object.__setattr__(batch, name, value)  # it may be frozen
    return batch


def map_tensors(batch: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """`batch` with its tensors changed. Whatever holds no changed tensor stays the very same object."""
    if isinstance(batch, Tensor):
        return change(batch)
    fields = fields_of(batch)
    changed = {key: new for key, old in fields.items() if (new := map_tensors(old, change)) is not old}
    return with_fields(batch, changed) if changed else batch


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    for inner in fields_of(value).values():
        yield from tensors_in(inner)


def spare_copy(batch: Any) -> Any:
    """A copy to try things on, since hooks and models may change a batch in place."""
    if isinstance(batch, Tensor):
        return batch.detach().clone()
    if is_positional(batch) or isinstance(batch, Mapping):
        return with_fields(batch, {key: spare_copy(value) for key, value in fields_of(batch).items()})
    try:
        return copy.deepcopy(batch)
    except Exception:  # such as an open file
        return batch


def field_source(batch: Any, wanted: FieldSource, argument: str) -> FieldSource:
    """The key of the field or attribute that a user's name or position means; or their function."""
    keys = list(fields_of(batch))
    if callable(wanted) or wanted in keys:
        return wanted
    if isinstance(wanted, int) and is_positional(batch) and -len(keys) <= wanted < len(keys):
        return keys[wanted]
    if isinstance(wanted, str) and not is_positional(batch) and getattr(batch, wanted, None) is not None:
        return wanted
    raise CalibrationError(f"{argument}={wanted!r} is not in the batch, which is {outline(batch)}.")


def read_field(batch: Any, source: FieldSource) -> Any:
    if callable(source):
        return source(batch)
    if isinstance(source, int) or (isinstance(batch, Mapping) and source in batch):
        return batch[source]
    return getattr(batch, source)


def outline(value: Any, depth: int = 3) -> str:
    """Its fields, shapes and types, for a message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    kind, fields = "None" if value is None else f"a {type(value).__name__}", fields_of(value)
    if not fields or not depth:
        return kind
    parts = {key: outline(own, depth - 1) for key, own in islice(fields.items(), _MOST_FIELDS_SHOWN)}
    if len(fields) > 4 and isinstance(next(iter(fields)), int) and len(set(map(type, fields.values()))) == 1:
        return f"{kind} of {len(fields)}, the first being {parts[0]}"
    more = ", ..." if len(fields) > len(parts) else ""
    return f"{kind} ({', '.join(f'{key!r}: {own}' for key, own in parts.items())}{more})"


def find_label_field(batch: Any, masks: bool = False) -> FieldKey:
    """The field or attribute with one of the usual names, or else the second of a tuple."""
    keys = list(fields_of(batch))
    for names in (LABEL_FIELDS, _OTHER_SPELLINGS, _MASK_FIELDS if masks and not is_positional(batch) else ()):
        found = [name for name in names if (name in keys if keys else getattr(batch, name, None) is not None)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    if is_positional(batch) and len(keys) >= 2:
        return keys[1]
    amount, advice = (
        (f"several fields that may be labels, {found},", "") if found else ("no labels", WITHOUT_LABELS)
    )
    raise CalibrationError(
        f"There are {amount} in the batch, which is {outline(batch)}. {NAME_THE_LABELS}{advice}"
    )


def is_input_alone(batch: Any) -> bool:
    """Whether a batch, or an item, has no room for a label."""
    fields = [*fields_of(batch).values()]
    return isinstance(fields[0] if len(fields) == 1 else batch, Tensor | np.ndarray)
