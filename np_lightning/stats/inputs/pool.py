"""Items without labels, of which an audit labelled a random few. Those few are then the held-out items."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.answers import looks_of
from np_lightning.stats.inputs.arrays import as_scores
from np_lightning.stats.inputs.labels import MISSING, which_are_known
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function, named
from np_lightning.stats.problem.spec import Spec
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditAnswers, PlannedAudit, planned_among


def are_of_a_pool(audit: Any) -> bool:
    return any(own.design.is_unlabelled for own in planned_among(audit))


def pool_scores(scores: Any) -> Floats:
    """One number per item, to recognise the pool by. Without the classes, logits cannot be reduced yet."""
    found = as_scores(scores, may_be_infinite=True)
    if found.ndim not in (1, 2):
        raise CalibrationError(
            f"Expected one score, or one row of logits, per item; got shape {found.shape}."
        )
    return with_stand_ins(found if found.ndim == 1 else found[:, -1] - found[:, 0])[0]


def answers_as_labels(
    scores: Any, audit: Any, group: Ints | None, subgroup: Ints | None, spec: Spec
) -> tuple[NDArray, AuditAnswers]:
    """The labels of the items that were asked about, by position, and their audit by places among those."""
    if not isinstance(audit, PlannedAudit):
        raise CalibrationError(
            f"Without labels, every head needs the answers to a plan. Give {function('plan_audit')} the "
            f"{named('head_names')}."
        )
    marks, pool = audit.design.data, pool_scores(scores)
    marks.require_labels(np.zeros(len(pool), dtype=bool))
    marks.require_keys(group, subgroup)
    marks.require_scores(pool)
    if group is not None and not marks.groups:
        raise CalibrationError(
            "The audit drew single items, which favours large groups, so its answers cannot give a promise "
            f"over groups. Plan it with the {named('groups')}."
        )
    first, second = looks_of(audit)
    asked, unknown = sorted(first), (*spec.ignore, MISSING)
    labels, known = which_are_known([first[at] for at in asked], unknown, spec.protected)
    again, known_again = which_are_known([second.get(at) for at in asked], unknown, spec.protected)
    labels, known = np.where(known, labels, again), known | known_again
    # A blank needs some label. The rule goes by the audit, where it counts against the promise.
    others = [own for own in dict.fromkeys(labels[known].tolist()) if not matching(own, spec.protected)]
    labels[~known] = (others or spec.protected)[0]
    place = {position: at for at, position in enumerate(asked)}
    return labels, AuditAnswers(*({place[at]: own for at, own in look.items()} for look in (first, second)))
