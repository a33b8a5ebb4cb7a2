"""Label Studio's exports of a sheet that was imported as its tasks. They have a row for each annotation."""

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

_ITS_OWN = ("id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time")


def is_export(table: Table) -> bool:
    return table.has("annotation_id")


def is_json_export(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as stream:
        return bool(re.match(rb"(\xef\xbb\xbf)?\s*\[\s*[{\]]", stream.read(512)))


def read_json_export(path: PathLike) -> Table:
    """Either of its JSON forms, with the columns of its CSV form."""
    try:
        rows = [row for task in read_json(path, "JSON") for row in _rows(task)]
    except (AttributeError, KeyError, TypeError) as error:
        raise CalibrationError(
            f"{path} is not as Label Studio exports it ({error!r}). Export it again.", code="unreadable-file"
        ) from None
    if not rows:
        raise CalibrationError(f"{path} has no tasks.", code="empty-table")
    header = list(dict.fromkeys(name for row in rows for name in row))
    cells = [pa.array([cell_text(row.get(name)) for row in rows], pa.string()) for name in header]
    return Table(str(path), header, cells, np.arange(1, len(rows) + 1))


def _rows(task: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if not isinstance(task.get("data"), dict):  # JSON-MIN is flat already
        yield task
        return
    # A model's predictions are no answers, and a task that was skipped is an empty row.
    annotations = [own for own in task.get("annotations") or () if not own.get("was_cancelled")]
    for annotation in annotations or [{"result": []}]:
        results = [result for result in annotation["result"] if "choices" in result.get("value", ())]
        chosen = {result["from_name"]: " and ".join(result["value"]["choices"]) for result in results}
        yield task["data"] | chosen | {"annotation_id": annotation.get("id")}


def answer_column(table: Table, stamp: Stamp, head: HeadName, is_answer: Callable[[str], bool]) -> str:
    """The Choices tag gives its name to the column, and need not be named as ours."""
    ours = stamp.answer_columns[head]
    known = {*_ITS_OWN, *stamp.columns, *stamp.answer_columns.values(), KEY, DESIGN}
    added = [name for name in table.header if name not in known and head in (None, name) and stamp.choices]
    filled = [name for name in (ours, *added) if table.has(name) and not table.missing(name).all()]
    found = [
        name for name in filled if name == ours or all(map(is_answer, table.spellings(name)[0]))
    ] or filled
    if len(found) > 1 and ours not in found:
        raise CalibrationError(
            f"{table.source} could have its answers in any of {found}. Rename that column to {ours}.",
            code="ambiguous-columns",
        )
    return next(iter(found), ours)
