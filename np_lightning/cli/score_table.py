"""A table of scores and labels, as `calibrate`, `audit` and `evaluate` see it.

Scores and labels are kept by head. A single label is the case of one head, whose name is None.
"""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.cli.output import note
from np_lightning.cli.table_flags import data_settings, key_columns
from np_lightning.recheck.answer_sheet import AuditedItems
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.stats.inputs.labels import known_labels
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.problem.spelling import label_key, matching
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import HeadName
from np_lightning.tables.table import Table

_MERGES_SHOWN = 5


class ScoreTable:
    """Each head's scores and labels, from the columns that are named for it.

    Args:
        table: The items.
        args: The command's flags.
        score_columns: By head.
        label_columns: By head. Empty if there are no labels.
        label_map: How a stored calibration reads labels, if the items are new ones for it.

    Attributes:
        settings: The arguments of `calibrate` that describe the data, with columns' cells for their names.
        ignore: The labels that count as unknown.
        calibrated_classes: Those that the stored calibration knows, which the table need not have.
    """

    def __init__(
        self,
        table: Table,
        args: Namespace,
        score_columns: Mapping[HeadName, str],
        label_columns: Mapping[HeadName, str],
        label_map: LabelMap | None = None,
    ) -> None:
        self.table = table
        self.score_columns = score_columns
        self.label_columns = label_columns
        self.settings = data_settings(args, table=table) | _read_keys(table, args)
        self.ignore = tuple(self.settings.get("ignore", ()))
        self.calibrated_classes: list[Label] = []
        if label_map:
            self.ignore += tuple(label_map.ignore)
            self.calibrated_classes = list(label_map.sides)
        self.scores = {
            head: table.numbers(column, may_be_infinite=True) for head, column in score_columns.items()
        }
        self.labels = {
            head: table.labels(column, self.ignore, self.calibrated_classes)
            for head, column in label_columns.items()
        }
        print_notes(table)

    def arrays(self) -> tuple[NDArray, NDArray | None]:
        """Return the scores and the labels as `calibrate` takes them: with heads, a column for each."""
        if None in self.scores:
            return self.scores[None], self.labels.get(None)
        scores = np.column_stack(list(self.scores.values()))
        if not self.labels:
            return scores, None
        label_arrays = list(self.labels.values())
        if len({labels.dtype.kind for labels in label_arrays}) > 1:  # or numbers would be stacked as text
            label_arrays = [labels.astype(object) for labels in label_arrays]
        return scores, np.column_stack(label_arrays)

    def classes(self, head: HeadName = None) -> list[Label]:
        """List a head's distinct labels, without the ignored ones."""
        labels, _ = known_labels(self.labels[head], self.ignore, self.calibrated_classes)
        return distinct(labels)

    def identify(self, position: int, head: HeadName = None) -> str:
        """Return a text that ties a sheet's row to its item."""
        # Few digits, since a spreadsheet may round the last ones.
        return f"{position} {self.scores[head][position]:.4g} {label_key(self.labels[head][position])}"

    def audit(self, files: FilesByHead, may_be_unsettled: bool = False) -> Any:
        """Read a re-checker's answers, in the form that `calibrate` takes as its `audit`, if any."""
        if not files:
            return None
        self._require_known_heads(files)
        if None in files:
            return files[None].audit(self._audited_items(None), may_be_unsettled)
        for head, files_of_head in files.items():
            _require_planned_as_head(head, files_of_head)
        return {
            head: files_of_head.audit(self._audited_items(head), may_be_unsettled)
            for head, files_of_head in files.items()
        }

    def _require_known_heads(self, files: FilesByHead) -> None:
        """Refuse answers about a head that is not here, and a mix of files with and without a head."""
        audited_heads = files[None].stamp.heads if None in files else list(files)
        is_mix = None in files and len(files) > 1
        if set(audited_heads) <= set(self.scores) and not is_mix:
            return
        if None in self.scores:
            raise CalibrationError(
                f"The audit is for the heads {audited_heads}, but there is a single score here. Is a file's "
                "name misspelt?",
                code="unknown-head",
            )
        first_head = next(iter(self.scores))
        raise CalibrationError(
            f"With several heads, give each sheet its head, as in --audit {first_head}=sheet.csv, or make "
            "one sheet for all with `np-lightning audit --heads`.",
            code="unknown-head",
        )

    def _audited_items(self, head: HeadName) -> AuditedItems:
        """Describe the items to the reader of answers: how to know each, and the classes that it may be."""
        in_table = self.classes(head) if head in self.labels else []
        absent = [label for label in self.calibrated_classes if not matching(label, in_table)]
        classes = {label: label for label in (*in_table, *absent)}
        return AuditedItems(len(self.table), partial(self.identify, head=head), classes, self.ignore)


def print_notes(table: Table) -> None:
    """Tell the user what the reader noted of how it read a table."""
    for message in table.style.notes:
        note(f"Note: {message}")


def _require_planned_as_head(head: HeadName, files: AnswerFiles) -> None:
    if files.stamp.plan and files.stamp.protected not in ((), (1,)):
        raise CalibrationError(
            f"{files.names} was planned to protect {list(files.stamp.protected)}, but a head protects its "
            f"ones, so the answers cannot serve. Plan the audit with --heads {head}.",
            code="audit-other-question",
        )


def _read_keys(table: Table, args: Namespace) -> dict[str, list[int | str]]:
    """Read each row's group and subgroup, by setting. Spellings such as `A` and `a` become one key."""
    texts_by_setting = {setting: table.text(column) for setting, column in key_columns(args).items()}
    keys_by_setting = {}
    for setting, texts in texts_by_setting.items():
        key_of_spelling = {text: label_key(text) for text in dict.fromkeys(texts)}
        # Merging two groups is safe. Merging two subgroups takes a promise from each, so that is told.
        if setting == "subgroups":
            _note_merged_subgroups(key_of_spelling)
        keys_by_setting[setting] = [key_of_spelling[text] for text in texts]
    return keys_by_setting


def _note_merged_subgroups(key_of_spelling: Mapping[str, int | str]) -> None:
    spellings_by_key = defaultdict(list)
    for spelling, key in key_of_spelling.items():
        spellings_by_key[key].append(repr(spelling))
    merges = [" and ".join(spellings) for spellings in spellings_by_key.values() if len(spellings) > 1]
    if merges:
        note(
            f"Note: these count as one subgroup: {'; '.join(merges[:_MERGES_SHOWN])}. If they are not, name "
            "them apart, or neither has a promise of its own."
        )
