"""Audits: which labels to re-check, and what the answers say about the noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.binomial import Ints, at_least, at_most, lower_bound, upper_bound
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import Estimate, share
from np_lightning.stats.labels import Label, as_labels, check_classes, distinct, is_among, protected_labels
from np_lightning.stats.noise import type1_weight, type2_weight
from np_lightning.stats.seeds import generator
from np_lightning.stats.settings import check_rule, min_sample_size

# The correction M = (1 - m0) / (m0 - m1) is far more sensitive to m0, so m0 gets most of the budget.
_BUDGET_FOR_OTHERS = 0.15
_RISK_FOR_M1 = 0.1
# Noise and power assumed when delta is shared out. The split may not look at the audit's answers.
_PLANNED_M0, _PLANNED_POWER = 0.9, 0.9


def choose_audit(
    labels: Any, budget: int, rule: str = "audited", seed: int = 0, *, protected: Any = 0
) -> list[int]:
    """The positions of the held-out items whose labels should be re-checked.

    Re-check every one, without looking at the model's scores, and pass the answers to `calibrate` or the
    callback as `audit={position: true label}`, with the same `rule` and `protected`.

    For `"audited"` the choice is uniform, which the other rules can use too. That rule also needs both
    labels to have been held out at the same rate, which the paper's split does not do. For `"umbrella"`
    and `"exact"`, 85% of the budget goes to items labelled protected, as far as the rule can use them.

    >>> labels = [0] * 100 + [1] * 400
    >>> sum(labels[position] == 0 for position in choose_audit(labels, 40, rule="exact"))
    34
    """
    check_rule(rule)
    if rule == "original":
        raise CalibrationError("rule='original' has no use for an audit. Use rule='exact' or 'audited'.")
    labels, protected = as_labels(labels), protected_labels(protected)
    check_classes(distinct(labels), protected)
    if not isinstance(budget, Integral) or not 1 <= budget <= len(labels):
        raise CalibrationError(
            f"budget must be a whole number from 1 to {len(labels)} (all items), not {budget!r}."
        )
    rng = generator(seed, "audit")
    if rule == "audited":
        return sorted(rng.choice(len(labels), budget, replace=False).tolist())
    is_protected = is_among(labels, protected)
    own, others = np.flatnonzero(is_protected), np.flatnonzero(~is_protected)
    useful = len(own) // 2 if rule == "exact" else len(own)  # the exact rule needs the other half unseen
    from_others = min(len(others), max(round(_BUDGET_FOR_OTHERS * budget), budget - useful))
    picks = (
        rng.choice(own, budget - from_others, replace=False),
        rng.choice(others, from_others, replace=False),
    )
    return sorted(np.concatenate(picks).tolist())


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
    """The re-checked items: their positions, and whether each is labelled protected and truly protected."""

    positions: Ints
    labelled: NDArray[np.bool_]
    truly: NDArray[np.bool_]
    unanswered: list[int]

    def counts(self) -> AuditCounts:
        groups = self.labelled, self.labelled & self.truly, ~self.labelled, ~self.labelled & self.truly
        return AuditCounts(*(int(group.sum()) for group in groups))

    def at_most_half(self, n0: int, n1: int, seed: int) -> "Audit":
        """A random part of the audit that leaves at least half of each label's items outside it."""
        rng = generator(seed, "bounds")
        groups = (self.labelled, n0), (~self.labelled, n1)
        kept = np.concatenate([rng.permutation(np.flatnonzero(group))[: n // 2] for group, n in groups])
        return Audit(self.positions[kept], self.labelled[kept], self.truly[kept], self.unanswered)


def read_audit(audit: Mapping[int, Any], labels: NDArray, protected: tuple[Label, ...]) -> Audit:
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
    answered = {position: value for position, value in given.items() if value is not None and value == value}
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
    return Audit(positions, is_among(labels[positions], protected), is_among(answers, protected), unanswered)


def require_uniform(audit: Audit, is_protected: NDArray[np.bool_], seed: int) -> None:
    """Refuse an audit that `choose_audit` drew by label, or whose mix no uniform draw would give."""
    counts, n0 = audit.counts(), int(is_protected.sum())
    n1, asked = len(is_protected) - n0, sorted([*audit.positions.tolist(), *audit.unanswered])
    by_label = (
        choose_audit(~is_protected, len(asked), r, s) for r in ("umbrella", "exact") for s in {0, seed}
    )
    checked, expected = counts.checked0 + counts.checked1, n0 / (n0 + n1)
    chance = min(at_most(counts.checked0, checked, expected), at_least(counts.checked0, checked, expected))
    if chance < 1e-5 or (len(asked) < n0 + n1 - 10 and asked in by_label):
        raise CalibrationError(
            "rule='audited' needs a uniform audit, but this one was chosen by label: "
            f"{counts.checked0 / checked:.0%} of the audited items are labelled protected, against "
            f"{expected:.0%} of all. Pick them with choose_audit(..., rule='audited'), or use this audit "
            "with rule='exact'."
        )


def audit_risk(checked0: int, n0: int, alpha: float, delta: float, rule: str) -> float:
    """The part of delta for the noise bounds that gives the least total margin at these sizes."""
    usable = n0 // 2 if rule == "umbrella" else n0
    noisy_error = _PLANNED_M0 * alpha + (1 - _PLANNED_M0) * _PLANNED_POWER
    rule_spread = (noisy_error * (1 - noisy_error) / max(usable, 1)) ** 0.5
    audit_spread = abs(_PLANNED_POWER - alpha) * (_PLANNED_M0 * (1 - _PLANNED_M0) / max(checked0, 1)) ** 0.5
    risks = delta * np.arange(1, 20) / 20
    margin = -audit_spread * special.ndtri(risks) - rule_spread * special.ndtri(delta - risks)
    affordable = (
        risk for risk in risks[np.argsort(margin)] if n0 >= min_sample_size(alpha, delta - risk, rule)
    )
    return float(next(affordable, risks[0]))
