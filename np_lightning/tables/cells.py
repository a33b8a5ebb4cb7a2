"""Cells that hold no value, and the error for a table that cannot be read."""

import re
from typing import Any

from np_lightning.stats.spelling import fold

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", "-", "\u2013", "\u2014"])


class TableError(ValueError):
    """A table cannot be read without guessing."""


def is_missing(value: Any) -> bool:
    return (
        value is None
        or fold(value) in _MISSING
        or bool(re.fullmatch(r"\.[a-z]", fold(value)))  # Stata's further codes
        or fold(value).startswith(("#div/0", "#value!", "#ref!", "#name?", "#num!", "#null!"))
    )
