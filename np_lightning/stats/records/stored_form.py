"""Turn records into plain data and back, guided by their annotations.

A *record* is a dataclass, and *plain* data is what JSON can hold. A field is one of three sorts: always
stored; `added_in` a format version, and stored only when it is used; or `beside_the_record`. The last two
have "since" in their metadata, and may be absent from what is read.
"""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from np_lightning.stats.messages.errors import UNCODED, CalibrationError

FORMAT_VERSION = 2
_FIRST_VERSION = 1
_VERSION_WITH_HEADS = 2
_ALWAYS_BESIDE = ("sample_design", "precision", "prevalence", "second_look")
_MOST_CHARACTERS_SHOWN = 40

_field_kinds = cache(typing.get_type_hints)


def added_in(version: int, default: Any = None) -> Any:
    """Declare a field that is stored only when it is used, so earlier releases read every other record."""
    return dataclasses.field(default=default, metadata={"since": version})


def beside_the_record(default: Any = None) -> Any:
    """Declare a field that is read if it is there, but is neither compared nor part of `to_plain`.

    No decision rests on it, so an earlier release may pass it over, and it needs no new format version.
    """
    return dataclasses.field(default=default, compare=False, repr=False, metadata={"since": _FIRST_VERSION})


def _is_optional(field: dataclasses.Field[Any]) -> bool:
    return "since" in field.metadata


def to_plain(record: Any) -> dict[str, Any]:
    """Turn a record into strict JSON types, under the lowest `format_version` that can hold it."""
    versions_needed = {_FIRST_VERSION}

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        if not dataclasses.is_dataclass(value):
            return value
        entries = {}
        for field in dataclasses.fields(value):
            if _is_stored(field, value):
                versions_needed.add(field.metadata.get("since", _FIRST_VERSION))
                entries[field.name] = plain(getattr(value, field.name))
        return entries

    content = plain(record)
    return {"format_version": max(versions_needed), **content}


def _is_stored(field: dataclasses.Field[Any], record: Any) -> bool:
    """Tell whether this field is part of the record's plain form."""
    if not field.compare:  # it lies beside the record
        return False
    if _is_optional(field):
        return getattr(record, field.name) != field.default
    return True


def as_stored(record: Any, *beside: str) -> dict[str, Any]:
    """Turn a calibration into strict JSON, with its warnings' codes and these fields from beside it."""
    stored = to_plain(record)
    coded = [diagnostic for diagnostic in record.diagnostics if diagnostic.code != UNCODED]
    if coded:
        stored["diagnostics"] = [dataclasses.asdict(diagnostic) for diagnostic in coded]
    if "heads" in stored:
        stored["format_version"] = _VERSION_WITH_HEADS
        stored["heads"] = [_head_as_stored(head) for head in record.heads]
    for name in (*beside, *_ALWAYS_BESIDE):
        value = getattr(record, name, None)
        if isinstance(value, float):
            stored[name] = value
        elif value is not None:
            stored[name] = dataclasses.asdict(value)
    # The round trip turns tuples into lists, and refuses what strict JSON cannot hold.
    return json.loads(json.dumps(stored, allow_nan=False))


def _head_as_stored(head: Any) -> dict[str, Any] | None:
    """Turn one head into strict JSON, without a version of its own. None is a head that was left out."""
    if head is None:
        return None
    stored = as_stored(head)
    del stored["format_version"]
    return stored


def from_plain(kind: Any, value: Any, name: str = "it") -> Any:
    """Read a plain `value` as the annotation `kind`, or raise a ValueError that names the entry at fault."""
    if _is_already(kind, value):
        return value
    origin = typing.get_origin(kind)
    if origin in (types.UnionType, typing.Union):
        return _read_union(kind, value, name)
    if origin is tuple and isinstance(value, list | tuple):
        return _read_tuple(kind, value, name)
    if origin is dict and isinstance(value, dict):
        return value
    if origin is list and isinstance(value, list):
        item_kind = typing.get_args(kind)[0]
        return [from_plain(item_kind, item, name) for item in value]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        return _read_dataclass(kind, value)
    raise _wrong_value(name, value)


def _is_already(kind: Any, value: Any) -> bool:
    """Tell whether a value is of just this type. A float must be finite, and may be written as an int."""
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is kind


def _read_union(kind: Any, value: Any, name: str) -> Any:
    """Read a value as the first of the union's options that fits it."""
    for option in typing.get_args(kind):
        if dataclasses.is_dataclass(option) and value is not None:
            return from_plain(option, value, name)  # so that its own fault is named
        try:
            return from_plain(option, value, name)
        except ValueError:
            continue
    raise _wrong_value(name, value)


def _read_tuple(kind: Any, items: Sequence[Any], name: str) -> tuple[Any, ...]:
    item_kinds = typing.get_args(kind)
    if item_kinds[-1] is Ellipsis:
        item_kinds = (item_kinds[0],) * len(items)
    if len(item_kinds) != len(items):
        raise _wrong_value(name, items)
    return tuple(from_plain(item_kind, item, name) for item_kind, item in zip(item_kinds, items, strict=True))


def _read_dataclass(kind: type, entries: Mapping[str, Any]) -> Any:
    """Build a record from its entries. Those that it has no field for are passed over."""
    required = [field.name for field in dataclasses.fields(kind) if not _is_optional(field)]
    missing = [name for name in required if name not in entries]
    if missing:
        raise ValueError(f"{missing[0]} is missing")
    arguments = {
        name: from_plain(field_kind, entries[name], name)
        for name, field_kind in _field_kinds(kind).items()
        if name in entries
    }
    return kind(**arguments)


def _wrong_value(name: str, value: Any) -> ValueError:
    return ValueError(f"{name} cannot be {str(value)[:_MOST_CHARACTERS_SHOWN]!r}")


def read_record(kind: Any, stored: Any, finish: Callable[[Any], Any]) -> Any:
    """Read a whole stored calibration as a `kind`. `finish` upgrades it, and raises if it was edited."""
    _require_readable_version(stored)
    try:
        return finish(from_plain(kind, stored))
    except (ArithmeticError, LookupError, ValueError) as error:
        cause = error.message if isinstance(error, CalibrationError) else str(error)
        raise CalibrationError(
            f"The stored calibration is damaged or was edited ({cause.rstrip('.')}). Calibrate again.",
            code="damaged-calibration",
        ) from None


def _require_readable_version(stored: Any) -> None:
    version = stored.get("format_version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < _FIRST_VERSION:
        fault = "no format_version" if version is None else f"the format_version {version!r:.20}"
        raise CalibrationError(
            f"This is not a stored calibration, or it was edited: it has {fault}.", code="damaged-calibration"
        )
    if version > FORMAT_VERSION:
        raise CalibrationError(
            f"The calibration has format version {version}, newer than this np-lightning reads "
            f"({FORMAT_VERSION}). Upgrade np-lightning.",
            code="newer-format",
        )
