"""What a label or a number means, however it was typed."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(?:[.,]0*)?")
NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
_GAPS = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", "-", "\u2013", "\u2014"])
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def tidy(value: Any) -> str:
    """The text without stray spaces, invisible marks, or the apostrophe that kept it from being a formula."""
    text = str(value).replace("\ufeff", "").replace("\u200b", "").strip()
    guarded = text.startswith("'") and (text[1:].startswith(FORMULA_STARTS) or NUMBER.fullmatch(text[1:]))
    return text[1:] if guarded else text


def fold(value: Any) -> str:
    """A form in which spellings that a person would call the same are equal."""
    return " ".join(unicodedata.normalize("NFC", tidy(value)).casefold().split())


def label_key(value: Any) -> int | str:
    """`1`, `1.0` and `TRUE` are one label, and so are `vehicle` and `Vehicle `."""
    text = fold(value).replace("\u2212", "-")
    if text in ("true", "false"):
        return int(text == "true")
    whole = _WHOLE_NUMBER.fullmatch(text)
    if whole:
        return int(whole[1])
    number = float(text.replace(",", ".")) if NUMBER.fullmatch(text) else 0.5
    return int(number) if number.is_integer() else text  # numpy.savetxt writes 1.000e+00


def typed_label(text: Any) -> int | str:
    """A label from a cell or a flag: a number, or else the name as it is spelled."""
    key = label_key(text)
    return tidy(text) if isinstance(key, str) else key


def matching(label: Any, classes: Collection[Any]) -> list[Any]:
    """The classes that `label` names: the one that equals it, or else those that share its `label_key`.

    This is the one way to compare two labels, or two subgroups' names. Since an equal one wins, "A" and "a"
    can be two classes.
    """
    exact = [own for own in classes if own == label]
    return exact or [own for own in classes if label_key(own) == label_key(label)]


def is_missing(value: Any) -> bool:
    """None, NaN, and pandas' NA and NaT."""
    return (
        value is None
        or type(value).__name__ in ("NAType", "NaTType")
        or (isinstance(value, float) and value != value)
    )


def spells_missing(value: Any) -> bool:
    """Whether it is one of the ways in which tables write a missing value."""
    return (
        value is None
        or fold(value) in _GAPS
        or bool(re.fullmatch(r"\.[a-z]", fold(value)))  # Stata's further codes
        or fold(value).startswith(("#div/0", "#value!", "#ref!", "#name?", "#num!", "#null!"))
    )
