"""Cells of any type as text that says the same."""

import json
import math
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc


def as_text(values: pa.Array) -> pa.Array:
    """Strings, with "" for what is missing."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return as_text(values.dictionary_decode())
    if pa.types.is_boolean(kind):
        text = pc.if_else(values, "True", "False")
    elif pa.types.is_floating(kind):
        wide = values.cast(pa.float32()) if kind == pa.float16() else values
        text = pc.if_else(pc.is_nan(wide), "", wide.cast(pa.string()))
        text = pc.replace_substring_regex(text, r"^(-?\d+)$", r"\1.0")
    elif pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        text = pc.replace_substring_regex(values.cast(pa.string()), r"\.0+(Z|[+-]\d+)?$", r"\1")
        text = pc.replace_substring_regex(text, "Z$", "+0000")
        text = pc.replace_substring_regex(text, r"([+-]\d\d)(\d\d)$", r"\1:\2")
    elif pa.types.is_integer(kind) or str(kind).startswith(("decimal", "date", "string", "large_string")):
        text = values.cast(pa.string())
    else:
        text = pa.array(map(cell_text, values.to_pylist()), pa.string())
    return text.fill_null("") if text.null_count else text


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=cell_text)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def python_array(values: list[Any]) -> pa.Array:
    """Of the values' own type if they share one, and else of text."""
    try:
        kinds = {type(value) for value in values if value is not None}
        # Beside fractions, a long whole number would lose digits.
        if len(kinds) <= 1 or all(
            isinstance(v, float | None) or (type(v) is int and abs(v) < 2**53) for v in values
        ):
            return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    return pa.array(
        [cell_text(value).encode(errors="backslashreplace").decode() for value in values], pa.string()
    )
