"""Read, copy and describe the fields of a batch, and find where its labels are.

A batch is whatever a loader gives. Its *fields* are its entries: by position in a list or a tuple, and by
name in a dict, a dataclass or a named tuple. Any other object, such as a graph, has only attributes.
A *source* says where a batch holds something: it is a field's key, an attribute's name, or a function of the
batch.
"""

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
_MASK_FIELDS = ("mask", "masks", "seg")

_MOST_FIELDS_SHOWN = 16
_MOST_ALIKE_FIELDS_SHOWN = 4  # a longer list of one type is outlined by its first entry

NAME_THE_LABELS = (
    "Say where they are with labels_from: a field's name, a position, or a function of the batch. Or pass "
    "score_fn=lambda module, batch: (scores, labels)."
)
WITHOUT_LABELS = (
    ' If every item is protected, as for an anomaly detector, use rule="original" and a loader of the '
    "inputs alone."
)


def named_fields(batch: Any) -> Mapping[str, Any] | None:
    """Return the fields of a dict or a dataclass, and None for any other batch."""
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name, None) for field in dataclasses.fields(batch)}
    if isinstance(batch, Mapping):
        return batch
    return None


def is_positional(batch: Any) -> bool:
    """Tell whether a batch is a sequence of fields, as a list or any tuple is and a text is not."""
    return isinstance(batch, Sequence) and not isinstance(batch, str | bytes)


def fields_of(batch: Any) -> dict[Any, Any]:
    """Return a batch's fields, by name or else by position. An object that is no container has none."""
    if is_positional(batch):
        keys = getattr(batch, "_fields", range(len(batch)))  # a named tuple has `_fields`
        return dict(zip(keys, batch, strict=True))
    return dict(named_fields(batch) or {})


def with_fields(batch: Any, changed: Mapping[Any, Any]) -> Any:
    """Make a shallow copy of a container, of the same type, with the `changed` fields set."""
    if is_positional(batch):
        fields = fields_of(batch)
        fields.update(changed)
        if hasattr(batch, "_fields"):
            return type(batch)(*fields.values())
        if isinstance(batch, tuple):
            return tuple(fields.values())
        return list(fields.values())

    if isinstance(batch, Mapping):
        mapping = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
        mapping.update(changed)
        return mapping

    duplicate = copy.copy(batch)
    for name, value in changed.items():
        object.__setattr__(duplicate, name, value)  # it may be frozen
    return duplicate


def map_tensors(batch: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Apply `change` to a batch's tensors. Whatever holds no changed tensor stays the very same object."""
    if isinstance(batch, Tensor):
        return change(batch)
    changed = {}
    for key, old_value in fields_of(batch).items():
        new_value = map_tensors(old_value, change)
        if new_value is not old_value:
            changed[key] = new_value
    if not changed:
        return batch
    return with_fields(batch, changed)


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield every tensor in a value, however deep in its fields."""
    if isinstance(value, Tensor):
        yield value
    for field in fields_of(value).values():
        yield from tensors_in(field)


def spare_copy(batch: Any) -> Any:
    """Make a deep copy to try things on, since hooks and models may change a batch in place."""
    if isinstance(batch, Tensor):
        return batch.detach().clone()
    if is_positional(batch) or isinstance(batch, Mapping):
        copies = {key: spare_copy(value) for key, value in fields_of(batch).items()}
        return with_fields(batch, copies)
    try:
        return copy.deepcopy(batch)
    except Exception:  # it holds something that cannot be copied, such as an open file
        return batch


def field_source(batch: Any, wanted: FieldSource, argument: str) -> FieldSource:
    """Find the field or attribute that a user's name or position means. A function is returned as it is.

    `wanted` is the value of the user's `argument`, such as "labels_from".
    """
    keys = list(fields_of(batch))
    if callable(wanted) or wanted in keys:
        return wanted
    if is_positional(batch):
        # A position may count from the end, or point into a named tuple.
        if isinstance(wanted, int) and -len(keys) <= wanted < len(keys):
            return keys[wanted]
    elif isinstance(wanted, str) and _has_attribute(batch, wanted):
        return wanted
    raise CalibrationError(
        f"{argument}={wanted!r} is not in the batch, which is {outline(batch)}.", code="bad-batch"
    )


def _has_attribute(batch: Any, name: str) -> bool:
    """Tell whether a batch has a value under this attribute. None does not count."""
    return getattr(batch, name, None) is not None


def read_field(batch: Any, source: FieldSource) -> Any:
    """Read what a batch holds at `source`."""
    if callable(source):
        return source(batch)
    if isinstance(source, int):
        return batch[source]
    if isinstance(batch, Mapping) and source in batch:
        return batch[source]
    return getattr(batch, source)


def outline(value: Any, depth: int = 3) -> str:
    """Describe a value's fields, shapes and types for a message, down to `depth` containers."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        dtype = str(value.dtype).removeprefix("torch.")
        return f"{dtype} {list(value.shape)}"
    if value is None:
        return "None"

    kind = f"a {type(value).__name__}"
    fields = fields_of(value)
    if not fields or depth == 0:
        return kind

    outlines = {key: outline(field, depth - 1) for key, field in islice(fields.items(), _MOST_FIELDS_SHOWN)}
    if _is_long_list_of_one_type(fields):
        return f"{kind} of {len(fields)}, the first being {outlines[0]}"
    entries = [f"{key!r}: {text}" for key, text in outlines.items()]
    if len(fields) > len(outlines):
        entries.append("...")
    return f"{kind} ({', '.join(entries)})"


def _is_long_list_of_one_type(fields: Mapping[Any, Any]) -> bool:
    if len(fields) <= _MOST_ALIKE_FIELDS_SHOWN:
        return False
    first_key = next(iter(fields))
    types = {type(field) for field in fields.values()}
    return isinstance(first_key, int) and len(types) == 1


def find_label_field(batch: Any, masks: bool = False) -> FieldKey:
    """Find the labels: in the field or attribute with one of the usual names, or else second in a tuple.

    With `masks`, the usual names of a mask count too.
    """
    candidates = _usual_label_names_in(batch, masks)
    if len(candidates) == 1:
        return candidates[0]

    keys = list(fields_of(batch))
    if is_positional(batch) and len(keys) >= 2:
        return keys[1]

    if candidates:
        raise CalibrationError(
            f"There are several fields that may be labels, {candidates}, in the batch, which is "
            f"{outline(batch)}. {NAME_THE_LABELS}",
            code="bad-batch",
        )
    raise CalibrationError(
        f"There are no labels in the batch, which is {outline(batch)}. {NAME_THE_LABELS}{WITHOUT_LABELS}",
        code="bad-batch",
    )


def _usual_label_names_in(batch: Any, masks: bool) -> list[str]:
    """List the batch's names for labels, from the likeliest group of names of which it has any."""
    name_groups: list[Sequence[str]] = [LABEL_FIELDS, _OTHER_SPELLINGS]
    if masks and not is_positional(batch):
        name_groups.append(_MASK_FIELDS)

    fields = fields_of(batch)
    for names in name_groups:
        if fields:
            present = [name for name in names if name in fields]
        else:
            present = [name for name in names if _has_attribute(batch, name)]
        if present:
            return present
    return []


def is_input_alone(batch: Any) -> bool:
    """Tell whether a batch, or an item, has no room for a label: it is one array, bare or in a container."""
    values = list(fields_of(batch).values())
    content = values[0] if len(values) == 1 else batch
    return isinstance(content, Tensor | np.ndarray)
