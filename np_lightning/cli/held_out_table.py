"""A table of held-out scores and labels, as `calibrate` and `audit` see it."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.cli.output import note
from np_lightning.cli.score_table import ScoreTable, head_column, key_columns, rates_column, reading_options
from np_lightning.cli.stored import is_checkpoint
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


class HeldOutTable(ScoreTable):
    """`has_labels` is None if the table is to say so."""

    def __init__(self, args: Namespace, has_labels: bool | None = True, all_columns: bool = False) -> None:
        heads: Sequence[HeadName] = head_settings(args).get("head_names", SINGLE)
        if args.config or args.config_options:
            raise CalibrationError(
                f"--config and options such as --data.root are for a .ckpt checkpoint, not for {args.file}.",
                code="conflicting-settings",
            )
        scores, labels = (
            {name: head_column(getattr(args, f"{kind}_column"), kind, name) for name in heads}
            for kind in ("score", "label")
        )
        table = _read(args, list(scores.values()), list(labels.values()) if has_labels else [], all_columns)
        if has_labels is None:
            has_labels = _has_labels(table, list(labels.values()), args)
        self.has_labels = has_labels
        super().__init__(table, args, scores, labels if has_labels else {})
        self.settings |= head_settings(args)
        classes = self.classes() if None in self.labels else []
        if given := args.protected:
            is_list = len(given) == 1 and not matching(given[0], classes)
            self.settings["protected"] = list(map(typed_label, given[0].split(",") if is_list else given))
        if len(classes) > 2:
            self._check_classes(classes, protected_among(classes, self.settings.get("protected", [0])))

    def _check_classes(self, classes: list[Label], protected: tuple[Label, ...]) -> None:
        """The calibration names such labels too, but it does not know the rows."""
        column, labels = self.label_columns[None], known_labels(self.labels[None], self.ignore)[0]
        _, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
        if np.sum(counts > 1) == 2:  # a third label that occurs once is a typo or a row of totals
            problem = "is in no other row, unlike the two main labels. Correct it, or remove a row of totals."
            raise self.table.fault(column, counts[inverse] == 1, problem)
        for label in missing_codes(classes, protected):
            problem = f"looks like a code for a missing value. Leave such rows out with --ignore={label}."
            note(f"Note: {self.table.fault(column, labels == label, problem).message}")

    def problem(self, settings: ResolvedSettings) -> Problem:
        """Pose the table's problem, with its labels and columns in the place of the flags that name them."""
        return pose(*self.arrays(), settings.replacing(**self.settings))

    def class_names(self, coding: Coding) -> tuple[str, str] | None:
        """What the predict command writes, if the labels are text."""
        protected, decisions = coding.protected, () if coding.grouped else coding.decisions
        if not isinstance(protected[0], str):
            return None
        own = " or ".join(map(str, protected))
        others = [
            label for label in (self.classes() if self.has_labels else decisions) if label not in protected
        ]
        return own, str(others[0]) if len(others) == 1 else f"not {own}"


def head_settings(args: Namespace) -> dict[str, Any]:
    names = [name for given in args.heads or () for name in given.split(",")]
    return {"task": MULTILABEL, "head_names": names, "joint": not args.separately} if names else {}


def check_heads(args: Namespace) -> None:
    if (args.separately and not args.heads) or (args.heads and is_checkpoint(args.file)):
        raise CalibrationError(
            "--heads, and --separately with it, are for a table. A checkpoint's come from its config.",
            code="conflicting-settings",
        )


def _has_labels(table: Table, columns: list[str], args: Namespace) -> bool:
    if args.label_column != "label" or any(
        table.has(name) and not table.missing(name).all() for name in columns
    ):
        return True
    note(
        f"Note: there are no labels in a column {columns[0]!r}, so the audit is to be all the labelling. If "
        "the table has labels, name them with --label-column."
    )
    return False


def _may_all_be_protected(args: Namespace) -> bool:
    """Tell whether a single label's rule can work with protected items alone."""
    rule = find_rule(args.rule or DEFAULTS["rule"])
    return rule.takes_protected_alone(has_design=bool(args.groups or rates_column(args)))


def _read(args: Namespace, scores: list[str], labels: list[str], all_columns: bool) -> Table:
    unlabelled = [*scores, *key_columns(args).values()]
    unlabelled += filter(None, [rates_column(args)])
    needs_labels = labels != ["label"] or not _may_all_be_protected(args)
    wanted = [*unlabelled, *labels] if needs_labels else unlabelled
    table = read_table(args.file, wanted, as_text=all_columns or not needs_labels, **reading_options(args))
    if needs_labels or table.has("label"):
        return table
    for at, name in enumerate(table.header):
        if at not in map(table.position, unlabelled) and 1 < len(as_text(table.cells[at]).unique()) <= 10:
            raise CalibrationError(
                f"{table.source} has no column called 'label'. If {name!r} holds the labels, name it with "
                "--label-column; if every row is protected, add a column label that says so.",
                code="column-missing",
            )
    note(
        "Note: there is no column 'label', so every row counts as protected. Name theirs with --label-column."
    )
    return table.with_column("label", pa.repeat((args.protected or ["0"])[0], len(table)))
