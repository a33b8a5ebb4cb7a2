"""Plan an audit for the weighted rule."""

import hashlib
import json
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.audits import allocation
from np_lightning.stats.audits.choose import check_budget
from np_lightning.stats.calibrating.direction import settle_direction
from np_lightning.stats.diagnostics.labels import stray_labels
from np_lightning.stats.inputs.arrays import to_numpy
from np_lightning.stats.inputs.rates import require_by_label
from np_lightning.stats.inputs.reader import Problem
from np_lightning.stats.inputs.types import (
    Answers,
    IgnoredLabels,
    Keys,
    LabelLike,
    LabelRates,
    LabelsLike,
    OneOrMoreLabels,
)
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.seeds import generator, is_sorted, seed_for_rows
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.audit_design import (
    AIMED,
    UNIFORM,
    WHOLE_GROUPS,
    AuditDesign,
    DataMarks,
    PlannedAudit,
    pilot_units,
)
from np_lightning.stats.records.stored_form import FORMAT_VERSION, from_plain, to_plain
from np_lightning.stats.settings import DEFAULT_PROTECTED, PLANNED_RULE, Settings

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

    def answer(self, true_labels: LabelsLike | Answers) -> PlannedAudit:
        """The `audit` for `calibrate`, from one true label per position; None where nobody can tell."""
        keyed = dict(true_labels.items()) if hasattr(true_labels, "items") else {}
        if sorted(keyed) == self.positions:
            return PlannedAudit(self.design, {position: keyed[position] for position in self.positions})
        if isinstance(true_labels, Mapping) or list(keyed) != list(range(len(keyed))):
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
    scores: ArrayLike,
    labels: LabelsLike,
    budget: int,
    *,
    alpha: float,
    delta: float,
    protected: OneOrMoreLabels = DEFAULT_PROTECTED,
    seed: int = 0,
    higher: LabelLike | None = None,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    sampling_rates: LabelRates | None = None,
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
    settings = Settings(
        alpha=alpha,
        delta=delta,
        rule=PLANNED_RULE,
        seed=seed,
        protected=protected,
        higher=higher,
        ignore=ignore,
        groups=groups,
        sampling_rates=sampling_rates,
    )
    if labels is None:
        raise CalibrationError("An audit corrects labels, so pass those too.")
    return plan_for(Problem(scores, labels, settings), budget)


def plan_for(problem: Problem, budget: int) -> AuditPlan:
    """For a problem with one label per item, and the rule that takes a plan."""
    require_by_label(problem.settings.sampling_rates, "A planned audit")
    head = problem.held_out(None)
    check_budget(budget, head.sample)
    sample, guessed = settle_direction(head.sample, head.scores, problem.spec)
    planner, target = _Planner(sample.oriented(head.scores), sample, head.target), head.target
    design, margin = planner.design(int(budget))
    if not math.isfinite(margin):
        raise _too_small(
            int(budget), len(sample.labels), lambda larger: math.isfinite(planner.design(larger)[1]), target
        )
    unflagged = np.mean(planner.scores[sample.is_protected] == head.never_flagged(sample))
    if unflagged > target.alpha - margin:
        guessed.append(diagnose("plan-out-of-reach", share=unflagged))
    # The answers will be of no use if the input was misread, so say that now.
    warn([*problem.diagnostics, *head.diagnostics, *guessed, *stray_labels(sample)], stacklevel=3)
    return AuditPlan(
        sample.as_given(planner.draw(design, int(budget))), margin, target.alpha, target.delta, design
    )


def _too_small(budget: int, n: int, works: Callable[[int], bool], target: Target) -> CalibrationError:
    promise = f"{arg('alpha', target.alpha)} at {arg('delta', target.delta)}"
    if not works(n):
        return CalibrationError(
            f"Even re-checking all {n:,} items could not certify {promise}: too few of them, or of their "
            "groups, are protected. Add held-out items, or raise alpha or delta."
        )
    low, high = budget, n
    while high - low > max(1, low // 50):
        middle = math.isqrt(low * high) + 1 if high > 2 * low else (low + high) // 2
        low, high = (low, middle) if works(middle) else (middle, high)
    return CalibrationError(
        f"A budget of {budget:,} checks is unlikely to certify {promise}: protected items could hide among "
        f"the unchecked ones. It takes about {high:,}, and {min(n, 3 * high):,} would leave a useful "
        "margin. Or raise alpha or delta."
    )


class _Planner:
    """Chances and guesses are read off the pilot alone. The other labels serve only to predict the margin."""

    def __init__(self, scores: Floats, sample: Sample, target: Target) -> None:
        self.scores, self.sample, self.target = scores, sample, target
        self.unit = np.arange(len(scores)) if sample.group is None else sample.group
        self.marks = DataMarks.of(scores, sample.is_protected, sample.group, sample.positions)
        is_by_rank = is_sorted(scores, sample.is_protected)
        self.seed = seed_for_rows(target.seed, scores, sample.is_protected) if is_by_rank else target.seed

    def design(self, budget: int) -> tuple[AuditDesign, float]:
        sample, alpha, delta = self.sample, self.target.alpha, self.target.delta
        n, n_units, scale = len(self.scores), int(self.unit.max()) + 1, sample.item_scales()
        rates = tuple((sample.sampling.rates or {}).items())
        design = AuditDesign(UNIFORM, self.marks, sample.coding.mirrored, self.seed, sampling_rates=rates)
        design = replace(design, fixed_counts=sample.sampling.fixed_counts)
        if sample.group is not None:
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
            protected = len(np.unique(self.unit[sample.is_protected & ~pilot]))
            margin = allocation.group_margin(protected, chance, alpha, delta) if protected else math.inf
            return replace(design, chances=((float(chance),),) * 2), margin

        def uniform_margin(among: Any) -> float:
            truly = allocation.likely_protected(self.scores[among], sample.is_protected[among], scale[among])
            return allocation.uniform_margin(
                truly, scale[among], sample.largest_scale().max(), budget, alpha, delta
            )

        if n < _FEWEST_ITEMS_TO_AIM or budget > 0.7 * n:
            return design, uniform_margin(slice(None))
        design = replace(design, pilot_draws=min(round(_PILOT_SHARE * n), _LARGEST_PILOT))
        pilot, aimed = self._pilot(design), None
        if _FEWEST_PROTECTED_IN_PILOT <= sample.is_protected[pilot].sum() < pilot.sum():
            known = self.scores[pilot], sample.is_protected[pilot], scale[pilot], sample.largest_scale()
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
        side = (~self.sample.is_protected).astype(np.int64)
        chance = np.array(design.chances)[side, np.searchsorted(design.edges, self.scores)]
        return np.flatnonzero(counted & (rng.random(int(self.unit.max()) + 1)[self.unit] < chance))
