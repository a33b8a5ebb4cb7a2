"""What a label or a number means, however it was typed."""

import re
import unicodedata
from typing import Any

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(?:[.,]0*)?")
NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def tidy(value: Any) -> str:
    """The text without stray spaces, invisible marks, or the apostrophe that kept it from being a formula."""
    text = str(value).replace("\ufeff", "").replace("\u200b", "").strip()
    guarded = text.startswith("'") and (text[1:].startswith(FORMULA_STARTS) or NUMBER.fullmatch(text[1:]))
    return text[1:] if guarded else text


def fold(value: Any) -> str:
    """A form in which spellings that a person would call the same are equal."""
    return " ".join(unicodedata.normalize("NFC", tidy(value)).casefold().split())


def normalise_label(value: Any) -> int | str:
    """`1`, `1.0` and `TRUE` are one label, and so are `vehicle` and `Vehicle `."""
    text = fold(value).replace("\u2212", "-")
    if text in ("true", "false"):
        return int(text == "true")
    whole = _WHOLE_NUMBER.fullmatch(text)
    if whole:
        return int(whole[1])
    number = float(text.replace(",", ".")) if NUMBER.fullmatch(text) else 0.5
    return int(number) if number.is_integer() else text  # numpy.savetxt writes 1.000e+00
