"""A table of held-out scores as `audit` sees it: which of its columns a re-checker may be shown."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from np_lightning.cli.held_out_table import HeldOutTable
from np_lightning.cli.output import note, warn_not_blind
from np_lightning.recheck.blinding import (
    counts_rows,
    holds_labels,
    is_sorted,
    names_its_label,
    sampled_rows,
    telling_columns,
)
from np_lightning.recheck.form import named_classes
from np_lightning.recheck.media import names_media
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.second_look import SecondLookPlan, plan_second_look
from np_lightning.stats.inputs.labels import known_labels
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import tidy
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import RuleName
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text


class TableToAudit(HeldOutTable):
    def __init__(self, args: Namespace, has_labels: bool | None) -> None:
        if args.copies:
            raise CalibrationError(
                "--copies is for the images of a checkpoint. For a table, write a page, with --out "
                "FILE.html.",
                code="conflicting-settings",
            )
        super().__init__(args, has_labels, all_columns=True)
        self.protected = (1,) if args.heads else tuple(self.settings.get("protected", [0]))
        head = args.label_column.removeprefix("label_")
        if not (args.heads or args.protected) and args.score_column == f"score_{head}":
            note(
                "Note: this audit protects class 0, so it cannot serve `calibrate --heads`, where a head "
                f"protects its ones. For that, plan it with --heads {head}."
            )

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        labels, scores = self.labels[None], self.scores[None]
        return choose_audit(
            labels, budget, rule, seed, protected=self.protected, ignore=self.ignore, scores=scores
        )

    def labels_at(self, positions: Sequence[int]) -> dict[int, Label]:
        return dict(zip(positions, self.labels[None][list(positions)].tolist(), strict=True))

    def second_look(self, audit: Any) -> SecondLookPlan:
        return plan_second_look(audit, self.arrays()[1], protected=self.protected, ignore=self.ignore)

    def classes_to_offer(self, names: Mapping[Label, str]) -> tuple[dict[str, Label], tuple[Label, ...]]:
        found = self.classes() if None in self.labels else []
        return named_classes(found, self.protected, names), self.protected

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        """For a sheet: the row numbers and the chosen columns; by default, all that keep the audit blind."""
        rows = self.table.take(positions)
        shown = self._shown(args, self._telling(args), self._naming_the_label(positions))
        if self._is_sorted():
            warn_not_blind(
                "the table is sorted by label or score, so hide the columns position and row from the "
                "auditor."
            )
        rows = replace(rows.select(shown), header=[self.table.header[index] or "index" for index in shown])
        return rows.with_column("row", pa.array(rows.rows), at=0)

    def page_items(self, positions: Sequence[int], args: Namespace) -> tuple[list[dict[str, Any]], list[str]]:
        """For a page: the rows, and the fields to show. By default, pictures and sounds are shown alone."""
        header, root = self.table.header, Path(args.root or Path(args.file).parent)
        cells = [as_text(column).to_pylist() for column in self.table.take(positions).cells]
        media = {index for index, own in enumerate(cells) if _are_media(own, root)}
        telling = (self._telling(args) | self._naming_the_label(positions) | self._others_to_hide()) - media
        shown = sorted(media) if media and args.columns is None else self._shown(args, telling, set())
        if not shown:
            raise CalibrationError(
                f"{args.file} has no column to show: no picture, sound or text. Add one, or name it with "
                "--columns.",
                code="cannot-show",
            )
        names = {index: header[index] or "index" for index in shown}
        note(f"The page shows the columns {list(names.values())}. Choose others with --columns.")
        for index in media & set(shown):
            cells[index] = _files(cells[index], root, args.root)
        rows = [{name: cells[index][row] for index, name in names.items()} for row in range(len(positions))]
        return rows, list(names.values())

    def _shown(self, args: Namespace, telling: set[int], doubtful: set[int]) -> list[int]:
        table = self.table
        if args.columns is None:
            shown = [index for index in range(len(table.header)) if index not in telling]
            if left_out := [table.header[index] for index in sorted(telling - self._own_columns())]:
                note(
                    f"Note: the columns {left_out} would give the score or label away, so they are left out. "
                    "See --columns."
                )
        else:
            names = [
                name for given in args.columns for name in ([given] if table.has(given) else given.split(","))
            ]
            shown = [table.position(name) for name in names]
        for index in (telling | doubtful) & set(shown):
            warn_not_blind(
                f"its column {table.header[index]!r} gives the score or label away. Choose others with "
                "--columns."
            )
        return shown

    def _own_columns(self) -> set[int]:
        return set(map(self.table.position, (*self.score_columns.values(), *self.label_columns.values())))

    @cached_property
    def _heads(self) -> list[tuple[NDArray, NDArray]]:
        """Each one's finite scores and known labels. Without labels, all items are alike in that."""
        return [
            (
                with_stand_ins(scores)[0],
                known_labels(self.labels[name], self.ignore)[0]
                if self.has_labels
                else np.zeros(len(scores), dtype=int),
            )
            for name, scores in self.scores.items()
        ]

    def _telling(self, args: Namespace) -> set[int]:
        groups = self.table.position(args.groups) if args.groups else None
        return self._own_columns().union(*(telling_columns(self.table, *own, groups) for own in self._heads))

    def _naming_the_label(self, positions: Sequence[int]) -> set[int]:
        return {
            index
            for index, cells in enumerate(self.table.take(positions).cells)
            for _, labels in self._heads
            if names_its_label(as_text(cells).to_pylist(), labels[list(positions)])
        }

    def _is_sorted(self) -> bool:
        return any(is_sorted(*own) for own in self._heads)

    def _others_to_hide(self) -> set[int]:
        """The columns that hold someone's labels, or that count the rows of a sorted table."""
        rows, hidden = sampled_rows(len(self.table)), set()
        for index, cells in enumerate(self.table.take(rows).cells):
            texts = as_text(cells).to_pylist()
            if any(holds_labels(texts, labels[rows]) for _, labels in self._heads) or (
                self._is_sorted() and counts_rows(texts)
            ):
                hidden.add(index)
        return hidden


def _are_media(cells: list[str], root: Path) -> bool:
    filled = [tidy(cell) for cell in cells if tidy(cell)]
    return bool(filled) and all(names_media(cell) or names_media(str(root / cell)) for cell in filled)


def _files(cells: list[str], root: Path, given_root: str | None) -> list[Any]:
    """Paths start from --root; or else from the table's folder, and failing that from here."""
    paths = [tidy(cell) for cell in cells]
    for start in (root,) if given_root else (root, Path()):
        if not (absent := [path for path in paths if path and not (start / path).is_file()]):
            return [path and start / path for path in paths]
    raise FileNotFoundError(
        f"{len(absent):,} of the files to show are not on this machine, such as {absent[0]}. Give the folder "
        "that their paths start from with --root."
    )
