"""Estimate and bound the noise levels from the answers of an audit.

The *levels* are `m0`, the share of truly protected items among those labelled protected, and `m1`, their
share among the others. A *weight* is the factor, made of those two, that corrects an error rate for noise.
"""

from dataclasses import dataclass

import numpy as np

from np_lightning.stats.maths.binomial import Floats, lower_bound, upper_bound
from np_lightning.stats.maths.estimates import Estimate, share
from np_lightning.stats.maths.noise import type1_weight, type2_weight
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function

# The correction M = (1 - m0) / (m0 - m1) is far more sensitive to m0, so m0 gets most of the risk.
_RISK_FOR_M1 = 0.1
# As m1 nears m0 a weight has no bound. Kept this far apart, a huge one widens the interval to its limit.
_LEAST_GAP = 1e-6


@dataclass(frozen=True)
class AuditCounts:
    """Of `checked0` items labelled protected, `true0` truly are; of `checked1` others, `true1` are."""

    checked0: int
    true0: int
    checked1: int
    true1: int

    def level_bounds(self, risk: float) -> tuple[float, float]:
        """Bound m0 from above and m1 from below. Together they fail with probability at most `risk`."""
        if self.checked0 == 0:
            raise CalibrationError(
                "The audit has no item labelled protected, so it says nothing about m0. Pick the items with "
                f"{function('choose_audit')}.",
                code="audit-uninformative",
            )
        if self.checked1:
            risk_for_m1 = _RISK_FOR_M1 * risk
            m1_bound = float(lower_bound(self.true1, self.checked1, risk_for_m1))
        else:
            risk_for_m1 = 0.0
            m1_bound = 0.0
        m0_bound = float(upper_bound(self.true0, self.checked0, risk - risk_for_m1))
        m0_estimate, m1_estimate = self.levels()
        if m0_bound <= m1_bound or m0_estimate <= m1_estimate:
            raise CalibrationError(
                f"In the audit, {self.true0} of {self.checked0} items labelled protected truly are, against "
                f"{self.true1} of {self.checked1} others, so the labels show no information. Check that the "
                f"audit holds true labels by position, re-check more items, or use {arg('rule', 'audited')}.",
                code="audit-uninformative",
            )
        return m0_bound, m1_bound

    def levels(self) -> tuple[float, float]:
        """Estimate m0 and m1, for reporting; no promise may rest on them. One without items is 0."""
        m0 = self.true0 / max(self.checked0, 1)
        m1 = self.true1 / max(self.checked1, 1)
        return m0, m1

    def type1_weight(self, risk: float) -> Estimate:
        """Estimate the type I error's weight, with bounds that follow from those on m0 at this `risk`."""
        m0, m1 = self.levels()
        _, m0_low, m0_high = share(self.true0, self.checked0, risk)

        def weight_at(level: float | Floats) -> Floats:
            m0_above_m1 = max(float(level), m1 + _LEAST_GAP)
            return np.array(type1_weight(m0_above_m1, m1))

        # The weight falls as m0 rises.
        return Estimate(value=weight_at(m0), low=weight_at(m0_high), high=weight_at(m0_low))

    def type2_weight(self, risk: float) -> Estimate:
        """Estimate the type II error's weight, with bounds that follow from those on m1 at this `risk`."""
        m0, m1 = self.levels()

        def weight_at(level: float | Floats) -> Floats:
            m1_below_m0 = min(float(level), m0 * (1 - _LEAST_GAP))
            return np.array(type2_weight(m0, m1_below_m0))

        if not self.checked1:  # m1 may then be anything
            return Estimate(value=weight_at(m1), low=weight_at(0.0), high=weight_at(1.0))
        _, m1_low, m1_high = share(self.true1, self.checked1, risk)
        return Estimate(value=weight_at(m1), low=weight_at(m1_low), high=weight_at(m1_high))
