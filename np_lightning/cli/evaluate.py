"""`np-lightning evaluate`."""

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.data_options import data_settings
from np_lightning.cli.head_table import audits_by_head, head_column, labels_by_head, read_sheet, score_columns
from np_lightning.cli.output import note, print_calibration, print_json
from np_lightning.cli.score_table import keys_in, print_notes, reading_options
from np_lightning.cli.stored import load_stored
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.evaluate import evaluate
from np_lightning.stats.multilabel import MultilabelCalibration
from np_lightning.tables.cells import normalise_label
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table

BROKEN = 3  # 1 and 2 mean that nothing was evaluated


def run(args: Namespace) -> int:
    calibration = load_stored(args)
    columns = score_columns(calibration, args.score_column)
    table = read_table(args.table, list(columns.values()), as_text=True, **reading_options(args))
    print_notes(table)
    settings = data_settings(args)
    typed = settings.get("ignore", [])
    if isinstance(calibration, MultilabelCalibration):
        ignore = [*typed, *calibration.shared("ignore")]
        scores, labels, audit = _for_heads(calibration, table, columns, ignore, args)
    else:
        scores, labels, audit = _for_one(calibration, table, columns[""], [*typed, *calibration.ignore], args)
    options = {name: getattr(args, name) for name in ("m0", "m1", "risk")} | keys_in(table, args)
    found = evaluate(calibration, scores, labels, audit=audit, **settings, **options)
    if args.json:
        print_json(found.to_dict())
    else:
        print_calibration(found, "evaluate")
    return BROKEN if found.broken else 0


def _has_labels(table: Table, columns: list[str], args: Namespace) -> bool:
    if args.label_column or args.audit or any(map(table.has, columns)):
        return True
    note(f"Note: there is no column {columns[0]!r}, so there are no labels. Name theirs with --label-column.")
    return False


def _for_one(
    calibration: Calibration, table: Table, column: str, ignore: list[Any], args: Namespace
) -> tuple[NDArray, Any, Any]:
    scores, label_column = table.numbers(column), args.label_column or "label"
    if not _has_labels(table, [label_column], args):
        return scores, None, None
    labels = table.labels(label_column, ignore)
    audit = read_sheet(args.audit, scores, labels, ignore, args) if args.audit else None
    if (
        labels.dtype.kind == "U"
        and calibration.class_names
        and not isinstance(calibration.coding.protected[0], str)
    ):
        if audit is not None:
            raise ValueError(
                f"With --audit, code the labels as the model does: {list(calibration.coding.decisions)}."
            )
        labels = _by_name(calibration, labels, ignore)
    return scores, labels, audit


def _by_name(calibration: Calibration, labels: NDArray, ignore: list[Any]) -> NDArray:
    """An image model knows its classes as numbers, and a table has their names."""
    assert calibration.class_names is not None
    protected = calibration.class_names[0]
    own = {normalise_label(name) for name in (protected, *protected.split(" or "))}
    if not own & set(labels.tolist()):
        raise ValueError(
            f"No row has the protected label {protected!r}. Use the names that the model was trained on."
        )
    codes = calibration.coding.decisions
    known = np.where(np.isin(labels, list(own)), *codes).astype(object)
    return np.where(np.isin(labels, [label for label in ignore if isinstance(label, str)]), labels, known)


def _for_heads(
    heads: MultilabelCalibration, table: Table, columns: dict[str, str], ignore: list[Any], args: Namespace
) -> tuple[NDArray, Any, Any]:
    # A head that was left out needs no columns, so another's stand in for them.
    names = [name if name in columns else next(iter(columns)) for name in heads.head_names]
    scores = np.column_stack([table.numbers(columns[name]) for name in names])
    label_columns = [head_column(args.label_column, "label", name) for name in names]
    if not _has_labels(table, label_columns, args):
        return scores, None, None
    labels = labels_by_head(table, label_columns, ignore)
    return scores, labels, audits_by_head(args, heads.head_names, scores, labels, ignore)
