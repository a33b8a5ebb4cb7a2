"""A second look at the items on which an audit's answer and the label differ, or which were left blank."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from np_lightning.stats.audits.plan import answers_by_head
from np_lightning.stats.diagnostics.slips import slipped_answers
from np_lightning.stats.inputs.answers import looks_of
from np_lightning.stats.inputs.given_items import gather
from np_lightning.stats.inputs.held_out import read_held_out
from np_lightning.stats.inputs.labels import MISSING, ignored_labels, which_are_known
from np_lightning.stats.inputs.series import audit_by_position
from np_lightning.stats.inputs.types import Answers, IgnoredLabels, LabelsLike, OneOrMoreLabels
from np_lightning.stats.messages.diagnostic import Diagnostic, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.audit_design import (
    AuditAnswers,
    PlannedAudit,
    PlanRecord,
    is_of_a_pool,
    planned_among,
)
from np_lightning.stats.resolving.resolve import resolve_typed
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL, DataSettings, HeadName

AuditsByHead = Mapping[HeadName, AuditAnswers]  # a single label is the head None


@dataclass(frozen=True)
class SecondLookPlan:
    """The `positions` that someone else is to re-check, without seeing the labels or the first answers.

    `audits` are the answers so far.
    """

    positions: list[int]
    audits: AuditsByHead = field(repr=False)

    @property
    def plan(self) -> PlanRecord | None:
        """The plan of the first look, if it had one."""
        planned = planned_among(list(self.audits.values()))
        return planned[0].plan if planned else None

    def answer(self, true_labels: LabelsLike | Answers) -> Any:
        """Make the whole `audit` for `calibrate`, from answers in any form that `AuditPlan.answer` takes.

        Where the second look cannot tell, the first answer stands.
        """
        if not self.positions:
            return _as_argument(self.audits)
        heads = [name for name in self.audits if name is not None]
        new_answers = answers_by_head(true_labels, self.positions, heads, self.plan)
        audits = {name: copy(audit) for name, audit in self.audits.items()}
        for name, audit in audits.items():
            audit.second_look = {**new_answers[name], **audit.second_look}
        return _as_argument(audits)

    def __str__(self) -> str:
        return (
            f"Have someone else re-check {len(self.positions):,} items, without seeing any label or answer."
        )


def plan_second_look(
    audit: Answers,
    labels: LabelsLike | None,
    *,
    protected: OneOrMoreLabels = DEFAULT_PROTECTED,
    ignore: IgnoredLabels | None = None,
) -> SecondLookPlan:
    """Choose the items of an audit that need a second look, whose answers then count.

    A re-checker who slips, and calls a released item protected, costs as much as a dozen misses. Two labels
    differ here if one is protected and the other is not.

    Args:
        audit: The first answers, as for `calibrate`; or what a plan for heads gave.
        labels: The held-out labels, uncorrected; None if there are none.
        protected, ignore: As for `calibrate`. The answers to a plan know them.

    Returns:
        The positions to re-check. Its `answer` gives the whole audit.

    Raises:
        CalibrationError: If the audit does not fit the labels.

    Examples:
        >>> second = plan_second_look({0: 0, 1: 0, 2: None, 3: 1}, [0, 1, 1, 1])
        >>> second.positions, dict(second.answer([1, 0]))
        ([1, 2], {0: 0, 1: 1, 2: 0, 3: 1})
    """
    audits = _by_head(audit, labels)
    settings = resolve_typed(audit=audit, protected=protected, ignore=ignore).data
    if is_of_a_pool(audit):
        return SecondLookPlan(_blank_positions(audits.values(), settings.ignore), audits)
    if labels is None:
        raise CalibrationError(
            "A second look compares the answers with the labels, so pass those too.", code="bad-labels"
        )
    positions, diagnostics = _unsettled_positions(audits, labels, settings)
    warn(diagnostics)
    return SecondLookPlan(positions, audits)


def _by_head(audit: Any, labels: Any) -> AuditsByHead:
    """Read the user's audit as answers by position, for each head."""
    has_heads = bool(planned_among(audit)) and not isinstance(audit, PlannedAudit)
    audits = dict(audit.items()) if has_heads else {None: audit_by_position(audit, labels)[0]}
    return {
        name: answers if isinstance(answers, AuditAnswers) else AuditAnswers(answers)
        for name, answers in audits.items()
    }


def _as_argument(audits: AuditsByHead) -> Any:
    """Return what `calibrate` takes as its audit, or with heads what `calibrate_multilabel` does."""
    return audits[None] if None in audits else dict(audits)


def _unsettled_positions(
    audits: AuditsByHead, labels: LabelsLike, settings: DataSettings
) -> tuple[list[int], list[Diagnostic]]:
    """List the items that any head's audit disputes and has not settled; and any runs of slipped answers."""
    # Without their designs, the answers can be read without the scores and the groups.
    plain_audits = {name: answers.without_design() for name, answers in audits.items()}
    settings = settings._replace(
        audit=_as_argument(plain_audits), task=None if None in audits else MULTILABEL
    )
    items = gather(None, labels, settings)
    positions: set[int] = set()
    diagnostics: list[Diagnostic] = []

    def read_head(name: HeadName) -> None:
        sample = read_held_out(items, name).sample
        answers = audits.get(name)
        if isinstance(answers, PlannedAudit):
            answers.design.data.require_labels(sample.is_protected)
        if sample.checked is not None:
            positions.update(sample.as_given(sample.checked.rows[sample.checked.is_unsettled]))
        no_scores = np.zeros(len(sample.labels))
        diagnostics.extend(slip.within(head=name) for slip in slipped_answers(no_scores, sample))

    items.each_head(read_head)
    return sorted(positions), diagnostics


def _blank_positions(audits: Iterable[AuditAnswers], ignore: Any) -> list[int]:
    """List the items that any head's audit left blank, and that have had no second look."""
    unknown = (*ignored_labels(ignore), MISSING)
    positions = set()
    for audit in audits:
        first_look, second_look = looks_of(audit)
        _, is_known = which_are_known(list(first_look.values()), unknown)
        blank = np.array(list(first_look))[~is_known].tolist()
        positions |= set(blank) - set(second_look)
    return sorted(positions)
