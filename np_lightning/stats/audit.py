"""The answers of an audit, and what they say about the noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Ints, lower_bound, upper_bound
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import Estimate, share
from np_lightning.stats.labels import Label, as_labels, distinct, is_among, is_missing
from np_lightning.stats.noise import type1_weight, type2_weight
from np_lightning.stats.seeds import generator
from np_lightning.stats.weighting.design import AuditDesign, PlannedAudit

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
                "np_lightning.choose_audit."
            )
        risk1 = _RISK_FOR_M1 * risk if self.checked1 else 0.0
        m0 = float(upper_bound(self.true0, self.checked0, risk - risk1))
        m1 = float(lower_bound(self.true1, self.checked1, risk1)) if self.checked1 else 0.0
        found0, found1 = self.levels()
        if m0 <= m1 or found0 <= found1:
            raise CalibrationError(
                f"In the audit, {self.true0} of {self.checked0} items labelled protected truly are, against "
                f"{self.true1} of {self.checked1} others, so the labels show no information. Check that the "
                "audit holds true labels by position, re-check more items, or use rule='audited'."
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


@dataclass(frozen=True)
class Audit:
    """The re-checked items: their positions, and whether each is labelled protected and truly protected.

    A planned audit has a `design`, which was read off the items at `pilot`.
    """

    positions: Ints
    labelled: NDArray[np.bool_]
    truly: NDArray[np.bool_]
    unanswered: list[int]
    design: AuditDesign | None = None
    pilot: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def among(self, chosen: NDArray[np.bool_]) -> "Audit":
        """The audit of some of the items, by their positions among those."""
        new, stays = np.cumsum(chosen) - 1, chosen[self.positions]
        unanswered = [int(new[position]) for position in self.unanswered if chosen[position]]
        found = new[self.positions[stays]], self.labelled[stays], self.truly[stays], unanswered
        return Audit(*found, self.design, new[self.pilot[chosen[self.pilot]]])

    def counts(self) -> AuditCounts:
        groups = self.labelled, self.labelled & self.truly, ~self.labelled, ~self.labelled & self.truly
        return AuditCounts(*(int(group.sum()) for group in groups))

    def at_most_half(self, n0: int, n1: int, seed: int) -> "Audit":
        """A random part of the audit that leaves at least half of each label's items outside it."""
        rng = generator(seed, "bounds")
        groups = (self.labelled, n0), (~self.labelled, n1)
        kept = np.concatenate([rng.permutation(np.flatnonzero(group))[: n // 2] for group, n in groups])
        return Audit(self.positions[kept], self.labelled[kept], self.truly[kept], self.unanswered)


def read_audit(
    audit: Mapping[int, Any], labels: NDArray, protected: tuple[Label, ...], ignore: tuple[Label, ...]
) -> Audit:
    for position in audit:
        if not isinstance(position, Integral) or not 0 <= position < len(labels):
            raise CalibrationError(
                f"The audit names position {position!r}, but positions are whole numbers from 0 to "
                f"{len(labels) - 1}, in the order of the held-out data."
            )
    given = {
        int(position): value.item() if hasattr(value, "item") else value
        for position, value in sorted(audit.items())
    }
    answered = {position: value for position, value in given.items() if not _is_blank(value, ignore)}
    if not answered:
        raise CalibrationError("The audit has no answers. Give each position's true label.")
    positions = np.array(list(answered), dtype=np.int64)
    answers = as_labels(np.array(list(answered.values()), dtype=object))
    classes = distinct(labels)
    strays = [answer for answer in distinct(answers) if answer not in classes]
    if strays:
        raise CalibrationError(
            f"The audit has the labels {strays[:5]}, which no held-out item has. Use the same labels as the "
            f"data: {classes[:12]}."
        )
    unanswered = [position for position in given if position not in answered]
    design = audit.design if isinstance(audit, PlannedAudit) else None
    found = is_among(labels[positions], protected), is_among(answers, protected)
    return Audit(positions, *found, unanswered, design)


def _is_blank(answer: Any, ignore: tuple[Label, ...]) -> bool:
    return is_missing(answer) or answer in ignore
