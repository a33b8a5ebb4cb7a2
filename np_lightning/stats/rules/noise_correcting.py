"""What the rules share that take credit for class-conditional noise, at given or audited levels."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.noise import type1_weight
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.record import Record
from np_lightning.stats.rules.interface import NoiseLevels, Rule

# The correction M = (1 - m0) / (m0 - m1) is far more sensitive to m0, so m0 gets most of the budget.
_BUDGET_FOR_OTHERS = 0.15
# Noise and power assumed when delta is shared out. The split may not look at the audit's answers.
_PLANNED_M0, _PLANNED_POWER = 0.9, 0.9


class NoiseCorrectingRule(Rule):
    corrects_noise = True

    def useful_checks(self, n0: int) -> int:
        """How many of the items labelled protected are worth re-checking."""
        return n0

    def choose_audit(self, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
        own, others = np.flatnonzero(is_protected), np.flatnonzero(~is_protected)
        spare = budget - self.useful_checks(len(own))
        from_others = min(len(others), max(round(_BUDGET_FOR_OTHERS * budget), spare))
        picks = (
            rng.choice(own, budget - from_others, replace=False),
            rng.choice(others, from_others, replace=False),
        )
        return np.concatenate(picks)

    def protected_total(self, record: Record) -> float:
        return record.m0 * record.n0 + record.m1 * record.n1

    def assumed_type1(self, record: Record) -> float:
        summary, at = record.summary, record.threshold_position()
        p0, p1 = summary.above0[at] / summary.n0, summary.above1[at] / summary.n1
        return max(0.0, p0 + type1_weight(record.m0, record.m1) * (p0 - p1))

    def audit_bounds(self, counts: AuditCounts, n0: int, usable: int, target: Target) -> NoiseLevels:
        """Bounds at the part of delta that gives the least total margin, with `usable` of `n0` items."""
        alpha, delta = target.alpha, target.delta
        noisy_error = _PLANNED_M0 * alpha + (1 - _PLANNED_M0) * _PLANNED_POWER
        rule_spread = (noisy_error * (1 - noisy_error) / max(usable, 1)) ** 0.5
        level_spread = (_PLANNED_M0 * (1 - _PLANNED_M0) / max(counts.checked0, 1)) ** 0.5
        audit_spread = abs(_PLANNED_POWER - alpha) * level_spread
        risks = delta * np.arange(1, 20) / 20
        margin = -audit_spread * special.ndtri(risks) - rule_spread * special.ndtri(delta - risks)
        affordable = (r for r in risks[np.argsort(margin)] if n0 >= self.min_items(alpha, delta - r))
        risk = float(next(affordable, risks[0]))
        return NoiseLevels(*counts.level_bounds(risk), audit_delta=risk)
