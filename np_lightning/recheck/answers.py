"""Merge any number of answer files into one audit.

The *first look* is the round in which every drawn item is re-checked. A *second look* asks again about some
of them, and its answer *settles* an item. Either may be spread over several *sheets*, which may overlap. A
sheet's *stamp* holds the audit's plan and the answers that were offered.
"""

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

# A sheet counts as finished while its empty rows are within either of these.
_MOST_EMPTY_SHARE = 0.2
_MOST_EMPTY_ROWS = 3

_MOST_CONFLICTS_LISTED = 20


class Placed(NamedTuple):
    """An answer, with its file and row."""

    answer: Answer
    place: str


Look = dict[int, list[Placed]]  # all that one round's files say of each position


class _HeadAnswers(NamedTuple):
    """All that the files say about one head.

    Attributes:
        second: Empty if there was no second look.
        told_apart: The classes that the answers tell apart. None if every answer names a class of the data.
    """

    first: Look
    second: Look
    told_apart: tuple[Label, ...] | None


class AnswerFiles:
    """The sheets of one audit.

    Attributes:
        names: The files' paths, for messages.
        stamp: The first look's stamp. It can be read before the data is.
    """

    def __init__(
        self, paths: Sequence[PathLike], encoding: str | None = None, tab: str | None = None
    ) -> None:
        self.names = ", ".join(map(str, paths))
        self.sheets = [sheet for path in paths for sheet in sheets_in(path, encoding, tab)]
        _share_stamps(self.sheets)

        # A sheet that was typed by hand has no keys, and so does not say which audit it is from.
        telling_sheets = [sheet for sheet in self.sheets if sheet.keys]
        if not telling_sheets:
            telling_sheets = self.sheets
        first_sheet = self._sheet_of_first_look(telling_sheets)
        _require_same_audit(telling_sheets, first_sheet)
        self.stamp = first_sheet.stamp
        self._first_look_size = first_sheet.total  # 0 if there are no keys to say it

    def audit(self, items: AuditedItems, may_be_unsettled: bool = False) -> Any:
        """Make the `audit` for `calibrate`; with heads, one for each by its name.

        `may_be_unsettled` lets rows conflict or be empty, so that a second look can be planned.
        """
        plan = self.stamp.plan
        positions_by_sheet = [sheet.positions(items) for sheet in self.sheets]
        if plan is not None and plan.n_rows not in (0, items.n_items):
            raise CalibrationError(
                f"The audit was planned for {plan.n_rows:,} items, and these are {items.n_items:,}.",
                code="audit-other-data",
            )
        asked = self._asked_positions(positions_by_sheet)

        first_labels = {}
        second_labels = {}
        told_apart = None
        for head in self.stamp.heads:
            first, second, told_apart = self._gather(head, items, positions_by_sheet, asked)
            self._require_settled(head, first, second, may_be_unsettled)
            first_labels[head] = self._agreed_labels(first)
            second_labels[head] = self._agreed_labels(_answered_part(second))

        if plan is None:
            audit = AuditAnswers(first_labels[None], second_labels[None])
        else:
            plan = replace(plan, positions=sorted(asked), n_rows=items.n_items)
            audit = plan.with_looks(first_labels, second_labels)
        if isinstance(audit, AuditAnswers):  # a head is only ever asked yes or no
            audit.told_apart = told_apart
        return audit

    def _sheet_of_first_look(self, sheets: list[AnswerSheet]) -> AnswerSheet:
        """Find a sheet of the first look, without which a second cannot be used."""
        for sheet in sheets:
            if not sheet.stamp.is_second_look:
                return sheet
        raise CalibrationError(
            f"{self.names} holds a second look. Pass the first answers too, as another file.",
            code="audit-missing",
        )

    def _asked_positions(self, positions_by_sheet: list[list[int]]) -> list[int]:
        """List the first look's positions, in the files' order. Refuse rows that are missing or foreign."""
        # A round is known by whether it is a second look, and by its size. The inner dicts are ordered sets.
        rounds: dict[tuple[bool, int], dict[int, None]] = defaultdict(dict)
        for sheet, positions in zip(self.sheets, positions_by_sheet, strict=True):
            rounds[sheet.stamp.is_second_look, sheet.total] |= dict.fromkeys(positions)
        for (_, n_written), present in rounds.items():
            self._require_all_rows(len(present), n_written)

        asked = rounds[False, self._first_look_size]
        is_size_known = self._first_look_size > 0
        has_extra_rows = is_size_known and len(asked) > self._first_look_size
        are_all_asked = all(present.keys() <= asked.keys() for present in rounds.values())
        if has_extra_rows or not are_all_asked:
            raise CalibrationError(
                f"{self.names} are about different items, so not of one audit. Pass the files of one.",
                code="answers-conflict",
            )
        return list(asked)

    def _require_all_rows(self, n_present: int, n_written: int) -> None:
        if n_present < n_written:
            raise CalibrationError(
                f"{self.names}: {n_written - n_present} of the sheet's {n_written} rows were deleted or "
                "skipped, or are in another file. Leaving out the hard items biases the audit. Pass all "
                "the files, or put the rows back. If you pass the blank sheet too, they count as "
                "unanswered.",
                code="audit-unfinished",
            )

    def _gather(
        self, head: HeadName, items: AuditedItems, positions_by_sheet: list[list[int]], asked: list[int]
    ) -> _HeadAnswers:
        """Gather a head's answers from all the sheets, by look and by position."""
        first: Look = {position: [] for position in asked}
        second: Look = {}
        told_apart = None
        for sheet, positions in zip(self.sheets, positions_by_sheet, strict=True):
            stamp = sheet.stamp if sheet.stamp.choices else self.stamp  # one that was typed by hand has none
            answers = sheet.answers(head, stamp, items)
            look = second if sheet.stamp.is_second_look else first
            for position, row, answer in zip(positions, sheet.table.rows, answers, strict=True):
                place = f"{sheet.table.source}, row {row}"
                look.setdefault(position, []).append(Placed(answer, place))
            if _may_hide_classes(stamp, answers):
                if told_apart is None:
                    told_apart = stamp.told_apart
                else:
                    told_apart = tuple(label for label in told_apart if label in stamp.told_apart)
        return _HeadAnswers(first, second, told_apart)

    def _require_settled(self, head: HeadName, first: Look, second: Look, may_be_unsettled: bool) -> None:
        """Refuse a head's answers if there are none, or if some conflict or are missing."""
        if not any(map(_is_answered, first.values())):
            raise CalibrationError(
                f"{self.names}: the column {self.stamp.answer_columns[head]!r} is empty. Fill in each item's "
                "true label, and save the sheet.",
                code="audit-unfinished",
            )
        self._require_agreement(second, "Correct one of them.")
        if may_be_unsettled:
            return
        settled = set(_answered_part(second))
        unsettled = {position: rows for position, rows in first.items() if position not in settled}
        self._require_agreement(
            unsettled,
            f"Correct them, or settle them by a second look: {function('plan_second_look')}, with these "
            "files.",
        )
        _require_finished(first, settled, self.stamp.is_a_page)
        _require_finished(second, settled, self.stamp.is_a_page)

    def _require_agreement(self, look: Look, remedy: str) -> None:
        """Refuse a look in which an item's answers conflict, and list those items after the `remedy`."""
        conflicts = [
            _describe_conflict(position, rows)
            for position, rows in look.items()
            if len(self._verdicts(rows)) > 1
        ]
        if not conflicts:
            return
        lines = [f"The answers conflict on {len(conflicts):,} of the items. {remedy}"]
        lines += conflicts[:_MOST_CONFLICTS_LISTED]
        if len(conflicts) > _MOST_CONFLICTS_LISTED:
            lines.append("and so on")
        raise CalibrationError("\n  ".join(lines), code="answers-conflict")

    def _agreed_labels(self, look: Look) -> dict[int, Label | None]:
        """Give each item its label; None if its answers conflict, or there is none."""
        labels: dict[int, Label | None] = {}
        for position, rows in look.items():
            do_agree = len(self._verdicts(rows)) == 1
            labels[position] = _labels_in(rows)[0] if do_agree else None
        return labels

    def _verdicts(self, rows: list[Placed]) -> set[Any]:
        """Return what an item's answers find, as far as it matters: whether the item is protected.

        Where the stamp does not say which classes are protected, each label is a verdict of its own.
        """
        labels = set(_labels_in(rows))
        if not self.stamp.protected:
            return labels
        return {bool(matching(label, self.stamp.protected)) for label in labels}


def _share_stamps(sheets: list[AnswerSheet]) -> None:
    """Give each part of a sheet its stamp. It may have been cut up among people, and only one part has it."""
    stamps: dict[tuple[str, int], str] = {}
    for sheet in sheets:
        if sheet.packed:
            stamps.setdefault((sheet.kind, sheet.total), sheet.packed)
    for sheet in sheets:
        if not sheet.packed:
            sheet.packed = stamps.get((sheet.kind, sheet.total), "")


def _require_same_audit(sheets: list[AnswerSheet], first_sheet: AnswerSheet) -> None:
    stranger = next((sheet for sheet in sheets if not _is_same_audit(sheet, first_sheet)), None)
    if stranger is not None:
        raise CalibrationError(
            f"{stranger.table.source} is from another audit than {first_sheet.table.source}. Two draws "
            "cannot be merged, since the promise rests on the chances of one. Pass the files of one audit.",
            code="answers-conflict",
        )


def _is_same_audit(sheet: AnswerSheet, first_sheet: AnswerSheet) -> bool:
    """Tell whether a sheet is of the same draw as one of the first look. A second look has its own size."""
    if _designs(sheet.stamp) != _designs(first_sheet.stamp):
        return False
    return sheet.stamp.is_second_look or sheet.total == first_sheet.total


def _designs(stamp: Stamp) -> tuple[Any, Any] | None:
    """Return how the items were drawn, over all and for each head; None for a uniform draw."""
    if stamp.plan is None:
        return None
    return stamp.plan.design, stamp.plan.heads


def _may_hide_classes(stamp: Stamp, answers: list[Answer]) -> bool:
    """Tell whether some answer may stand for several classes, as "none of these" does."""
    # Without labels, nobody knows what other classes hide in an answer.
    if stamp.is_unlabelled:
        return True
    return any(answer.is_catch_all for answer in answers)


def _labels_in(rows: list[Placed]) -> list[Label]:
    return [row.answer.label for row in rows if row.answer.label is not None]


def _is_answered(rows: list[Placed]) -> bool:
    """Tell whether anything was written for an item, be it only "can't tell"."""
    return any(row.answer.is_filled for row in rows)


def _answered_part(look: Look) -> Look:
    return {position: rows for position, rows in look.items() if _is_answered(rows)}


def _describe_conflict(position: int, rows: list[Placed]) -> str:
    sides = [f"{answer.label!r} ({place})" for answer, place in rows if answer.label is not None]
    return f"position {position}: {' against '.join(sides)}"


def _require_finished(look: Look, settled: set[int], is_a_page: bool) -> None:
    """Refuse a look with empty rows that no second look has `settled`.

    In a sheet, a few empty rows are items that nobody could answer. A page has a button for those.
    """
    empty = [rows for position, rows in look.items() if not _is_answered(rows) and position not in settled]
    most_empty = 0 if is_a_page else max(_MOST_EMPTY_SHARE * len(look), _MOST_EMPTY_ROWS)
    if len(empty) > most_empty:
        first_place = empty[0][0].place
        raise CalibrationError(
            f"The re-checking is not finished: {len(empty):,} of the {len(look):,} rows have no answer, the "
            f"first being {first_place}. Each would count against the promise, and make the threshold "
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
    ignore = plan.settings.get("ignore", ()) if plan.settings else ()
    items = AuditedItems(plan.n_rows, identify=str, classes={}, ignore=ignore)
    return files.audit(items, may_be_unsettled=for_second_look)
