"""`np-lightning evaluate`."""

from argparse import Namespace
from collections.abc import Collection, Mapping

from np_lightning.cli.audit_files import open_answers
from np_lightning.cli.output import note, print_result
from np_lightning.cli.score_table import (
    ScoreTable,
    head_column,
    reading_options,
    score_columns,
)
from np_lightning.cli.stored import load_stored
from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.monitoring.evaluate import evaluate
from np_lightning.stats.problem.label_map import LabelMap, class_sides
from np_lightning.stats.results.multilabel import records_of
from np_lightning.stats.settings import HeadName
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table

BROKEN = 3  # 1 and 2 mean that nothing was evaluated


def run(args: Namespace) -> int:
    calibration = load_stored(args)
    columns = score_columns(calibration, args.score_column)
    table = read_table(args.table, list(columns.values()), as_text=True, **reading_options(args))
    # A head that was left out needs no columns, so another's stand in for them.
    stand_ins = {name: name if name in columns else next(iter(columns)) for name in calibration.by_head()}
    score_names = {name: columns[own] for name, own in stand_ins.items()}
    first = next(iter(records_of(calibration).values()))
    new = ScoreTable(
        table, args, score_names, _label_columns(table, stand_ins, columns.values(), args), LabelMap.of(first)
    )
    scores, labels = new.arrays()
    if labels is not None and labels.ndim == 1 and class_sides(first):
        labels = labels.astype(str)  # a cell names a class, where Python's 0 and 1 are the model's own labels
    found = evaluate(
        calibration,
        scores,
        labels,
        audit=new.audit(open_answers(args, args.audit, args.table)),
        m0=args.m0,
        m1=args.m1,
        risk=args.risk,
        **new.settings,
    )
    print_result(found, args.json)
    return BROKEN if found.broken else 0


def _label_columns(
    table: Table, heads: Mapping[HeadName, HeadName], scored: Collection[str], args: Namespace
) -> dict[HeadName, str]:
    """By head; empty if the table has no labels, and the flags need none."""
    columns = {name: head_column(args.label_column, "label", own) for name, own in heads.items()}
    bare = {name: own for name, own in heads.items() if own and table.has(own) and own not in scored}
    if len(bare) == len(heads) and not (args.label_column or any(map(table.has, columns.values()))):
        note(
            "Note: the labels are read from the columns with the heads' names, such as "
            f"{next(iter(bare.values()))!r}."
        )
        columns = bare
    both = [
        name
        for name in columns.values()
        if table.has(name) and table.position(name) in map(table.position, scored)
    ]
    if both:
        raise CalibrationError(
            f"The column {both[0]!r} would be read as both the scores and the labels. Tell them apart with "
            "--score-column and --label-column.",
            code="ambiguous-columns",
        )
    if (
        args.label_column
        or args.audit
        or (args.m0, args.m1) != CLEAN
        or any(map(table.has, columns.values()))
    ):
        return columns
    first = next(iter(columns.values()))
    note(f"Note: there is no column {first!r}, so there are no labels. Name theirs with --label-column.")
    return {}
