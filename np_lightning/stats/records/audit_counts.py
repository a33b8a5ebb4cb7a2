"""What the answers of an audit say about the noise."""

from dataclasses import dataclass

import numpy as np

from np_lightning.stats.maths.binomial import lower_bound, upper_bound
from np_lightning.stats.maths.estimates import Estimate, share
from np_lightning.stats.maths.noise import type1_weight, type2_weight
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function

# The correction M = (1 - m0) / (m0 - m1) is far more sensitive to m0, so m0 gets most of the risk.
_RISK_FOR_M1 = 0.1


@dataclass(frozen=True)
class AuditCounts:
    """Of `checked0` items labelled protected, `true0` truly are; of `checked1` others, `true1` are."""

    checked0: int
    true0: int
    checked1: int
    true1: int

    def level_bounds(self, risk: float) -> tuple[float, float]:
        """An upper bound on m0 and a lower one on m1; together they fail with probability at most `risk`."""
        if self.checked0 == 0:
            raise CalibrationError(
                "The audit has no item labelled protected, so it says nothing about m0. Pick the items with "
                f"{function('choose_audit')}.",
                code="audit-uninformative",
            )
        risk1 = _RISK_FOR_M1 * risk if self.checked1 else 0.0
        m0 = float(upper_bound(self.true0, self.checked0, risk - risk1))
        m1 = float(lower_bound(self.true1, self.checked1, risk1)) if self.checked1 else 0.0
        found0, found1 = self.levels()
        if m0 <= m1 or found0 <= found1:
            raise CalibrationError(
                f"In the audit, {self.true0} of {self.checked0} items labelled protected truly are, against "
                f"{self.true1} of {self.checked1} others, so the labels show no information. Check that the "
                f"audit holds true labels by position, re-check more items, or use {arg('rule', 'audited')}.",
                code="audit-uninformative",
            )
        return m0, m1

    def levels(self) -> tuple[float, float]:
        """Point estimates of m0 and m1, for reporting; no promise may rest on them."""
        return self.true0 / max(self.checked0, 1), self.true1 / max(self.checked1, 1)

    def type1_weight(self, risk: float) -> Estimate:
        m0, m1 = self.levels()
        _, low, high = share(self.true0, self.checked0, risk)
        weights = (type1_weight(max(float(level), m1 + 1e-6), m1) for level in (m0, high, low))
        return Estimate(*map(np.array, weights))

    def type2_weight(self, risk: float) -> Estimate:
        m0, m1 = self.levels()
        low, high = share(self.true1, self.checked1, risk)[1:] if self.checked1 else (0.0, 1.0)
        # As m1 nears m0 the weight has no bound; a huge one widens the interval to its limit.
        weights = (type2_weight(m0, min(float(level), m0 * (1 - 1e-6))) for level in (m1, low, high))
        return Estimate(*map(np.array, weights))
