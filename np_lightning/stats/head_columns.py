"""Which column of a data frame is for which head."""

import re
from collections.abc import Sequence
from os.path import commonprefix
from typing import Any

from np_lightning.stats.errors import CalibrationError


def in_order(values: Any, names: Sequence[str]) -> Any:
    """A data frame that has a column for every head is read by name, also if they are like score_NAME."""
    columns = list(getattr(values, "columns", ()))
    by_name = {str(column): column for column in columns}
    if set(names) <= set(by_name):
        return values[[by_name[name] for name in names]]
    if len(columns) != len(names) or not all(isinstance(column, str) for column in columns):
        return values
    found, wanted = _stems(columns), _stems(names)
    if found == wanted:
        return values
    # Numbers alone may be positions, which some count from 0 and some from 1.
    are_numbers, are_the_same = all(map(str.isdigit, found)), sorted(found) == sorted(set(wanted))
    if are_the_same:
        ordered = [columns[found.index(stem)] for stem in wanted]
        if not are_numbers or all(name in column for name, column in zip(names, ordered, strict=True)):
            return values[ordered]
    is_astray = any(stem != own and stem in wanted for stem, own in zip(found, wanted, strict=True))
    if are_the_same or (is_astray and not are_numbers):
        raise CalibrationError(
            f"The columns {columns[:20]} seem to be in another order than the heads, {list(names)[:20]}. "
            "Name each column after its head, or pass .to_numpy() to go by position."
        )
    return values


def _stems(names: Sequence[str]) -> list[str]:
    """What is left of each name without the start and the end that all of them have."""
    stems = [re.sub(r"[\s_]+|(?<=\w)-(?=\w)", " ", name.casefold()) for name in names]
    for _ in range(2):  # the second time from the other end
        shared = len(commonprefix(stems))  # noqa: RUF071 (these are not paths)
        stems = [stem[shared:][::-1] for stem in stems]
    return stems
