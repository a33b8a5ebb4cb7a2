"""Read a *pool*: items without labels, of which an audit labelled a random few.

Those few are then the held-out items, and the answers are their labels.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.answers import looks_of, require_told_apart
from np_lightning.stats.inputs.arrays import as_scores
from np_lightning.stats.inputs.given_items import GivenHead, GivenItems
from np_lightning.stats.inputs.held_out import require_score_or_logits
from np_lightning.stats.inputs.labels import MISSING, LabelSettings, which_are_known
from np_lightning.stats.inputs.rates import item_scales
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function, named
from np_lightning.stats.problem.rates import NO_SPLIT, are_even
from np_lightning.stats.problem.sample import numbered
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditAnswers, PlannedAudit, planned_among
from np_lightning.stats.settings import HeadName


def pool_scores(head: GivenHead) -> Floats:
    """Return one finite number per item, to recognise the pool by.

    Without the classes, logits cannot be reduced to the real score yet.
    """
    scores = as_scores(head.scores, may_be_infinite=True)
    require_score_or_logits(scores)
    if scores.ndim == 2:
        scores = scores[:, -1] - scores[:, 0]
    return with_stand_ins(scores)[0]


def keep_those_asked(pool: GivenItems) -> GivenItems:
    """Return the items that the pool's audit asked about, with its answers as their labels."""
    split_rates = pool.origin.split.rates
    if pool.has_rates or (split_rates and not are_even(split_rates)):
        raise CalibrationError(
            "An audit that was planned without labels needs items that were all held out at the same rate.",
            code="conflicting-settings",
        )
    plan = planned_among([head.audit for head in pool.heads.values()])[0].plan
    assert plan is not None
    asked = np.array(plan.positions)

    def keep(name: HeadName) -> GivenHead:
        head = pool.heads[name]
        _require_planned_for(head, pool)
        require_told_apart(head.audit, pool.label_settings.protected)
        labels, audit = _answers_as_labels(head.audit, pool.label_settings)
        return replace(head, scores=pool.scores_of(name)[asked], labels=labels, audit=audit)

    return replace(
        pool,
        heads=pool.each_head(keep),
        origin=pool.origin._replace(split=NO_SPLIT),
        group=None if pool.group is None else numbered(pool.group[asked])[0],
        subgroup=None if pool.subgroup is None else pool.subgroup[asked],
        item_scales=item_scales(plan.inclusion, len(asked)) if plan.inclusion else None,
        pool=plan.n_rows,
    )


def _require_planned_for(head: GivenHead, pool: GivenItems) -> None:
    """Refuse an audit that was not planned for this head's scores, and for the pool's keys."""
    if not isinstance(head.audit, PlannedAudit):
        raise CalibrationError(
            f"Without labels, every head needs the answers to a plan. Give {function('plan_audit')} the "
            f"{named('head_names')}.",
            code="audit-missing",
        )
    marks = head.audit.design.data
    scores = pool_scores(head)
    marks.require_labels(np.zeros(len(scores), dtype=bool))
    marks.require_keys(pool.group, pool.subgroup)
    marks.require_scores(scores)
    if pool.group is not None and not marks.groups:
        raise CalibrationError(
            "The audit drew single items, which favours large groups, so its answers cannot give a promise "
            f"over groups. Plan it with the {named('groups')}.",
            code="audit-needs-groups",
        )


def _answers_as_labels(audit: PlannedAudit, settings: LabelSettings) -> tuple[NDArray, AuditAnswers]:
    """Return the labels of the items that were asked about, and their audit by places among those."""
    first_look, second_look = looks_of(audit)
    asked = sorted(first_look)
    unknown = (*settings.ignore, MISSING)
    first, is_first_known = which_are_known([first_look[at] for at in asked], unknown, settings.protected)
    second, is_second_known = which_are_known(list(map(second_look.get, asked)), unknown, settings.protected)
    labels = np.where(is_first_known, first, second)
    is_known = is_first_known | is_second_known

    # A blank needs some label. The rule goes by the audit, where it counts against the promise.
    answered = dict.fromkeys(labels[is_known].tolist())
    others = [label for label in answered if not matching(label, settings.protected)]
    labels[~is_known] = others[0] if others else settings.protected[0]

    place = {position: index for index, position in enumerate(asked)}
    first_by_place = {place[position]: answer for position, answer in first_look.items()}
    second_by_place = {place[position]: answer for position, answer in second_look.items()}
    return labels, AuditAnswers(first_by_place, second_by_place)
