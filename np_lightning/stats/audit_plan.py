"""Plan an audit for the weighted rule."""

import hashlib
import json
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.binomial import Floats, Ints
from np_lightning.stats.calibrate import oriented_scores
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import to_numpy
from np_lightning.stats.pandas_index import require_aligned
from np_lightning.stats.sampling_rates import SplitRates
from np_lightning.stats.seeds import generator
from np_lightning.stats.settings import DEFAULT_PROTECTED, Settings, settings_among
from np_lightning.stats.stored_form import FORMAT_VERSION, from_plain, to_plain
from np_lightning.stats.validation import read_values
from np_lightning.stats.weighting import allocation
from np_lightning.stats.weighting.design import (
    AIMED,
    PLANNED_RULE,
    UNIFORM,
    WHOLE_GROUPS,
    AuditDesign,
    DataMarks,
    PlannedAudit,
    pilot_units,
)

_PILOT_SHARE, _LARGEST_PILOT = 0.1, 20_000
_FEWEST_ITEMS_TO_AIM, _FEWEST_PROTECTED_IN_PILOT = 300, 8
_AIMING_MUST_GAIN = 0.9  # of the uniform audit's margin, since the pilot judges its own design too kindly


@dataclass(frozen=True)
class AuditPlan:
    """Which held-out items to re-check, and with what chance each was chosen.

    `print` it before anyone starts.

    Attributes:
        positions: Of the items to re-check, in the order of the held-out data.
        margin: About how far under alpha the threshold's type I error will have to aim.
    """

    positions: list[int]
    margin: float
    alpha: float
    delta: float
    design: AuditDesign

    def answer(self, true_labels: Any) -> PlannedAudit:
        """The `audit` for `calibrate`, from one true label per position; None where nobody can tell."""
        if isinstance(true_labels, Mapping) or hasattr(true_labels, "iloc"):
            if sorted(dict(true_labels)) == self.positions:
                return PlannedAudit(self.design, {p: true_labels[p] for p in self.positions})
            if isinstance(true_labels, Mapping) or list(true_labels.index) != list(range(len(true_labels))):
                raise CalibrationError(
                    "The answers are keyed by other positions than the plan's. Give a list in the order of "
                    "plan.positions, or a mapping from exactly those."
                )
        answers = (
            list(true_labels) if isinstance(true_labels, list | tuple) else to_numpy(true_labels).tolist()
        )
        if len(answers) != len(self.positions):
            raise CalibrationError(
                f"The plan asks for {len(self.positions)} true labels, one per position, but got "
                f"{len(answers)}."
            )
        return PlannedAudit(self.design, dict(zip(self.positions, answers, strict=True)))

    def to_dict(self) -> dict[str, Any]:
        return to_plain(self) | {"format_version": 2, "seal": _seal(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "AuditPlan":
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise CalibrationError("The audit plan is in a newer format. Upgrade np-lightning.")
            plan: AuditPlan = from_plain(cls, stored)
        except CalibrationError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CalibrationError(f"This is not an audit plan, or it was edited ({error}).") from None
        if stored.get("seal") != _seal(plan):
            raise CalibrationError("The audit plan was edited. Use it as plan_audit made it.")
        return plan

    def save(self, path: PathLike) -> None:
        write_text(path, json.dumps(self.to_dict()) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "AuditPlan":
        return cls.from_dict(read_json(path, "an audit plan"))

    def __str__(self) -> str:
        how = {
            AIMED: "aimed by score and label",
            UNIFORM: "drawn uniformly, which is likely to do best here",
            WHOLE_GROUPS: "all those of some groups drawn by lot",
        }[self.design.kind]
        return textwrap.fill(
            f"Re-check {len(self.positions):,} of {self.design.data.n_items:,} labels, {how}. They should "
            f"buy a margin of about {self.margin:.2g}: the threshold would miss about "
            f"{self.alpha - self.margin:.1%} of the protected items, to promise at most "
            f"{100 * self.alpha:.8g}% at delta={self.delta:g}.",
            100,
        )


def _seal(plan: AuditPlan) -> str:
    """A plan with other positions or chances would look fine and void the promise."""
    return hashlib.sha256(
        json.dumps([plan.positions, to_plain(plan.design)], sort_keys=True).encode()
    ).hexdigest()[:16]


def plan_audit(
    scores: Any,
    labels: Any,
    budget: int,
    *,
    alpha: float,
    delta: float,
    protected: Any = DEFAULT_PROTECTED,
    seed: int = 0,
    higher: Any = None,
    ignore: Any = None,
    groups: Any = None,
    sampling_rates: Mapping[Any, float] | None = None,
) -> AuditPlan:
    """Choose about `budget` held-out labels to re-check, for `rule="weighted"`.

    The promise then holds whatever the noise. Each item is drawn by its own coin, so the number of checks
    varies around the budget. Make one plan and keep it: drawing until the number pleases is not covered by
    the proof. With `groups`, whole groups are re-checked. The other arguments are those of `calibrate`.

    >>> from np_lightning import calibrate, corrupt_labels
    >>> true = np.random.default_rng(0).random(6000) > 0.2
    >>> scores, labels = np.random.default_rng(1).normal(3 * true), corrupt_labels(true, 0.9, 0.02)
    >>> plan = plan_audit(scores, labels, 500, alpha=0.1, delta=0.1)
    >>> audit = plan.answer(true[plan.positions])
    >>> calibration = calibrate(scores, labels, alpha=0.1, delta=0.1, rule="weighted", audit=audit)
    >>> calibration.errors(scores, true)["type1"] < 0.1
    True
    """
    require_aligned(scores, labels, groups)
    settings = read_values(**settings_among(locals()), rule=PLANNED_RULE)
    scores, held_out = oriented_scores(scores, labels, settings)
    n = len(scores)
    if not isinstance(budget, Integral) or not 1 <= budget <= n:
        raise CalibrationError(f"budget must be a whole number from 1 to {n} (all items), not {budget!r}.")
    planner = _Planner(scores, held_out, settings)
    design, margin = planner.design(int(budget))
    if not math.isfinite(margin):
        raise _too_small(int(budget), n, lambda larger: math.isfinite(planner.design(larger)[1]), settings)
    positions = planner.draw(design, int(budget))
    if held_out.positions is not None:
        positions = held_out.positions[positions]
    return AuditPlan(positions.tolist(), margin, settings.alpha, settings.delta, design)


def _too_small(budget: int, n: int, works: Callable[[int], bool], settings: Settings) -> CalibrationError:
    target = f"alpha={settings.alpha:g} at delta={settings.delta:g}"
    if not works(n):
        return CalibrationError(
            f"Even re-checking all {n:,} items could not certify {target}: too few of them, or of their "
            "groups, are protected. Add held-out items, or raise alpha or delta."
        )
    low, high = budget, n
    while high - low > max(1, low // 50):
        middle = math.isqrt(low * high) + 1 if high > 2 * low else (low + high) // 2
        low, high = (low, middle) if works(middle) else (middle, high)
    return CalibrationError(
        f"A budget of {budget:,} checks is unlikely to certify {target}: protected items could hide among "
        f"the unchecked ones. It takes about {high:,}, and {min(n, 3 * high):,} would leave a useful "
        "margin. Or raise alpha or delta."
    )


class _Planner:
    """Chances and guesses are read off the pilot alone. The other labels serve only to predict the margin."""

    def __init__(self, scores: Floats, labels: HeldOutLabels, settings: Settings) -> None:
        self.scores, self.labels, self.settings = scores, labels, settings
        self.unit = np.arange(len(scores)) if labels.group is None else labels.group
        self.marks = DataMarks.of(scores, labels.is_protected, labels.group, labels.positions)

    def design(self, budget: int) -> tuple[AuditDesign, float]:
        labels, alpha, delta = self.labels, self.settings.alpha, self.settings.delta
        n, n_units, scale = len(self.scores), int(self.unit.max()) + 1, labels.item_scales()
        rates = tuple(labels.sampling_rates.items()) if labels.sampling_rates else ()
        design = AuditDesign(
            UNIFORM, self.marks, labels.coding.mirrored, self.settings.seed, sampling_rates=rates
        )
        design = replace(design, fixed_counts=isinstance(labels.sampling_rates, SplitRates))
        if labels.group is not None:
            # The budget counts items, so the chance needs the size of a group.
            design = replace(
                design, kind=WHOLE_GROUPS, pilot_draws=0 if budget == n else math.ceil(n_units / 20)
            )
            pilot = self._pilot(design)
            units_left = n_units - len(np.unique(self.unit[pilot]))
            chance = (
                min(1.0, budget * (n_units - units_left) / (max(units_left, 1) * pilot.sum()))
                if pilot.any()
                else 1.0
            )
            protected = len(np.unique(self.unit[labels.is_protected & ~pilot]))
            margin = allocation.group_margin(protected, chance, alpha, delta) if protected else math.inf
            return replace(design, chances=((float(chance),),) * 2), margin

        def uniform_margin(among: Any) -> float:
            truly = allocation.likely_protected(self.scores[among], labels.is_protected[among], scale[among])
            return allocation.uniform_margin(
                truly, scale[among], labels.largest_scale().max(), budget, alpha, delta
            )

        if n < _FEWEST_ITEMS_TO_AIM or budget > 0.7 * n:
            return design, uniform_margin(slice(None))
        design = replace(design, pilot_draws=min(round(_PILOT_SHARE * n), _LARGEST_PILOT))
        pilot, aimed = self._pilot(design), None
        if _FEWEST_PROTECTED_IN_PILOT <= labels.is_protected[pilot].sum() < pilot.sum():
            known = self.scores[pilot], labels.is_protected[pilot], scale[pilot], labels.largest_scale()
            aimed = allocation.aim(*known, n - int(pilot.sum()), budget, alpha, delta)
        if aimed is None or aimed.margin > _AIMING_MUST_GAIN * uniform_margin(pilot):
            return design, uniform_margin(slice(None))
        chances, guesses = (tuple(map(tuple, table.tolist())) for table in (aimed.chances, aimed.guesses))
        design = replace(
            design, kind=AIMED, edges=tuple(aimed.edges.tolist()), chances=chances, guesses=guesses
        )
        return design, min(aimed.margin, alpha)

    def _pilot(self, design: AuditDesign) -> np.ndarray:
        return np.isin(self.unit, pilot_units(int(self.unit.max()) + 1, design.pilot_draws, design.seed))

    def draw(self, design: AuditDesign, budget: int) -> Ints:
        rng, counted = generator(design.seed, "planned audit"), ~self._pilot(design)
        if design.kind == UNIFORM:
            return np.sort(rng.choice(np.flatnonzero(counted), budget, replace=False))
        side = (~self.labels.is_protected).astype(np.int64)
        chance = np.array(design.chances)[side, np.searchsorted(design.edges, self.scores)]
        return np.flatnonzero(counted & (rng.random(int(self.unit.max()) + 1)[self.unit] < chance))
