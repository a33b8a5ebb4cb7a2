"""`np-lightning evaluate`."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.data_options import data_settings
from np_lightning.cli.head_table import (
    audits_by_head,
    head_column,
    labels_by_head,
    read_sheet,
    score_columns,
)
from np_lightning.cli.output import note, print_calibration, print_json
from np_lightning.cli.score_table import keys_in, print_notes, reading_options
from np_lightning.cli.stored import load_stored
from np_lightning.stats.class_names import in_class_names
from np_lightning.stats.evaluate import evaluate
from np_lightning.stats.multilabel import MultilabelCalibration, setting_of
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table

BROKEN = 3  # 1 and 2 mean that nothing was evaluated


def run(args: Namespace) -> int:
    calibration = load_stored(args)
    columns = score_columns(calibration, args.score_column)
    table = read_table(args.table, list(columns.values()), as_text=True, **reading_options(args))
    print_notes(table)
    settings = {name: getattr(args, name) for name in ("m0", "m1", "risk")} | keys_in(table, args)
    settings |= data_settings(args)
    ignore = [*settings.get("ignore", ()), *setting_of(calibration, "ignore")]
    if isinstance(calibration, MultilabelCalibration):
        scores, labels, audit = _for_heads(calibration, table, columns, ignore, args)
    else:
        scores, labels, audit = _for_one(table, columns[""], ignore, args)
        if labels is not None:
            calibration = in_class_names(calibration, labels, tuple(ignore))
    found = evaluate(calibration, scores, labels, audit=audit, **settings)
    if args.json:
        print_json(found.to_dict())
    else:
        print_calibration(found, "evaluate")
    return BROKEN if found.broken else 0


def _has_labels(table: Table, columns: list[str], scored: Collection[str], args: Namespace) -> bool:
    both = [
        name for name in columns if table.has(name) and table.position(name) in map(table.position, scored)
    ]
    if both:
        raise ValueError(
            f"The column {both[0]!r} would be read as both the scores and the labels. Tell them apart with "
            "--score-column and --label-column."
        )
    needs_labels = args.label_column or args.audit or (args.m0, args.m1) != (1, 0)
    if needs_labels or any(map(table.has, columns)):
        return True
    note(f"Note: there is no column {columns[0]!r}, so there are no labels. Name theirs with --label-column.")
    return False


def _for_one(table: Table, column: str, ignore: list[Any], args: Namespace) -> tuple[NDArray, Any, Any]:
    scores, label_column = table.numbers(column), args.label_column or "label"
    if not _has_labels(table, [label_column], [column], args):
        return scores, None, None
    labels = table.labels(label_column, ignore)
    audit = read_sheet(args.audit, scores, labels, ignore, args) if args.audit else None
    return scores, labels, audit


def _for_heads(
    heads: MultilabelCalibration, table: Table, columns: dict[str, str], ignore: list[Any], args: Namespace
) -> tuple[NDArray, Any, Any]:
    # A head that was left out needs no columns, so another's stand in for them.
    names = [name if name in columns else next(iter(columns)) for name in heads.head_names]
    scores = np.column_stack([table.numbers(columns[name]) for name in names])
    label_columns = [head_column(args.label_column, "label", name) for name in names]
    are_bare = all(table.has(name) and name not in columns.values() for name in names)
    if are_bare and not (args.label_column or any(map(table.has, label_columns))):
        note(f"Note: the labels are read from the columns with the heads' names, such as {names[0]!r}.")
        label_columns = names
    if not _has_labels(table, label_columns, columns.values(), args):
        return scores, None, None
    labels = labels_by_head(table, label_columns, ignore)
    return scores, labels, audits_by_head(args, heads.head_names, scores, labels, ignore)
