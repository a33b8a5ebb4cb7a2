"""A table of held-out scores and labels, as `calibrate` and `audit` see it."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from np_lightning.cli.data_options import data_settings
from np_lightning.cli.output import note
from np_lightning.stats.labels import distinct
from np_lightning.tables.cells import normalise_label
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table


def open_table(path: str, wanted: Sequence[str], args: Namespace, as_text: bool) -> Table:
    table = read_table(
        path, wanted, as_text=as_text, encoding=args.encoding, decimal=args.decimal, sheet=args.sheet
    )
    for message in table.notes:
        note(f"Note: {message}")
    return table


class ScoreTable:
    def __init__(self, args: Namespace, as_text: bool = False) -> None:
        if args.config or args.config_options:
            raise ValueError(
                f"--config and options such as --data.root are for a .ckpt checkpoint, not for {args.file}."
            )
        self.table = open_table(
            args.file, [args.score_column, args.label_column, *filter(None, [args.groups])], args, as_text
        )
        self.columns = args.score_column, args.label_column
        self.scores, self.labels = self.table.numbers(args.score_column), self.table.labels(args.label_column)
        self.settings = data_settings(args)
        if args.groups:
            self.settings["groups"] = [normalise_label(key) for key in self.table.text(args.groups)]
        ignored = self.settings.get("ignore", ())
        self.classes = {label: label for label in distinct(self.labels) if label not in ignored}
        given = args.protected or ["0"]
        self.protected = [normalise_label(label) for label in given]
        if len(given) == 1 and self.protected[0] not in self.classes and "," in given[0]:
            self.protected = [normalise_label(label) for label in given[0].split(",")]
        absent = [label for label in self.protected if label not in self.classes]
        if absent:
            raise ValueError(
                f"No row of {args.file} has the protected label {absent[0]!r}; its labels are "
                f"{list(self.classes)[:12]}. Name the class that must not be missed with --protected."
            )
        if len(self.classes) > 2:
            self._refuse_lone_labels()
            others = [label for label in self.classes if label not in self.protected]
            note(f"Note: there are {len(self.classes)} labels. These count as not protected: {others[:12]}.")

    def _refuse_lone_labels(self) -> None:
        """In a table of two classes, a third label that occurs once is a typo or a row of totals."""
        _, inverse, counts = np.unique(self.labels, return_inverse=True, return_counts=True)
        if np.sum(counts > 1) == 2:
            problem = "is in no other row, unlike the two main labels. Correct it, or remove a row of totals."
            raise self.table.fault(self.columns[1], counts[inverse] == 1, problem)

    def held_out(self) -> tuple[Any, dict[str, Any]]:
        """The scores, and the settings that describe the items."""
        return self.scores, {**self.settings, "protected": self.protected}

    def identify(self, position: int) -> str:
        # Few digits, since a spreadsheet that saves the table may round the last ones.
        return f"{position} {self.scores[position]:.4g} {self.labels[position]}"

    def details(self, positions: Sequence[int]) -> tuple[list[str], list[list[Any]]]:
        """The row numbers, and every column but the scores and labels."""
        hidden = [self.table.position(name) for name in self.columns]
        shown = [index for index in range(len(self.table.header)) if index not in hidden]
        rows = self.table.cells.iloc[list(positions), shown]
        return ["row", *(self.table.header[i] or "index" for i in shown)], [
            list(row) for row in rows.itertuples()
        ]

    def class_names(self) -> tuple[str, str] | None:
        """The table's own spelling of text labels."""
        if self.labels.dtype.kind != "U":
            return None
        protected = " or ".join(self.table.spelling(self.columns[1], label) for label in self.protected)
        others = [label for label in self.classes if label not in self.protected]
        return protected, self.table.spelling(self.columns[1], others[0]) if len(
            others
        ) == 1 else f"not {protected}"
