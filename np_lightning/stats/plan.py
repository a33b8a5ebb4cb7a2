"""All that the labels settle without any score, and so all that can fail before training."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audit import Audit, AuditCounts, audit_risk, read_audit, require_uniform
from np_lightning.stats.labels import Coding, find_coding, is_among
from np_lightning.stats.settings import Settings, require_items


@dataclass(frozen=True)
class Plan:
    coding: Coding
    n0: int
    n1: int
    m0: float
    m1: float
    audit: AuditCounts | None = None
    audit_delta: float = 0.0
    set_aside: NDArray[np.int64] | None = None


def make_plan(
    labels: NDArray, settings: Settings, columns: int | None
) -> tuple[Plan, NDArray[np.bool_], Audit | None]:
    """The plan, which items are labelled protected, and the audit; or an error if no promise can be made."""
    coding = find_coding(labels, settings.protected, settings.higher, columns)
    is_protected = is_among(labels, coding.protected)
    n0 = int(np.count_nonzero(is_protected))
    plan = Plan(coding, n0, len(labels) - n0, settings.m0, settings.m1)
    found, what, hint = n0, "held-out items labelled protected", ""
    audit = None
    if settings.audit is not None:
        audit = read_audit(settings.audit, labels, coding.protected)
        counts = audit.counts()
        plan = replace(plan, audit=counts)
        if settings.rule == "audited":
            require_uniform(audit, is_protected, settings.seed)
            found, what = counts.true0 + counts.true1, "audited items that are truly protected"
        else:
            if settings.rule == "exact":
                # Its proof needs noise bounds that are independent of the scores that it counts.
                bounding = audit.at_most_half(plan.n0, plan.n1, settings.seed)
                counts, plan = bounding.counts(), replace(plan, set_aside=bounding.positions)
                found, what = n0 - counts.checked0, f"{what} beside those that bound the noise"
            risk = audit_risk(counts.checked0, found, settings.alpha, settings.delta, settings.rule)
            m0, m1 = counts.level_bounds(risk)
            plan = replace(plan, m0=m0, m1=m1, audit_delta=risk)
            hint = f" (The audit takes {risk:g} of delta={settings.delta:g}.)"

    # Only the umbrella rule can meet alpha - epsilon with fewer items, through its noise correction.
    alpha = settings.alpha
    if settings.epsilon and (settings.rule != "umbrella" or plan.m0 == 1):
        alpha -= settings.epsilon
        hint += f" (alpha is lowered by epsilon={settings.epsilon:g}, which no threshold can meet here.)"
    require_items(found, what, alpha, settings.delta - plan.audit_delta, settings.rule, hint)
    return plan, is_protected, audit
