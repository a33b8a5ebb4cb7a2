"""Read Label Studio's exports of a sheet that was imported as its tasks.

A *task* is one row of the sheet, and an *annotation* is one person's answer to it. An export is CSV, JSON or
the flat JSON-MIN. Each is read as a table with a row for each annotation.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.files import PathLike, read_json
from np_lightning.recheck.form import DESIGN, KEY, Stamp
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.settings import HeadName
from np_lightning.tables.table import Table
from np_lightning.tables.text import cell_text

_LABEL_STUDIO_COLUMNS = ("id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time")
# After any byte order mark, a list that is empty or starts with an object.
_START_OF_JSON_EXPORT = re.compile(rb"(\xef\xbb\xbf)?\s*\[\s*[{\]]")
_BYTES_TO_RECOGNISE = 512


def is_export(table: Table) -> bool:
    """Tell whether a table came from Label Studio."""
    return table.has("annotation_id")


def is_json_export(path: PathLike) -> bool:
    """Tell whether a file starts as a JSON export does, whatever its name."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as stream:
        start = stream.read(_BYTES_TO_RECOGNISE)
    return _START_OF_JSON_EXPORT.match(start) is not None


def read_json_export(path: PathLike) -> Table:
    """Read either JSON form into a table with the columns of the CSV form."""
    try:
        rows = [row for task in read_json(path, "JSON") for row in _rows_of_task(task)]
    except (AttributeError, KeyError, TypeError) as error:
        raise CalibrationError(
            f"{path} is not as Label Studio exports it ({error!r}). Export it again.", code="unreadable-file"
        ) from None
    if not rows:
        raise CalibrationError(f"{path} has no tasks.", code="empty-table")
    header = list(dict.fromkeys(name for row in rows for name in row))
    columns = []
    for name in header:
        cells = [cell_text(row.get(name)) for row in rows]
        columns.append(pa.array(cells, pa.string()))
    row_numbers = np.arange(1, len(rows) + 1)
    return Table(str(path), header, columns, row_numbers)


def _rows_of_task(task: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a flat row for each of a task's annotations. A model's predictions are no answers."""
    if not isinstance(task.get("data"), dict):  # JSON-MIN is flat already
        yield task
        return
    all_annotations = task.get("annotations") or ()
    annotations = [annotation for annotation in all_annotations if not annotation.get("was_cancelled")]
    if not annotations:  # a task that was skipped is an empty row
        yield task["data"] | {"annotation_id": None}
    for annotation in annotations:
        yield task["data"] | _chosen_answers(annotation) | {"annotation_id": annotation.get("id")}


def _chosen_answers(annotation: dict[str, Any]) -> dict[str, str]:
    """Return what an annotation chose, by the name of each Choices tag."""
    answers = {}
    for result in annotation["result"]:
        if "choices" in result.get("value", ()):
            answers[result["from_name"]] = " and ".join(result["value"]["choices"])
    return answers


def answer_column(table: Table, stamp: Stamp, head: HeadName, is_answer: Callable[[str], bool]) -> str:
    """Find the column of an export that holds a head's answers.

    The Choices tag gives its name to the column, and need not be named as ours. `is_answer` tells whether a
    cell's text is one of the allowed answers.
    """
    our_column = stamp.answer_columns[head]
    possible = [our_column, *_added_columns(table, stamp, head)]
    filled = [name for name in possible if _is_filled(table, name)]
    if our_column in filled:
        return our_column
    candidates = [name for name in filled if _holds_only_answers(table, name, is_answer)]
    if not candidates:  # then reading the column shows which of its cells is no answer
        candidates = filled
    if len(candidates) > 1:
        raise CalibrationError(
            f"{table.source} could have its answers in any of {candidates}. Rename that column to "
            f"{our_column}.",
            code="ambiguous-columns",
        )
    return candidates[0] if candidates else our_column


def _added_columns(table: Table, stamp: Stamp, head: HeadName) -> list[str]:
    """List the columns that the labelling added, and that may be about this head."""
    if not stamp.choices:  # such a stamp does not say which columns the sheet had
        return []
    known = {*_LABEL_STUDIO_COLUMNS, *stamp.columns, *stamp.answer_columns.values(), KEY, DESIGN}
    added = [name for name in table.header if name not in known]
    if head is None:
        return added
    return [name for name in added if name == head]


def _is_filled(table: Table, column: str) -> bool:
    """Tell whether the table has a column, with anything in it."""
    return table.has(column) and not table.missing(column).all()


def _holds_only_answers(table: Table, column: str, is_answer: Callable[[str], bool]) -> bool:
    spellings, _ = table.spellings(column)
    return all(map(is_answer, spellings))
