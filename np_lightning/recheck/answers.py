"""From any number of answer files, of the first look and of a second, to one audit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from np_lightning.files import PathLike
from np_lightning.recheck.answer_sheet import AnswerSheet, AuditedItems, sheets_in
from np_lightning.recheck.form import CANNOT_TELL, Stamp
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditAnswers
from np_lightning.stats.records.coding import Label

_MOST_EMPTY = 0.2


class Answer(NamedTuple):
    is_filled: bool
    label: Label | None
    place: str  # its file and row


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
            raise ValueError(
                f"{self.names} holds a second look. Pass the first answers too, as another file."
            )
        self.stamp, self._total = first.stamp, first.total
        for sheet in keyed:
            is_same_size = sheet.stamp.is_second_look or sheet.total == first.total
            if _designs(sheet.stamp) != _designs(first.stamp) or not is_same_size:
                raise _other_audit(sheet, first)

    def audit(self, items: AuditedItems, may_be_unsettled: bool = False) -> Any:
        """For `calibrate`. A second look may be planned while some rows conflict, or are empty."""
        plan, positions = self.stamp.plan, [sheet.positions(items) for sheet in self.sheets]
        if plan is not None and plan.n_rows not in (0, items.n_items):
            raise ValueError(
                f"The audit was planned for {plan.n_rows:,} items, and these are {items.n_items:,}."
            )
        asked = self._asked(positions)
        first, second = {}, {}
        for head in self.stamp.heads:
            looks: list[dict[int, list[Answer]]] = [{at: [] for at in asked}, {}]
            for sheet, own in zip(self.sheets, positions, strict=True):
                stamp = sheet.stamp if sheet.stamp.choices else self.stamp
                for at, row, answer in zip(
                    own, sheet.table.rows, sheet.answers(head, stamp, items), strict=True
                ):
                    place = f"{sheet.table.source}, row {row}"
                    looks[sheet.stamp.is_second_look].setdefault(at, []).append(Answer(*answer, place))
            if not any(answer.is_filled for own in looks[0].values() for answer in own):
                raise ValueError(
                    f"{self.names}: the column {self.stamp.answer_columns[head]!r} is empty. Fill in each "
                    "item's true label, and save the sheet."
                )
            first[head] = {at: self._agreed(own) for at, own in looks[0].items()}
            second[head] = {at: self._agreed(own) for at, own in looks[1].items() if _is_filled(own)}
            self._require_agreement(looks[1], "Correct one of them.")
            if not may_be_unsettled:
                still_open = {at: own for at, own in looks[0].items() if at not in second[head]}
                self._require_agreement(
                    still_open,
                    f"Correct them, or settle them by a second look: {function('plan_second_look')}, with "
                    "these files.",
                )
                for look in looks:
                    _require_finished(
                        list(look.values()), [at in second[head] for at in look], self.stamp.is_a_page
                    )
        if plan is None:
            return AuditAnswers(first[None], second[None])
        return replace(plan, positions=sorted(asked), n_rows=items.n_items).with_looks(first, second)

    def _asked(self, positions: list[list[int]]) -> list[int]:
        """The first look's positions, in the files' order, once no row is missing and none is foreign."""
        rows: dict[tuple[bool, int], dict[int, None]] = defaultdict(dict)
        for sheet, own in zip(self.sheets, positions, strict=True):
            rows[sheet.stamp.is_second_look, sheet.total] |= dict.fromkeys(own)
        for (_, total), found in rows.items():
            if len(found) < total:
                raise ValueError(
                    f"{self.names}: {total - len(found)} of the sheet's {total} rows were deleted or "
                    "skipped, or are in another file. Leaving out the hard items biases the audit. Pass all "
                    "the files, or put the rows back. If you pass the blank sheet too, they count as "
                    "unanswered."
                )
        asked = rows[False, self._total]
        if 0 < self._total < len(asked) or not all(found.keys() <= asked.keys() for found in rows.values()):
            raise ValueError(
                f"{self.names} are about different items, so not of one audit. Pass the files of one."
            )
        return list(asked)

    def _sides(self, answers: list[Answer]) -> set[Any]:
        """Two answers conflict only if it matters: one is protected, and the other is not."""
        labels, protected = {own.label for own in answers} - {None}, self.stamp.protected
        return {bool(matching(label, protected)) for label in labels} if protected else labels

    def _agreed(self, answers: list[Answer]) -> Label | None:
        labels = [own.label for own in answers if own.label is not None]
        return labels[0] if len(self._sides(answers)) == 1 else None

    def _require_agreement(self, look: Mapping[int, list[Answer]], remedy: str) -> None:
        conflicts = [
            f"position {at}: "
            + " against ".join(f"{own.label!r} ({own.place})" for own in answers if own.label is not None)
            for at, answers in look.items()
            if len(self._sides(answers)) > 1
        ]
        if conflicts:
            listed = "\n  ".join([*conflicts[:20], *(["and so on"] if len(conflicts) > 20 else [])])
            raise ValueError(f"The answers conflict on {len(conflicts):,} of the items. {remedy}\n  {listed}")


def _designs(stamp: Stamp) -> Any:
    return stamp.plan and (stamp.plan.design, stamp.plan.heads)


def _other_audit(sheet: AnswerSheet, first: AnswerSheet) -> ValueError:
    return ValueError(
        f"{sheet.table.source} is from another audit than {first.table.source}. Two draws cannot be merged, "
        "since the promise rests on the chances of one. Pass the files of one audit."
    )


def _is_filled(answers: list[Answer]) -> bool:
    return any(own.is_filled for own in answers)


def _require_finished(rows: list[list[Answer]], had_second_look: list[bool], is_a_page: bool) -> None:
    """In a sheet, a few empty rows are items that nobody could answer. A page has a button for those."""
    is_empty = [not (_is_filled(own) or again) for own, again in zip(rows, had_second_look, strict=True)]
    if sum(is_empty) > (0 if is_a_page else max(_MOST_EMPTY * len(rows), 3)):
        raise ValueError(
            f"The re-checking is not finished: {sum(is_empty):,} of the {len(rows):,} rows have no answer, "
            f"the first being {rows[is_empty.index(True)][0].place}. Each would count against the promise, "
            "and make the threshold flag "
            f'far too much. Answer them, with "{CANNOT_TELL}" where nobody can.'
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
        raise ValueError(
            f"{files.names} can be read only beside its table. Pass it to `np-lightning calibrate`, as "
            "--audit."
        )
    ignore = (plan.settings or {}).get("ignore", ())
    return files.audit(AuditedItems(plan.n_rows, str, {}, ignore), for_second_look)
