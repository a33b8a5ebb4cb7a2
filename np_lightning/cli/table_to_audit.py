"""A table of held-out scores as `audit` sees it."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.held_out_table import HeldOutTable
from np_lightning.cli.output import note
from np_lightning.cli.shown_columns import ShownColumns
from np_lightning.recheck.blinding import Blinding
from np_lightning.recheck.form import named_classes
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.second_look import SecondLookPlan, plan_second_look
from np_lightning.stats.inputs.labels import known_labels
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import HeadName, RuleName
from np_lightning.tables.table import Table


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
        """Return what a sheet shows of the items: their row numbers, and the chosen columns."""
        return self._shown_columns(positions, args).for_sheet()

    def page_items(self, positions: Sequence[int], args: Namespace) -> tuple[list[dict[str, Any]], list[str]]:
        """Return what a page shows of the items: each one's fields, and the fields' names."""
        return self._shown_columns(positions, args).for_page()

    def _shown_columns(self, positions: Sequence[int], args: Namespace) -> ShownColumns:
        finite_scores = [with_stand_ins(scores)[0] for scores in self.scores.values()]
        labels = [self._known_labels(head) for head in self.scores]
        groups_column = self.table.position(args.groups) if args.groups else None
        blinding = Blinding(self.table, finite_scores, labels, groups_column)
        names = [*self.score_columns.values(), *self.label_columns.values()]
        scores_and_labels = {self.table.position(name) for name in names}
        return ShownColumns(self.table, blinding, scores_and_labels, positions, args)

    def _known_labels(self, head: HeadName) -> NDArray:
        """Return a head's labels, with a known one for each that is ignored. Without any, all are alike."""
        if not self.has_labels:
            return np.zeros(len(self.table), dtype=int)
        return known_labels(self.labels[head], self.ignore)[0]
