"""Plan an audit for the weighted rule."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.audits.by_labels import draw_by_labels
from np_lightning.stats.audits.plan import AuditPlan
from np_lightning.stats.audits.pool import draw_from_pool
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.inputs.arrays import as_cells, require_given
from np_lightning.stats.inputs.rates import only_by_label
from np_lightning.stats.inputs.types import (
    HeadKeys,
    IgnoredLabels,
    Keys,
    LabelLike,
    LabelRates,
    LabelsLike,
    OneOrMoreLabels,
    PerHead,
)
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.resolving.resolve import resolve_typed
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL, PLANNED_RULE

# A plan keeps the settings that were chosen, for the calibration that uses its answers; and always these.
_ALWAYS_KEPT = {"alpha", "delta", "rule", "task", "head_names"}
_NEVER_KEPT = {"seed", "m0", "m1"}  # its draw has a seed of its own, and its answers replace the levels


def plan_audit(
    scores: ArrayLike,
    labels: LabelsLike | None,
    budget: int,
    *,
    alpha: PerHead[float],
    delta: float,
    protected: OneOrMoreLabels = DEFAULT_PROTECTED,
    seed: int = 0,
    higher: LabelLike | None = None,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    subgroups: Keys | None = None,
    sampling_rates: LabelRates | None = None,
    epsilon: PerHead[float] = 0.0,
    head_names: Sequence[str] | None = None,
    leave_out: HeadKeys = (),
    joint: bool = True,
) -> AuditPlan:
    """Choose about `budget` held-out labels to re-check, for `rule="weighted"`.

    The promise then holds whatever the noise. Each item is drawn by its own coin, so the number of checks
    varies around the budget. Make one plan and keep it: drawing until the number pleases is not covered by
    the proof.

    Args:
        labels: None if there are none yet, so that the audit is all the labelling there is. With a column for
            each column of `scores`, one plan serves all the heads of `calibrate_multilabel`.
        groups: Whole groups are then re-checked.
        subgroups: Each then gets enough checks for a promise of its own.

    The other arguments are those of `calibrate` and `calibrate_multilabel`.

    Returns:
        The positions to re-check. Its `answer` turns their true labels into an `audit`.

    Raises:
        CalibrationError: If the answers would be refused, as for a budget that is too small.

    Examples:
        >>> from np_lightning import calibrate, corrupt_labels
        >>> true = np.random.default_rng(0).random(6000) > 0.2
        >>> scores, labels = np.random.default_rng(1).normal(3 * true), corrupt_labels(true, 0.9, 0.02)
        >>> plan = plan_audit(scores, labels, 500, alpha=0.1, delta=0.1)
        >>> calibration = calibrate(scores, labels, audit=plan.answer(true[plan.positions]))
        >>> calibration.errors(scores, true)["type1"] < 0.1
        True
    """
    require_given(scores)
    has_heads = head_names is not None or _have_a_column_per_head(scores, labels)
    settings = resolve_typed(
        alpha=alpha,
        delta=delta,
        epsilon=epsilon,
        rule=PLANNED_RULE,
        seed=seed,
        protected=protected,
        higher=higher,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
        task=MULTILABEL if has_heads else None,
        head_names=head_names,
        leave_out=leave_out or None,
        joint=joint,
    )
    return plan_for(pose(scores, labels, settings), budget, has_labels=labels is not None)


def _have_a_column_per_head(scores: Any, labels: Any) -> bool:
    """Tell whether both scores and labels have several columns. Refuse labels that may be one-hot."""
    is_list_of_rows = isinstance(labels, list | tuple) and np.ndim(labels[:1]) == 2
    if not is_list_of_rows and not hasattr(labels, "shape"):
        return False
    shape = np.shape(labels)
    if len(shape) != 2 or shape[1] < 2 or len(np.shape(scores)) != 2:
        return False
    ones_per_row = np.count_nonzero(as_cells(labels) == 1, axis=1)
    if np.all(ones_per_row == 1):
        raise CalibrationError(
            "Each row of labels has a single 1. If they are one-hot, turn them into class indices. If each "
            f"column is a finding of its own, name them in {arg('head_names')}.",
            code="bad-labels",
        )
    return True


def plan_for(problem: Problem, budget: int, has_labels: bool = True, may_pool: bool = False) -> AuditPlan:
    """Plan the audit of a problem whose rule is the weighted one.

    `may_pool` is for subgroups that an estimator or a config supplies. Version 0.1.0 planned without regard
    to those, and a seeded plan must not change, so that plan stands wherever it serves them all.
    """
    items = problem.items
    if items.item_scales is not None:
        raise only_by_label("A planned audit")
    drawn = draw_by_labels(problem, budget, may_pool) if has_labels else draw_from_pool(problem, budget)
    # The answers will be of no use if the input was misread, so say that now.
    warn([*items.diagnostics, *drawn.diagnostics], stacklevel=3)

    kept = (problem.settings.non_default_names() | _ALWAYS_KEPT) - _NEVER_KEPT
    settings = {name: value for name, value in problem.arguments().items() if name in kept}
    designs_by_head = zip(map(str, items.heads), drawn.designs, strict=True)
    return AuditPlan(
        positions=drawn.positions,
        margin=drawn.margin,
        alpha=settings["alpha"],
        delta=problem.goals.delta,
        design=drawn.designs[0],
        heads=tuple(designs_by_head) if items.has_heads else (),
        inclusion=drawn.inclusion,
        settings=settings,
        classes=drawn.classes,
        n_rows=items.n_items,
    )
