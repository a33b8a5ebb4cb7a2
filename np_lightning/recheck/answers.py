"""From any number of answer files, of the first look and of a second, to one audit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from np_lightning.files import PathLike
from np_lightning.recheck.answer_sheet import AnswerSheet, AuditedItems, sheets_in
from np_lightning.recheck.form import CANNOT_TELL, Stamp
from np_lightning.recheck.vocabulary import Answer
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditAnswers
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import HeadName

_MOST_EMPTY = 0.2


class Placed(NamedTuple):
    """An answer, with its file and row."""

    answer: Answer
    place: str


Look = dict[int, list[Placed]]  # all that one round's files say of each position


class AnswerFiles:
    """The sheets of one audit. Its `stamp` can be read before the data is."""

    def __init__(
        self, paths: Sequence[PathLike], encoding: str | None = None, tab: str | None = None
    ) -> None:
        self.names = ", ".join(map(str, paths))
        self.sheets = [sheet for path in paths for sheet in sheets_in(path, encoding, tab)]
        # A sheet may have been cut up among several people, and only one part has the stamp.
        stamps = {(own.kind, own.total): own.packed for own in reversed(self.sheets) if own.packed}
        for sheet in self.sheets:
            sheet.packed = sheet.packed or stamps.get((sheet.kind, sheet.total), "")
        keyed = [sheet for sheet in self.sheets if sheet.keys] or self.sheets
        first = next((sheet for sheet in keyed if not sheet.stamp.is_second_look), None)
        if first is None:
            raise CalibrationError(
                f"{self.names} holds a second look. Pass the first answers too, as another file.",
                code="audit-missing",
            )
        self.stamp, self._total = first.stamp, first.total
        for sheet in keyed:
            is_same_size = sheet.stamp.is_second_look or sheet.total == first.total
            if _designs(sheet.stamp) != _designs(first.stamp) or not is_same_size:
                raise _other_audit(sheet, first)

    def audit(self, items: AuditedItems, may_be_unsettled: bool = False) -> Any:
        """Make the `audit` for `calibrate`; with heads, one for each by its name.

        `may_be_unsettled` lets rows conflict or be empty, so that a second look can be planned.
        """
        plan = self.stamp.plan
        positions = [sheet.positions(items) for sheet in self.sheets]
        if plan is not None and plan.n_rows not in (0, items.n_items):
            raise CalibrationError(
                f"The audit was planned for {plan.n_rows:,} items, and these are {items.n_items:,}.",
                code="audit-other-data",
            )
        asked = self._asked(positions)
        first_labels = {}
        second_labels = {}
        told_apart = None
        for head in self.stamp.heads:
            first, second, told_apart = self._looks(head, items, positions, asked)
            self._require_settled(head, first, second, may_be_unsettled)
            first_labels[head] = {position: self._agreed(rows) for position, rows in first.items()}
            second_labels[head] = {
                position: self._agreed(rows) for position, rows in second.items() if _is_filled(rows)
            }
        if plan is None:
            audit = AuditAnswers(first_labels[None], second_labels[None])
        else:
            plan = replace(plan, positions=sorted(asked), n_rows=items.n_items)
            audit = plan.with_looks(first_labels, second_labels)
        if isinstance(audit, AuditAnswers):  # a head is only ever asked yes or no
            audit.told_apart = told_apart
        return audit

    def _looks(
        self, head: HeadName, items: AuditedItems, positions: list[list[int]], asked: list[int]
    ) -> tuple[Look, Look, tuple[Label, ...] | None]:
        """Gather a head's answers of the first look and of any second, and the classes that they tell apart.

        The latter is None if every answer names a class of the data.
        """
        first: Look = {position: [] for position in asked}
        second: Look = {}
        told_apart = None
        for sheet, sheet_positions in zip(self.sheets, positions, strict=True):
            stamp = sheet.stamp if sheet.stamp.choices else self.stamp  # one that was typed by hand has none
            answers = sheet.answers(head, stamp, items)
            look = second if sheet.stamp.is_second_look else first
            for position, row, answer in zip(sheet_positions, sheet.table.rows, answers, strict=True):
                look.setdefault(position, []).append(Placed(answer, f"{sheet.table.source}, row {row}"))
            # Without labels, nobody knows what other classes hide in an answer.
            is_unlabelled = stamp.plan is not None and stamp.plan.design.is_unlabelled
            if is_unlabelled or any(answer.is_catch_all for answer in answers):
                so_far = stamp.told_apart if told_apart is None else told_apart
                told_apart = tuple(label for label in so_far if label in stamp.told_apart)
        return first, second, told_apart

    def _require_settled(self, head: HeadName, first: Look, second: Look, may_be_unsettled: bool) -> None:
        """Refuse a head's answers if there are none, or if some conflict or are missing."""
        if not any(map(_is_filled, first.values())):
            raise CalibrationError(
                f"{self.names}: the column {self.stamp.answer_columns[head]!r} is empty. Fill in each item's "
                "true label, and save the sheet.",
                code="audit-unfinished",
            )
        self._require_agreement(second, "Correct one of them.")
        if may_be_unsettled:
            return
        settled = {position for position, rows in second.items() if _is_filled(rows)}
        self._require_agreement(
            {position: rows for position, rows in first.items() if position not in settled},
            f"Correct them, or settle them by a second look: {function('plan_second_look')}, with these "
            "files.",
        )
        for look in (first, second):
            _require_finished(look, settled, self.stamp.is_a_page)

    def _asked(self, positions: list[list[int]]) -> list[int]:
        """The first look's positions, in the files' order, once no row is missing and none is foreign."""
        rows: dict[tuple[bool, int], dict[int, None]] = defaultdict(dict)
        for sheet, own in zip(self.sheets, positions, strict=True):
            rows[sheet.stamp.is_second_look, sheet.total] |= dict.fromkeys(own)
        for (_, total), found in rows.items():
            if len(found) < total:
                raise CalibrationError(
                    f"{self.names}: {total - len(found)} of the sheet's {total} rows were deleted or "
                    "skipped, or are in another file. Leaving out the hard items biases the audit. Pass all "
                    "the files, or put the rows back. If you pass the blank sheet too, they count as "
                    "unanswered.",
                    code="audit-unfinished",
                )
        asked = rows[False, self._total]
        if 0 < self._total < len(asked) or not all(found.keys() <= asked.keys() for found in rows.values()):
            raise CalibrationError(
                f"{self.names} are about different items, so not of one audit. Pass the files of one.",
                code="answers-conflict",
            )
        return list(asked)

    def _sides(self, rows: list[Placed]) -> set[Any]:
        """Return what the answers find, as far as it matters: whether the item is protected."""
        labels = {row.answer.label for row in rows} - {None}
        if not self.stamp.protected:
            return labels
        return {bool(matching(label, self.stamp.protected)) for label in labels}

    def _agreed(self, rows: list[Placed]) -> Label | None:
        """Return an item's label; None if its answers conflict, or there is none."""
        if len(self._sides(rows)) != 1:
            return None
        return next(row.answer.label for row in rows if row.answer.label is not None)

    def _require_agreement(self, look: Look, remedy: str) -> None:
        conflicts = []
        for position, rows in look.items():
            if len(self._sides(rows)) > 1:
                sides = [f"{answer.label!r} ({place})" for answer, place in rows if answer.label is not None]
                conflicts.append(f"position {position}: {' against '.join(sides)}")
        if not conflicts:
            return
        lines = [f"The answers conflict on {len(conflicts):,} of the items. {remedy}", *conflicts[:20]]
        if len(conflicts) > 20:
            lines.append("and so on")
        raise CalibrationError("\n  ".join(lines), code="answers-conflict")


def _designs(stamp: Stamp) -> Any:
    return stamp.plan and (stamp.plan.design, stamp.plan.heads)


def _other_audit(sheet: AnswerSheet, first: AnswerSheet) -> ValueError:
    return CalibrationError(
        f"{sheet.table.source} is from another audit than {first.table.source}. Two draws cannot be merged, "
        "since the promise rests on the chances of one. Pass the files of one audit.",
        code="answers-conflict",
    )


def _is_filled(rows: list[Placed]) -> bool:
    return any(row.answer.is_filled for row in rows)


def _require_finished(look: Look, settled: set[int], is_a_page: bool) -> None:
    """Refuse a look with empty rows that no second look has `settled`.

    In a sheet, a few empty rows are items that nobody could answer. A page has a button for those.
    """
    empty = [rows for position, rows in look.items() if not _is_filled(rows) and position not in settled]
    most_empty = 0 if is_a_page else max(_MOST_EMPTY * len(look), 3)
    if len(empty) > most_empty:
        raise CalibrationError(
            f"The re-checking is not finished: {len(empty):,} of the {len(look):,} rows have no answer, the "
            f"first being {empty[0][0].place}. Each would count against the promise, and make the threshold "
            f'flag far too much. Answer them, with "{CANNOT_TELL}" where nobody can.',
            code="audit-unfinished",
        )


def read_answers(*paths: PathLike, encoding: str | None = None, for_second_look: bool = False) -> Any:
    """Read the files that a page saved, or filled-in sheets, of one plan and of any second look at it.

    Args:
        encoding: Of a text file that is not Unicode.
        for_second_look: Take rows that conflict, or are empty, as blanks, for `plan_second_look` to settle.

    Returns:
        The `audit` for `calibrate`, or with heads for `calibrate_multilabel`. It knows its plan's settings.

    Raises:
        ValueError: If the files conflict, are unfinished, or are not of one plan.

    Examples:
        >>> import numpy as np
        >>> import np_lightning as npl
        >>> labels = np.arange(4000) % 2
        >>> scores = np.random.default_rng(0).normal(3 * labels)
        >>> plan = npl.plan_audit(scores, labels, 300, alpha=0.1, delta=0.1)
        >>> npl.write_recheck_page(plan, lambda at: f"Item {at}", "recheck.html")
        >>> audit = npl.read_answers("recheck.csv")  # what that page saves  # doctest: +SKIP
    """
    if not paths:
        raise TypeError("Give at least one file of answers.")
    files = AnswerFiles(paths, encoding)
    plan = files.stamp.plan
    if plan is None or not files.stamp.choices:
        raise CalibrationError(
            f"{files.names} can be read only beside its table. Pass it to `np-lightning calibrate`, as "
            "--audit.",
            code="bad-audit",
        )
    ignore = (plan.settings or {}).get("ignore", ())
    return files.audit(AuditedItems(plan.n_rows, str, {}, ignore), for_second_look)
