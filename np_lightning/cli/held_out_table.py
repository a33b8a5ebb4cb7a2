"""A table of held-out scores and labels, as `calibrate` and `audit` see it."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.cli.output import note, warn_not_blind
from np_lightning.cli.score_table import ScoreTable, head_column, key_columns, rates_column, reading_options
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.diagnostics.labels import missing_codes
from np_lightning.stats.inputs.labels import known_labels, protected_among
from np_lightning.stats.inputs.per_head import SINGLE
from np_lightning.stats.inputs.reader import Problem
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.problem.spelling import matching, typed_label
from np_lightning.stats.records.coding import Label
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, RuleName, Settings
from np_lightning.tables.blinding import is_sorted, names_its_label, telling_columns
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text


class HeldOutTable(ScoreTable):
    def __init__(
        self, args: Namespace, heads: Sequence[HeadName] = SINGLE, all_columns: bool = False
    ) -> None:
        if args.config or args.config_options:
            raise ValueError(
                f"--config and options such as --data.root are for a .ckpt checkpoint, not for {args.file}."
            )
        scores, labels = (
            {name: head_column(getattr(args, f"{kind}_column"), kind, name) for name in heads}
            for kind in ("score", "label")
        )
        super().__init__(
            _read(args, list(scores.values()), list(labels.values()), all_columns), args, scores, labels
        )
        classes = self.classes() if heads == SINGLE else []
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
            note(f"Note: {self.table.fault(column, labels == label, problem)}")

    def problem(self, settings: Mapping[str, Any]) -> Problem:
        return Problem(*self.arrays(), Settings(**{**settings, **self.settings}))

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        protected = self.settings.get("protected", 0)
        labels, scores = self.labels[None], self.scores[None]
        return choose_audit(
            labels, budget, rule, seed, protected=protected, ignore=self.ignore, scores=scores
        )

    def class_names(self, protected: tuple[Label, ...]) -> tuple[str, str] | None:
        """What the predict command writes, if the labels are text."""
        if not isinstance(protected[0], str):
            return None
        own = " or ".join(map(str, protected))
        others = [label for label in self.classes() if label not in protected]
        return own, str(others[0]) if len(others) == 1 else f"not {own}"

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        """The row numbers and the chosen columns; by default, all that keep the audit blind."""
        if args.copies:
            raise ValueError(
                "--copies is for the images of a checkpoint. For a table, choose what is shown with "
                "--columns."
            )
        scores, all_labels = (
            with_stand_ins(self.scores[None])[0],
            known_labels(self.labels[None], self.ignore)[0],
        )
        table = self.table
        own = [table.position(name) for name in (args.score_column, args.label_column)]
        groups = table.position(args.groups) if args.groups else None
        telling = sorted({*own, *telling_columns(table, scores, all_labels, groups)})
        if args.columns is None:
            shown = [index for index in range(len(table.header)) if index not in telling]
        else:
            names = [
                name for given in args.columns for name in ([given] if table.has(given) else given.split(","))
            ]
            shown = [table.position(name) for name in names]
        left_out = [table.header[index] for index in telling if index not in (*own, *shown)]
        if left_out and args.columns is None:
            note(
                f"Note: the columns {left_out} would give the score or label away, so they are left out. "
                "See --columns."
            )
        rows = table.take(positions).select(shown)
        labels = all_labels[list(positions)]
        for index, cells in zip(shown, rows.cells, strict=True):
            if index in telling or names_its_label(as_text(cells).to_pylist(), labels):
                warn_not_blind(
                    f"its column {table.header[index]!r} gives the score or label away. Choose others with "
                    "--columns."
                )
        if is_sorted(scores, all_labels):
            warn_not_blind(
                "the table is sorted by label or score, so hide the columns position and row from the "
                "auditor."
            )
        rows = replace(rows, header=[name or "index" for name in rows.header])
        return rows.with_column("row", pa.array(rows.rows), at=0)


def _read(args: Namespace, scores: list[str], labels: list[str], all_columns: bool) -> Table:
    unlabelled = [*scores, *key_columns(args).values()]
    unlabelled += filter(None, [rates_column(args)])
    rule = find_rule(args.rule or DEFAULTS["rule"])
    needs_labels = not rule.takes_protected_alone(bool(args.groups or rates_column(args))) or labels != [
        "label"
    ]
    wanted = [*unlabelled, *labels] if needs_labels else unlabelled
    table = read_table(args.file, wanted, as_text=all_columns or not needs_labels, **reading_options(args))
    if needs_labels or table.has("label"):
        return table
    for at, name in enumerate(table.header):
        if at not in map(table.position, unlabelled) and 1 < len(as_text(table.cells[at]).unique()) <= 10:
            raise ValueError(
                f"{table.source} has no column called 'label'. If {name!r} holds the labels, name it with "
                "--label-column; if every row is protected, add a column label that says so."
            )
    note(
        "Note: there is no column 'label', so every row counts as protected. Name theirs with --label-column."
    )
    return table.with_column("label", pa.repeat((args.protected or ["0"])[0], len(table)))
