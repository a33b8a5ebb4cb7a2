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
    """The `AuditSource` of a table. A position is the index of a row.

    Args:
        args: The audit command's flags.
        has_labels: None if the table is to say so.
    """

    def __init__(self, args: Namespace, has_labels: bool | None) -> None:
        if args.copies:
            raise CalibrationError(
                "--copies is for the images of a checkpoint. For a table, write a page, with --out "
                "FILE.html.",
                code="conflicting-settings",
            )
        super().__init__(args, has_labels, all_columns=True)
        self.protected: tuple[Label, ...] = tuple(self.settings.get("protected", [0]))
        if args.heads:
            self.protected = (1,)
        elif not args.protected:
            _note_if_columns_are_a_heads(args)

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        """Draw the positions to re-check, for a rule that takes no plan."""
        return choose_audit(
            self.labels[None],
            budget,
            rule,
            seed,
            protected=self.protected,
            ignore=self.ignore,
            scores=self.scores[None],
        )

    def labels_at(self, positions: Sequence[int]) -> dict[int, Label]:
        """Return the given labels, by position."""
        labels = self.labels[None][list(positions)].tolist()
        return dict(zip(positions, labels, strict=True))

    def second_look(self, audit: Any) -> SecondLookPlan:
        """Choose those answers of an audit that someone else should look at."""
        _, labels = self.arrays()
        return plan_second_look(audit, labels, protected=self.protected, ignore=self.ignore)

    def classes_to_offer(self, names: Mapping[Label, str]) -> tuple[dict[str, Label], tuple[Label, ...]]:
        """Return each label by the name to show for it, and the protected labels. `names` are the user's."""
        return named_classes(self.single_label_classes(), self.protected, names), self.protected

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


def _note_if_columns_are_a_heads(args: Namespace) -> None:
    """Point to --heads if one head's columns, score_NAME and label_NAME, are audited as a single label."""
    head = args.label_column.removeprefix("label_")
    if args.score_column == f"score_{head}":
        note(
            "Note: this audit protects class 0, so it cannot serve `calibrate --heads`, where a head "
            f"protects its ones. For that, plan it with --heads {head}."
        )
