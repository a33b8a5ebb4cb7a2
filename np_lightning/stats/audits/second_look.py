"""A second look at the items on which an audit's answer and the label differ, or which were left blank."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from np_lightning.stats.audits.plan import answers_by_head
from np_lightning.stats.diagnostics.slips import slipped_answers
from np_lightning.stats.inputs.answers import looks_of
from np_lightning.stats.inputs.labels import MISSING, ignored_labels, which_are_known
from np_lightning.stats.inputs.planned_settings import with_plans_settings
from np_lightning.stats.inputs.pool import are_of_a_pool
from np_lightning.stats.inputs.reader import Problem
from np_lightning.stats.inputs.series import audit_by_position
from np_lightning.stats.inputs.types import Answers, IgnoredLabels, LabelsLike, OneOrMoreLabels
from np_lightning.stats.messages.diagnostic import Diagnostic, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.records.audit_design import AuditAnswers, PlannedAudit, PlanRecord, planned_among
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL, PLANNED_RULE, Settings


@dataclass(frozen=True)
class SecondLookPlan:
    """The `positions` that someone else is to re-check, without seeing the labels or the first answers."""

    positions: list[int]
    audits: Mapping[HeadName, AuditAnswers] = field(repr=False)

    @property
    def plan(self) -> PlanRecord | None:
        """That of the first look, if it had one."""
        return next((own.plan for own in planned_among(list(self.audits.values()))), None)

    def answer(self, true_labels: LabelsLike | Answers) -> Any:
        """The whole `audit` for `calibrate`, from answers in any form that `AuditPlan.answer` takes.

        Where the second look cannot tell, the first answer stands.
        """
        if not self.positions:
            return self.audits.get(None, dict(self.audits))
        heads = [name for name in self.audits if name is not None]
        again = answers_by_head(true_labels, self.positions, heads, self.plan)
        audits = {name: copy(audit) for name, audit in self.audits.items()}
        for name, audit in audits.items():
            audit.second_look = {**again[name], **audit.second_look}
        return audits.get(None, audits)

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
    planned = planned_among(audit)
    has_heads = bool(planned) and planned[0] is not audit
    audits: dict[Any, Any] = dict(audit.items()) if has_heads else {None: audit_by_position(audit, labels)[0]}
    audits = {
        name: own if isinstance(own, AuditAnswers) else AuditAnswers(own) for name, own in audits.items()
    }
    # Without their designs, the answers are read without the scores and the groups.
    plain = {name: AuditAnswers(own.first_look, own.second_look) for name, own in audits.items()}
    given = {"audit": audit, "protected": protected, "ignore": ignore}
    settings = Settings(**with_plans_settings(given | {"alpha": 0.1, "delta": 0.1}))
    settings = settings._replace(audit=plain.get(None, plain), rule=PLANNED_RULE, epsilon=0.0)
    if are_of_a_pool(audit):
        return SecondLookPlan(_blank(plain.values(), settings), audits)
    if labels is None:
        raise CalibrationError("A second look compares the answers with the labels, so pass those too.")
    problem = Problem(None, labels, settings._replace(task=MULTILABEL) if has_heads else settings)

    slips: list[Diagnostic] = []

    def unsettled(name: HeadName) -> list[int]:
        sample = problem.held_out(name).sample
        if isinstance(own := audits.get(name), PlannedAudit):
            own.design.data.require_labels(sample.is_protected)
        slips.extend(slip.within(head=name) for slip in slipped_answers(np.zeros(len(sample.labels)), sample))
        return sample.as_given(sample.audit.rows[sample.audit.is_unsettled]) if sample.audit else []

    positions = {at for own in problem.each_head(unsettled).values() for at in own}
    warn(slips)
    return SecondLookPlan(sorted(positions), audits)


def _blank(audits: Iterable[AuditAnswers], settings: Settings) -> list[int]:
    unknown, found = (*ignored_labels(settings.ignore), MISSING), set[int]()
    for audit in audits:
        first, second = looks_of(audit)
        is_known = which_are_known(list(first.values()), unknown)[1]
        found |= set(np.array(list(first))[~is_known].tolist()) - set(second)
    return sorted(found)
