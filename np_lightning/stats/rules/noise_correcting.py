"""What the rules share that take credit for class-conditional noise, at claimed or audited levels."""

import numpy as np
from scipy import special

from np_lightning.stats.problem.draws import Draw, draw_by_label
from np_lightning.stats.promise.choice import NoiseLevels
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.rules.interface import Rule

# The noise and the power that are assumed when delta is shared out, since that may not look at the answers.
_PLANNED_M0 = 0.9
_PLANNED_POWER = 0.9
_SHARES_OF_DELTA = 20  # the audit gets a whole number of them


class NoiseCorrectingRule(Rule):
    corrects_noise = True

    def audit_draw(self) -> Draw:
        return draw_by_label

    def audit_bounds(self, counts: AuditCounts, n0: int, n_usable: int, goal: Goal) -> NoiseLevels:
        """Bound m0 and m1 by an audit, with the part of delta that leaves the least margin in all.

        The rule has `n0` items labelled protected, and takes its threshold from `n_usable` of them.
        """
        noisy_error = _PLANNED_M0 * goal.level + (1 - _PLANNED_M0) * _PLANNED_POWER
        rule_spread = (noisy_error * (1 - noisy_error) / max(n_usable, 1)) ** 0.5
        m0_spread = (_PLANNED_M0 * (1 - _PLANNED_M0) / max(counts.checked0, 1)) ** 0.5
        audit_spread = abs(_PLANNED_POWER - goal.level) * m0_spread

        for_audit = goal.delta * np.arange(1, _SHARES_OF_DELTA) / _SHARES_OF_DELTA
        for_rule = goal.delta - for_audit
        margins = -audit_spread * special.ndtri(for_audit) - rule_spread * special.ndtri(for_rule)
        affordable = (
            option for option in np.argsort(margins) if n0 >= self.min_items(goal.level, for_rule[option])
        )
        audit_delta = float(for_audit[next(affordable, 0)])
        return NoiseLevels(*counts.level_bounds(audit_delta), audit_delta=audit_delta)
