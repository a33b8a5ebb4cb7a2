"""A table of held-out scores and labels, as `calibrate` and `audit` see it."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from np_lightning.cli.data_options import data_settings
from np_lightning.cli.output import note, warn_not_blind
from np_lightning.stats.labels import distinct, known_labels, left_at_default
from np_lightning.stats.queries import missing_codes
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, PER_ITEM_KEYS
from np_lightning.stats.spelling import normalise_label
from np_lightning.tables.blinding import is_sorted, names_its_label, telling_columns
from np_lightning.tables.reader import read_table
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text


def reading_options(args: Namespace) -> dict[str, Any]:
    return {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}


def print_notes(table: Table) -> None:
    for message in table.style.notes:
        note(f"Note: {message}")


def key_columns(args: Namespace) -> dict[str, str]:
    return {name: getattr(args, name) for name in PER_ITEM_KEYS if getattr(args, name, None)}


def keys_in(table: Table, args: Namespace) -> dict[str, Any]:
    """The groups and subgroups."""
    keys = {name: table.text(column) for name, column in key_columns(args).items()}
    return {name: _merged_spellings(texts, name == "subgroups") for name, texts in keys.items()}


def _merged_spellings(texts: list[str], tell: bool) -> list[int | str]:
    """Merging two groups is safe. Merging two subgroups takes a promise from each, so that is told."""
    keys, spellings = {text: normalise_label(text) for text in dict.fromkeys(texts)}, defaultdict(list)
    for text, key in keys.items():
        spellings[key].append(text)
    merged = [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]
    if merged and tell:
        note(
            f"Note: these count as one subgroup: {'; '.join(merged[:5])}. If they are not, name them apart, "
            "or neither has a promise of its own."
        )
    return [keys[text] for text in texts]


def identity(position: int, score: float, label: Any) -> str:
    """What ties an audit sheet's row to its item. Few digits, since a spreadsheet may round the last ones."""
    return f"{position} {score:.4g} {label}"


def refuse_config(args: Namespace) -> None:
    if args.config or args.config_options:
        raise ValueError(
            f"--config and options such as --data.root are for a .ckpt checkpoint, not for {args.file}."
        )


def _read(args: Namespace, all_columns: bool) -> Table:
    wanted = [args.score_column, args.label_column, *key_columns(args).values()]
    if find_rule(args.rule or DEFAULTS["rule"]).needs_others or args.label_column != "label":
        return read_table(args.file, wanted, as_text=all_columns, **reading_options(args))
    unlabelled = [args.score_column, *key_columns(args).values()]
    table = read_table(args.file, unlabelled, as_text=True, **reading_options(args))
    if table.has("label"):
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


class ScoreTable:
    def __init__(self, args: Namespace, all_columns: bool = False) -> None:
        refuse_config(args)
        self.table = _read(args, all_columns)
        print_notes(self.table)
        self.columns = args.score_column, args.label_column
        self.settings = data_settings(args) | keys_in(self.table, args)
        ignored = self.settings.get("ignore", ())
        self.scores = self.table.numbers(args.score_column)
        self.labels = self.table.labels(args.label_column, ignored)
        self.known_labels, known = known_labels(self.labels, tuple(ignored))
        self.counted = np.arange(len(self.scores)) if known is None else np.flatnonzero(known)
        self.classes = {label: label for label in distinct(self.known_labels)}
        given = args.protected or ["0"]
        self.protected: Any = (
            [normalise_label(label) for label in given] if args.protected else left_at_default(0)
        )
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
            self._name_codes()
            others = [label for label in self.classes if label not in self.protected]
            note(f"Note: there are {len(self.classes)} labels. These count as not protected: {others[:12]}.")

    def _refuse_lone_labels(self) -> None:
        """In a table of two classes, a third label that occurs once is a typo or a row of totals."""
        _, inverse, counts = np.unique(self.known_labels, return_inverse=True, return_counts=True)
        if np.sum(counts > 1) == 2:
            problem = "is in no other row, unlike the two main labels. Correct it, or remove a row of totals."
            raise self.table.fault(self.columns[1], counts[inverse] == 1, problem)

    def _name_codes(self) -> None:
        """The calibration names such labels too, but it does not know the rows."""
        for label in missing_codes(self.classes, self.protected):
            problem = f"looks like a code for a missing value. Leave such rows out with --ignore={label}."
            note(f"Note: {self.table.fault(self.columns[1], self.known_labels == label, problem)}")

    def held_out(self) -> tuple[Any, dict[str, Any]]:
        """The scores, and the settings that describe the items."""
        return self.scores, {**self.settings, "protected": self.protected}

    def identify(self, position: int) -> str:
        return identity(position, self.scores[position], self.labels[position])

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        """The row numbers and the chosen columns; by default, all that keep the audit blind."""
        if args.copies:
            raise ValueError(
                "--copies is for the images of a checkpoint. For a table, choose what is shown with "
                "--columns."
            )
        table, own = self.table, [self.table.position(name) for name in self.columns]
        groups = table.position(args.groups) if args.groups else None
        telling = sorted({*own, *telling_columns(table, self.scores, self.known_labels, groups)})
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
        labels = self.known_labels[list(positions)]
        for index, cells in zip(shown, rows.cells, strict=True):
            if index in telling or names_its_label(as_text(cells).to_pylist(), labels):
                warn_not_blind(
                    f"its column {table.header[index]!r} gives the score or label away. Choose others with "
                    "--columns."
                )
        if is_sorted(self.scores, self.known_labels):
            warn_not_blind(
                "the table is sorted by label or score, so hide the columns position and row from the "
                "auditor."
            )
        rows = replace(rows, header=[name or "index" for name in rows.header])
        return rows.with_column("row", pa.array(rows.rows), at=0)

    def class_names(self) -> tuple[str, str] | None:
        """The table's own spelling of text labels."""
        if self.known_labels.dtype.kind != "U":
            return None
        protected = " or ".join(self.table.spelling(self.columns[1], label) for label in self.protected)
        others = [label for label in self.classes if label not in self.protected]
        other = self.table.spelling(self.columns[1], others[0]) if len(others) == 1 else f"not {protected}"
        return protected, other
