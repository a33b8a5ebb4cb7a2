"""The seeded inputs behind the fixtures of commit 9472675. Changing them voids the fixtures.

Those of the release before are used where they are large enough. An audit is aimed only where the protected
class is rare, and each subgroup or head needs protected items of its own.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

import np_lightning as npl
from tests.released.ebc373b import inputs as earlier
from tests.released.ebc373b.inputs import GROUPS, RATES, SITES, TARGET

_WRONG_LABELS = 0.03
_SLIPS_EVERY = 37
_CANNOT_TELL_EVERY = 53

_random = np.random.RandomState(3)  # frozen across NumPy releases


@dataclass(frozen=True)
class Items:
    """Held-out items. With heads each array has a column per head; a pool has no `labels`."""

    scores: NDArray
    labels: NDArray | None
    true: NDArray

    def without_labels(self) -> "Items":
        return Items(self.scores, None, self.true)

    def with_unknown_labels(self) -> "Items":
        """Set every eleventh label to -1. With heads, that falls on other items for each head."""
        is_unknown = np.arange(self.true.size).reshape(self.true.shape) % 11 == 0
        return Items(self.scores, np.where(is_unknown, -1, self.labels), self.true)

    def calibrate(self, **options: Any) -> Any:
        """Call `calibrate`, or `calibrate_multilabel` if there are heads."""
        if self.scores.ndim == 2:
            return npl.calibrate_multilabel(self.scores, self.labels, **options)
        return npl.calibrate(self.scores, self.labels, **options)

    def hasty_answers(self, positions: list[int]) -> list[Any]:
        """Answer as a re-checker who slips on a few items, and cannot tell a few others."""
        answers = []
        for position in positions:
            truth = self.true[position]
            if position % _CANNOT_TELL_EVERY == 0:
                answers.append(np.full_like(truth, None, dtype=object).tolist())
            elif position % _SLIPS_EVERY == 0:
                answers.append(np.where(truth == 0, 1, 0).tolist())
            else:
                answers.append(truth.tolist())
        return answers


def _draw_items(shape: int | tuple[int, int], share_of_ones: float) -> Items:
    true = (_random.random_sample(shape) < share_of_ones).astype(int)
    scores = _random.normal(2.5 * true).round(5)
    labels = np.where(_random.random_sample(shape) < _WRONG_LABELS, 1 - true, true)
    return Items(scores, labels, true)


def _draw_grades(n_items: int) -> Items:
    """Draw twelve classes. Grades 0 and 1 score low, and are the ones to protect."""
    true = _random.choice(12, n_items, p=[0.2, 0.2, *[0.06] * 10])
    scores = _random.normal(2.5 * (true > 1)).round(5)
    is_wrong = _random.random_sample(n_items) < _WRONG_LABELS
    return Items(scores, np.where(is_wrong, _random.randint(12, size=n_items), true), true)


EVEN = Items(earlier.SCORES, earlier.LABELS, earlier.TRUE)
UNSURE = Items(earlier.SCORES, earlier.UNSURE, earlier.TRUE)
POOL = EVEN.without_labels()
THREE_HEADS = Items(earlier.HEAD_SCORES, earlier.HEAD_LABELS, earlier.HEAD_TRUE)
RARE = Items(earlier.RARE_SCORES, earlier.RARE_LABELS, earlier.RARE_TRUE)
RARE_ONES = Items(-earlier.RARE_SCORES, 1 - earlier.RARE_LABELS, 1 - earlier.RARE_TRUE)
MANY = _draw_items(24_000, 0.8)
TWO_HEADS = _draw_items((5000, 2), 0.15)
SIX_HEADS = _draw_items((5000, 6), 0.2)
GRADES = _draw_grades(1200)

# For the sets of 5,000 items.
REGIONS = np.where(np.arange(5000) % 3, "east", "west")
PATIENTS = _random.randint(2500, size=5000)
# For `MANY`. The last clinic is twice as large as the first.
CLINICS = _random.choice(12, 24_000, p=np.arange(11, 23) / 198)

TWO_NAMES = ["mass", "nodule"]
SIX_NAMES = [*TWO_NAMES, "scar", "fluid", "fracture", "device"]
LOOSE_TARGET = {"alpha": 0.2, "delta": 0.1}


@dataclass(frozen=True)
class PlanCase:
    """A call of `plan_audit`.

    Attributes:
        settings: The arguments that the plan remembers for `calibrate`.
        about_items: Those that `calibrate` must be given again, such as `groups`.
    """

    items: Items
    budget: int
    settings: dict[str, Any] = field(default_factory=dict)
    about_items: dict[str, Any] = field(default_factory=dict)

    def plan(self) -> npl.AuditPlan:
        options = TARGET | {"seed": 3} | self.settings | self.about_items
        return npl.plan_audit(self.items.scores, self.items.labels, self.budget, **options)

    def answer(self, plan: Any) -> Any:
        """Give the true label of each item that a plan, or a second look, asks for."""
        return plan.answer(self.items.true[plan.positions])

    def answer_hastily(self, plan: npl.AuditPlan) -> Any:
        return plan.answer(self.items.hasty_answers(plan.positions))

    def calibrate(self, audit: Any, **stated: Any) -> Any:
        return self.items.calibrate(audit=audit, **self.about_items, **stated)


_TWO = {"head_names": TWO_NAMES}
_SIX = {"head_names": SIX_NAMES}
_BY_REGION = {"subgroups": REGIONS}

PLANS = {
    "aimed": PlanCase(RARE, 600),
    "aimed, small": PlanCase(RARE, 260, LOOSE_TARGET),
    "aimed, protecting 1": PlanCase(RARE_ONES, 600, {"protected": 1}),
    "aimed, lower scores for 1": PlanCase(
        Items(-RARE.scores, RARE.labels, RARE.true), 600, {"protected": 0, "higher": 0}
    ),
    "aimed, rates": PlanCase(RARE, 900, about_items={"sampling_rates": RATES}),
    "aimed, ignore": PlanCase(RARE.with_unknown_labels(), 600, {"ignore": -1}),
    "aimed, epsilon": PlanCase(RARE, 900, {"epsilon": 0.02}),
    "uniform": PlanCase(EVEN, 900),
    "uniform, epsilon": PlanCase(EVEN, 900, {"epsilon": 0.02}),
    "several protected": PlanCase(GRADES, 400, {"protected": [0, 1]}),
    "groups": PlanCase(EVEN, 500, about_items={"groups": GROUPS}),
    "groups, rates": PlanCase(EVEN, 700, about_items={"groups": GROUPS, "sampling_rates": RATES}),
    "2 subgroups": PlanCase(RARE, 500, LOOSE_TARGET, _BY_REGION),
    "2 subgroups, ample": PlanCase(EVEN, 1000, about_items={"subgroups": SITES}),
    "2 subgroups, groups": PlanCase(RARE, 2000, LOOSE_TARGET, _BY_REGION | {"groups": PATIENTS}),
    "2 subgroups, rates": PlanCase(RARE, 2000, LOOSE_TARGET, _BY_REGION | {"sampling_rates": RATES}),
    "2 subgroups, ignore, epsilon": PlanCase(
        RARE.with_unknown_labels(), 500, LOOSE_TARGET | {"ignore": -1, "epsilon": 0.02}, _BY_REGION
    ),
    "12 subgroups": PlanCase(MANY, 5000, LOOSE_TARGET, {"subgroups": CLINICS}),
    "2 heads": PlanCase(TWO_HEADS, 350, _TWO | LOOSE_TARGET),
    "2 heads, uniform": PlanCase(TWO_HEADS, 300, _TWO | LOOSE_TARGET),
    "2 heads, own levels": PlanCase(
        TWO_HEADS, 500, _TWO | {"alpha": [0.1, 0.2], "epsilon": [0.0, 0.02], "joint": False}
    ),
    "2 heads, ignore": PlanCase(TWO_HEADS.with_unknown_labels(), 800, _TWO | LOOSE_TARGET | {"ignore": -1}),
    "2 heads, groups": PlanCase(TWO_HEADS, 1200, _TWO | LOOSE_TARGET, {"groups": PATIENTS}),
    "2 heads, subgroups": PlanCase(TWO_HEADS, 600, _TWO | LOOSE_TARGET, _BY_REGION),
    "6 heads": PlanCase(SIX_HEADS, 900, _SIX | LOOSE_TARGET),
    "6 heads, one left out": PlanCase(SIX_HEADS, 900, _SIX | LOOSE_TARGET | {"leave_out": ["scar"]}),
    "no labels": PlanCase(POOL, 250),
    "no labels, protecting 1": PlanCase(POOL, 250, {"protected": 1}),
    "no labels, epsilon": PlanCase(POOL, 300, {"epsilon": 0.02}),
    "no labels, subgroups": PlanCase(POOL, 300, about_items={"subgroups": SITES}),
    "no labels, groups": PlanCase(POOL, 300, about_items={"groups": GROUPS}),
    "no labels, heads": PlanCase(THREE_HEADS.without_labels(), 300, {"head_names": earlier.HEADS}),
}
