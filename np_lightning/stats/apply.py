"""Apply a rule to sorted scores, run the checks on them, and fill in the record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.audit import Audit, AuditCounts
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import share, unmix
from np_lightning.stats.exact_rule import exact_threshold
from np_lightning.stats.noise import type1_weight, type2_weight
from np_lightning.stats.order_rules import adjusted_threshold, original_threshold, random_half
from np_lightning.stats.plan import Plan
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import ScoreSummary, summarise


@dataclass(frozen=True)
class SortedScores:
    """Sorted scores. The threshold comes from the first protected part.

    A second part is the umbrella rule's e0, or the items that the exact rule sets aside for an audit's
    bounds. In that case `other_counted` is `other` without such items.
    """

    protected: Sequence[Floats]
    other: Floats
    other_counted: Floats | None = None


def _sorted_where(scores: Floats, chosen: NDArray[np.bool_]) -> Floats:
    part = scores.compress(chosen)  # several times faster than a boolean index
    part.sort()
    return part


def sort_scores(
    scores: Floats, is_protected: NDArray[np.bool_], audit: Audit | None, plan: Plan, settings: Settings
) -> SortedScores:
    if audit is not None and settings.rule == "audited":
        scores, is_protected = scores[audit.positions], audit.truly
    other = _sorted_where(scores, ~is_protected)
    if plan.set_aside is not None:
        counted = np.ones(len(scores), dtype=bool)
        counted[plan.set_aside] = False
        parts = [_sorted_where(scores, is_protected & side) for side in (counted, ~counted)]
        return SortedScores(parts, other, _sorted_where(scores, ~is_protected & counted))
    if settings.rule != "umbrella":
        return SortedScores([_sorted_where(scores, is_protected)], other)
    # Split by position, before sorting: a fixed seed applied to ranks would not give independent halves.
    protected = scores.compress(is_protected)
    in_t = random_half(len(protected), settings.seed)
    return SortedScores([_sorted_where(protected, in_t), _sorted_where(protected, ~in_t)], other)


def apply_rule(scores: SortedScores, plan: Plan, settings: Settings) -> Calibration:
    rule, candidates = settings.rule, scores.protected[0]
    alpha, delta = settings.alpha - settings.epsilon, settings.delta - plan.audit_delta
    weight = type1_weight(plan.m0, plan.m1)
    if rule == "umbrella":
        threshold = adjusted_threshold(candidates, scores.protected[1], scores.other, alpha, delta, weight)
    elif rule == "exact":
        other = scores.other if scores.other_counted is None else scores.other_counted
        threshold = exact_threshold(candidates, other, alpha, delta, weight)
    else:
        threshold = original_threshold(candidates, alpha, delta)
    if threshold is None:
        raise CalibrationError(
            f"No threshold meets alpha - epsilon = {alpha:g} with {len(candidates)} items to choose it "
            f"from. Lower epsilon from {settings.epsilon:g} (0 is the usual choice), or add held-out items."
        )

    summary = summarise(scores.protected, scores.other, threshold)
    notes = [*checks.ties(scores.protected, scores.other, threshold, alpha)]
    if summary.n1:
        notes += checks.chance_level(summary, threshold)
    if rule in ("umbrella", "exact") and weight > 0:
        notes += checks.overstated_noise(summary, plan.m0, plan.m1)
        if rule == "umbrella":
            notes += checks.umbrella_reliability(summary, threshold, len(candidates), delta, weight)
    type2, low, high = _estimate_type2(summary, threshold, plan, rule)
    return Calibration(
        threshold=-threshold if plan.coding.mirrored else threshold,
        rule=rule,
        alpha=settings.alpha,
        delta=settings.delta,
        m0=plan.m0,
        m1=plan.m1,
        epsilon=settings.epsilon,
        seed=settings.seed,
        n0=plan.n0,
        n1=plan.n1,
        n_threshold=len(candidates),
        type2=type2,
        type2_interval=(low, high),
        coding=plan.coding,
        summary=summary,
        warnings=tuple(notes),
        audit=plan.audit,
        audit_delta=plan.audit_delta,
    )


def _estimate_type2(summary: ScoreSummary, threshold: float, plan: Plan, rule: str) -> tuple[float, ...]:
    if not summary.n1:
        return 0.5, 0.0, 1.0  # an audit that met no item of the other class
    risk = 0.025
    above0, above1 = summary.counts_at(threshold)
    audit: AuditCounts | None = plan.audit
    weight = (
        0.0 if rule == "audited" else audit.type2_weight(risk) if audit else type2_weight(plan.m0, plan.m1)
    )
    own, opposite = share(summary.n1 - above1, summary.n1, risk), share(summary.n0 - above0, summary.n0, risk)
    return tuple(map(float, unmix(own, opposite, weight)))
