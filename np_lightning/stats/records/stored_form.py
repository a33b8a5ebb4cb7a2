"""Records as plain data and back, guided by their annotations."""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from np_lightning.stats.messages.errors import UNCODED, CalibrationError

FORMAT_VERSION = 2


def added_in(version: int, default: Any = None) -> Any:
    """A field that is stored only when it is used, so that earlier releases read every other record."""
    return dataclasses.field(default=default, metadata={"since": version})


def beside_the_record(default: Any = None) -> Any:
    """A field that is read if it is there, but is neither compared nor part of `to_plain`.

    No decision rests on it, so an earlier release may pass it over, and it needs no new format version.
    """
    return dataclasses.field(default=default, compare=False, repr=False, metadata={"since": 1})


def to_plain(record: Any) -> dict[str, Any]:
    """Strict JSON types, under the lowest `format_version` that can hold the record."""
    versions = [1]

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        if not dataclasses.is_dataclass(value):
            return value
        used = [
            field
            for field in dataclasses.fields(value)
            if field.compare
            and ("since" not in field.metadata or getattr(value, field.name) != field.default)
        ]
        versions.extend(field.metadata.get("since", 1) for field in used)
        return {field.name: plain(getattr(value, field.name)) for field in used}

    content = plain(record)
    return {"format_version": max(versions), **content}


def as_stored(record: Any, *beside: str) -> dict[str, Any]:
    """A calibration as strict JSON, with its warnings' codes and these fields from beside the record."""
    stored = to_plain(record)
    if coded := [own for own in record.diagnostics if own.code != UNCODED]:
        stored["diagnostics"] = list(map(dataclasses.asdict, coded))
    if "heads" in stored:
        stored |= {"format_version": 2, "heads": [head and as_stored(head) for head in record.heads]}
        for head in filter(None, stored["heads"]):
            del head["format_version"]
    for name in (*beside, "sample_design", "precision", "prevalence", "second_look"):
        if (value := getattr(record, name, None)) is not None:
            stored[name] = value if isinstance(value, float) else dataclasses.asdict(value)
    return json.loads(json.dumps(stored, allow_nan=False))


def from_plain(kind: Any, value: Any, name: str = "it") -> Any:
    """`value` as a `kind`, or a ValueError that names the entry at fault."""
    if (type(value) in (int, float) and math.isfinite(value)) if kind is float else type(value) is kind:
        return value
    arguments = typing.get_args(kind)
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        for option in arguments:
            if dataclasses.is_dataclass(option) and value is not None:
                return from_plain(option, value, name)  # so that its own fault is named
            try:
                return from_plain(option, value, name)
            except ValueError:
                continue
    elif typing.get_origin(kind) is tuple and isinstance(value, list | tuple):
        kinds = [arguments[0]] * len(value) if arguments[-1] is Ellipsis else arguments
        if len(kinds) == len(value):
            return tuple(from_plain(k, item, name) for k, item in zip(kinds, value, strict=True))
    elif typing.get_origin(kind) is dict and isinstance(value, dict):
        return value
    elif typing.get_origin(kind) is list and isinstance(value, list):
        return [from_plain(arguments[0], item, name) for item in value]
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        for field in dataclasses.fields(kind):
            if field.name not in value and "since" not in field.metadata:
                raise ValueError(f"{field.name} is missing")
        return kind(
            **{key: from_plain(k, value[key], key) for key, k in _kinds(kind).items() if key in value}
        )
    raise ValueError(f"{name} cannot be {str(value)[:40]!r}")


_kinds = cache(typing.get_type_hints)


def read_record(kind: Any, stored: Any, finish: Callable[[Any], Any]) -> Any:
    """Read a whole stored calibration as a `kind`. `finish` upgrades it, and raises if it was edited."""
    version = stored.get("format_version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < 1:
        found = "no format_version" if version is None else f"the format_version {version!r:.20}"
        raise CalibrationError(
            f"This is not a stored calibration, or it was edited: it has {found}.", code="damaged-calibration"
        )
    if version > FORMAT_VERSION:
        raise CalibrationError(
            f"The calibration has format version {version}, newer than this np-lightning reads "
            f"({FORMAT_VERSION}). Upgrade np-lightning.",
            code="newer-format",
        )
    try:
        return finish(from_plain(kind, stored))
    except (ArithmeticError, LookupError, ValueError) as error:
        cause = error.message if isinstance(error, CalibrationError) else str(error)
        raise CalibrationError(
            f"The stored calibration is damaged or was edited ({cause.rstrip('.')}). Calibrate again.",
            code="damaged-calibration",
        ) from None
