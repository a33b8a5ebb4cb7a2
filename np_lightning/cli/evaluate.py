"""`np-lightning evaluate`: test whether a stored calibration keeps its promise on a table of new items."""

from argparse import Namespace
from collections.abc import Collection, Mapping

from np_lightning.cli.audit_files import open_answers
from np_lightning.cli.output import note, print_result
from np_lightning.cli.score_table import ScoreTable
from np_lightning.cli.stored import load_stored
from np_lightning.cli.table_flags import head_column, reading_options, score_columns
from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.monitoring.evaluate import evaluate
from np_lightning.stats.problem.label_map import LabelMap, class_sides
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import HeadName
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table

BROKEN = 3  # the exit status for a broken promise; 1 and 2 mean that nothing was evaluated


def run(args: Namespace) -> int:
    calibration = load_stored(args)
    first_head = next(iter(records_of(calibration).values()))
    new_items = _read_new_items(args, calibration, LabelMap.of(first_head))
    scores, labels = new_items.arrays()
    if labels is not None and labels.ndim == 1 and class_sides(first_head):
        labels = labels.astype(str)  # a cell names a class, where Python's 0 and 1 are the model's own labels
    audit = new_items.audit(open_answers(args, args.audit, args.table))
    evaluation = evaluate(
        calibration, scores, labels, audit=audit, m0=args.m0, m1=args.m1, risk=args.risk, **new_items.settings
    )
    print_result(evaluation, args.json)
    return BROKEN if evaluation.broken else 0


def _read_new_items(args: Namespace, calibration: AnyCalibration, label_map: LabelMap) -> ScoreTable:
    calibrated_columns = score_columns(calibration, args.score_column)
    table = read_table(args.table, list(calibrated_columns.values()), as_text=True, **reading_options(args))
    # A head that was left out needs no columns, so another's stand in for them.
    stand_in = next(iter(calibrated_columns))
    read_as = {head: head if head in calibrated_columns else stand_in for head in calibration.by_head()}
    scores = {head: calibrated_columns[head_read] for head, head_read in read_as.items()}
    labels = _label_columns(table, read_as, calibrated_columns.values(), args)
    return ScoreTable(table, args, scores, labels, label_map)


def _label_columns(
    table: Table, read_as: Mapping[HeadName, HeadName], score_names: Collection[str], args: Namespace
) -> dict[HeadName, str]:
    """Name each head's column of labels; or none, if the table has no labels and the flags need none.

    Args:
        table: The new items.
        read_as: For each head, the head whose columns are read for it.
        score_names: The columns of scores.
        args: The command's flags.
    """
    columns = {
        head: head_column(args.label_column, "label", head_read) for head, head_read in read_as.items()
    }
    present = [name for name in columns.values() if table.has(name)]
    if not present and not args.label_column:
        columns = _columns_named_as_heads(table, read_as, score_names) or columns
        present = [name for name in columns.values() if table.has(name)]
    if present:
        _require_apart_from_scores(table, present, score_names)
        return columns

    first = next(iter(columns.values()))
    if args.audit and not args.label_column:
        raise CalibrationError(
            f"There is no column {first!r}, and to evaluate, --audit only corrects labels. Name their column "
            "with --label-column. Without labels, label a uniform random sample of the items, and evaluate "
            "that.",
            code="column-missing",
        )
    flags_need_labels = args.label_column or (args.m0, args.m1) != CLEAN
    if flags_need_labels:
        return columns  # reading them will be refused
    note(f"Note: there is no column {first!r}, so there are no labels. Name theirs with --label-column.")
    return {}


def _columns_named_as_heads(
    table: Table, read_as: Mapping[HeadName, HeadName], score_names: Collection[str]
) -> dict[HeadName, str]:
    """Take the columns that bear the heads' bare names for their labels, if every head has one."""
    columns = {}
    for head, name in read_as.items():
        if not name or not table.has(name) or name in score_names:
            return {}
        columns[head] = name
    first = next(iter(columns.values()))
    note(f"Note: the labels are read from the columns with the heads' names, such as {first!r}.")
    return columns


def _require_apart_from_scores(table: Table, label_names: list[str], score_names: Collection[str]) -> None:
    # Compare positions, since two spellings may name one column.
    score_positions = {table.position(name) for name in score_names}
    shared = [name for name in label_names if table.position(name) in score_positions]
    if shared:
        raise CalibrationError(
            f"The column {shared[0]!r} would be read as both the scores and the labels. Tell them apart with "
            "--score-column and --label-column.",
            code="ambiguous-columns",
        )
