"""A table of held-out scores and labels, as `calibrate` and `audit` see it.

With `--heads`, each head has a column of scores and one of labels. Without, there is a *single label*: the
case of one head, whose name is None.
"""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.cli.output import note
from np_lightning.cli.score_table import ScoreTable
from np_lightning.cli.stored import is_checkpoint
from np_lightning.cli.table_flags import head_column, key_columns, rates_column, reading_options
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.diagnostics.labels import missing_codes
from np_lightning.stats.inputs.labels import known_labels, protected_among
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import matching, typed_label
from np_lightning.stats.records.coding import Coding, Label
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, MULTILABEL, SINGLE, HeadName
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text

_MOST_CLASSES = 10  # a column with more distinct values is not suspected of holding the labels


class HeldOutTable(ScoreTable):
    """Reads the table that a command names, with the columns and classes that its flags name.

    Args:
        args: The command's flags.
        has_labels: None if the table is to say so.
        all_columns: Whether to read every column, as text, and not only those needed to calibrate.
    """

    def __init__(self, args: Namespace, has_labels: bool | None = True, all_columns: bool = False) -> None:
        if args.config or args.config_options:
            raise CalibrationError(
                f"--config and options such as --data.root are for a .ckpt checkpoint, not for {args.file}.",
                code="conflicting-settings",
            )
        heads: Sequence[HeadName] = head_settings(args).get("head_names", SINGLE)
        score_columns = {head: head_column(args.score_column, "score", head) for head in heads}
        label_columns = {head: head_column(args.label_column, "label", head) for head in heads}
        wanted_labels = list(label_columns.values()) if has_labels else []
        table = _read(args, list(score_columns.values()), wanted_labels, all_columns)
        if has_labels is None:
            has_labels = _has_labels(table, list(label_columns.values()), args)
        self.has_labels = has_labels
        super().__init__(table, args, score_columns, label_columns if has_labels else {})

        self.settings |= head_settings(args)
        classes = self.single_label_classes()
        if args.protected:
            self.settings["protected"] = _protected_labels(args.protected, classes)
        if len(classes) > 2:
            self._check_classes(classes)

    def single_label_classes(self) -> list[Label]:
        """List the classes of a single label. A table with heads, or without labels, has none."""
        return self.classes() if None in self.labels else []

    def _check_classes(self, classes: list[Label]) -> None:
        """Point to labels that seem to be no class. The calibration names them too, but not their rows."""
        protected = protected_among(classes, self.settings.get("protected", [0]))
        column = self.label_columns[None]
        labels, _ = known_labels(self.labels[None], self.ignore)
        _, class_of_row, counts = np.unique(labels, return_inverse=True, return_counts=True)
        if np.sum(counts > 1) == 2:  # a third label that occurs once is a typo or a row of totals
            problem = "is in no other row, unlike the two main labels. Correct it, or remove a row of totals."
            raise self.table.fault(column, counts[class_of_row] == 1, problem)
        for label in missing_codes(classes, protected):
            problem = f"looks like a code for a missing value. Leave such rows out with --ignore={label}."
            note(f"Note: {self.table.fault(column, labels == label, problem).message}")

    def problem(self, settings: ResolvedSettings) -> Problem:
        """Pose the table's problem, with its labels and columns in the place of the flags that name them."""
        scores, labels = self.arrays()
        return pose(scores, labels, settings.replacing(**self.settings))

    def class_names(self, coding: Coding) -> tuple[str, str] | None:
        """Name the protected side and the other, for `predict` to write. None unless the labels are text."""
        if not isinstance(coding.protected[0], str):
            return None
        classes: Sequence[Label] = ()
        if self.has_labels:
            classes = self.classes()
        elif not coding.grouped:
            classes = coding.decisions
        protected_name = " or ".join(map(str, coding.protected))
        others = [label for label in classes if label not in coding.protected]
        if len(others) == 1:
            return protected_name, str(others[0])
        return protected_name, f"not {protected_name}"


def head_settings(args: Namespace) -> dict[str, Any]:
    """Turn --heads and --separately into arguments of `calibrate`. A single label has none."""
    if not args.heads:
        return {}
    names = [name for entry in args.heads for name in entry.split(",")]
    return {"task": MULTILABEL, "head_names": names, "joint": not args.separately}


def check_heads(args: Namespace) -> None:
    """Refuse --separately without --heads, and --heads for a checkpoint."""
    if (args.separately and not args.heads) or (args.heads and is_checkpoint(args.file)):
        raise CalibrationError(
            "--heads, and --separately with it, are for a table. A checkpoint's come from its config.",
            code="conflicting-settings",
        )


def _protected_labels(entries: list[str], classes: list[Label]) -> list[Label]:
    """Read --protected. A lone entry is split at its commas, unless it names a class as it stands."""
    if len(entries) == 1 and not matching(entries[0], classes):
        entries = entries[0].split(",")
    return [typed_label(entry) for entry in entries]


def _has_labels(table: Table, label_columns: list[str], args: Namespace) -> bool:
    """Tell whether the user named a column of labels, or the table has any. Say so if not."""
    if args.label_column != "label":
        return True
    if any(table.has(name) and not table.missing(name).all() for name in label_columns):
        return True
    note(
        f"Note: there are no labels in a column {label_columns[0]!r}, so the audit is to be all the "
        "labelling. If the table has labels, name them with --label-column."
    )
    return False


def _read(args: Namespace, score_columns: list[str], label_columns: list[str], all_columns: bool) -> Table:
    """Read the table. It may lack the column `label` if the rule can do with protected items alone."""
    required = [*score_columns, *key_columns(args).values()]
    rates = rates_column(args)
    if rates:
        required.append(rates)
    may_lack_labels = label_columns == ["label"] and _may_all_be_protected(args)
    if not may_lack_labels:
        return read_table(args.file, required + label_columns, as_text=all_columns, **reading_options(args))

    table = read_table(args.file, required, as_text=True, **reading_options(args))
    if table.has("label"):
        return table
    _refuse_possible_labels(table, required)
    note(
        "Note: there is no column 'label', so every row counts as protected. Name theirs with --label-column."
    )
    protected_label = args.protected[0] if args.protected else "0"
    return table.with_column("label", pa.repeat(protected_label, len(table)))


def _may_all_be_protected(args: Namespace) -> bool:
    """Tell whether a single label's rule can work with protected items alone."""
    rule = find_rule(args.rule or DEFAULTS["rule"])
    return rule.takes_protected_alone(has_design=bool(args.groups or rates_column(args)))


def _refuse_possible_labels(table: Table, used_columns: list[str]) -> None:
    """Refuse a table in which an unused column has so few values that they may be the labels."""
    used_positions = {table.position(name) for name in used_columns}
    for position, name in enumerate(table.header):
        if position in used_positions:
            continue
        n_values = len(as_text(table.cells[position]).unique())
        if 1 < n_values <= _MOST_CLASSES:
            raise CalibrationError(
                f"{table.source} has no column called 'label'. If {name!r} holds the labels, name it with "
                "--label-column; if every row is protected, add a column label that says so.",
                code="column-missing",
            )
