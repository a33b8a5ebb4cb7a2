"""Find a table's header below any title rows."""

from collections.abc import Sequence
from typing import Any

from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables.table import column_positions

SEARCHED_ROWS = 100


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int | None:
    """The first row that names every wanted column."""
    for index, row in enumerate(rows[:SEARCHED_ROWS]):
        if all(column_positions(row, name) for name in wanted):
            return index
    return None


def no_header_error(source: str, rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> ValueError:
    filled = [[tidy(cell)[:40] for cell in row if tidy(cell)] for row in rows[:SEARCHED_ROWS]]
    if not any(filled):
        return ValueError(f"{source} is empty.")
    likeliest = max(
        filled, key=lambda row: (sum(bool(column_positions(row, name)) for name in wanted), len(row))
    )
    absent = " or ".join(repr(name) for name in wanted if not column_positions(likeliest, name))
    return ValueError(
        f"{source} has no column called {absent}; its header seems to be {likeliest[:30]}. Add or rename the "
        "header, or name the column with its option, such as --score-column."
    )
