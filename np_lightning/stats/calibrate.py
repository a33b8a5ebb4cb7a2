"""From scores and labels to a `Calibration`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.apply import SortedScores, apply_rule, sort_scores
from np_lightning.stats.audit import Audit
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Coding, as_labels, as_scores
from np_lightning.stats.plan import Plan, make_plan
from np_lightning.stats.settings import Settings, require_items
from np_lightning.stats.summary import rank_test


def calibrate(
    scores: Any,
    labels: Any,
    *,
    alpha: float,
    delta: float,
    m0: float = 1.0,
    m1: float = 0.0,
    epsilon: float = 0.0,
    rule: str = "umbrella",
    protected: Any = 0,
    seed: int = 0,
    audit: Mapping[int, Any] | None = None,
    higher: Any = None,
) -> Calibration:
    """Find a threshold whose true type I error exceeds `alpha` with probability at most `delta`.

    Args:
        scores: One per held-out item, higher for label 1; or logits with a column per class.
        labels: The items' labels, some of which may be wrong.
        alpha: The bound on the share of truly protected items that are missed.
        delta: The accepted chance, over the draw of the held-out data, that the bound fails.
        m0: The share of truly protected items among those labelled protected, or an upper bound.
        m1: Their share among the other items, or a lower bound.
        epsilon: Slack taken off alpha.
        rule: `"umbrella"`, `"original"`, `"exact"` or `"audited"`.
        protected: The label, or labels, whose misses are bounded.
        seed: Drives the umbrella rule's split of the protected items.
        audit: Re-checked labels by position; see `choose_audit`. They take the place of `m0` and `m1`.
        higher: The label that higher scores point to, if that is not the larger of two labels.

    >>> import numpy as np
    >>> from np_lightning import corrupt_labels
    >>> true = np.repeat([0, 1], 2000)
    >>> scores = np.random.default_rng(1).normal(loc=2 * true)
    >>> noisy = corrupt_labels(true, m0=0.9, m1=0.1)
    >>> calibration = calibrate(scores, noisy, alpha=0.1, delta=0.1, m0=0.9, m1=0.1)
    >>> bool(calibration.predict(scores[true == 0]).mean() < 0.1)
    True
    """
    settings = Settings(alpha, delta, m0, m1, epsilon, rule, protected, seed, audit, higher)
    calibration = calibrate_quietly(scores, labels, settings)
    calibration.raise_warnings()
    return calibration


def umbrella(
    t: Any,
    e0: Any,
    e1: Any,
    *,
    alpha: float,
    delta: float,
    m0: float = 1.0,
    m1: float = 0.0,
    epsilon: float = 0.0,
) -> Calibration:
    """The paper's Algorithm 1 on given splits: scores `t` and `e0` labelled 0, and `e1` labelled 1.

    With clean labels (`m0=1`) this is the original umbrella rule on `t`. Since it is the literal algorithm,
    scores that point the wrong way get a warning here, where `calibrate` refuses them.

    >>> umbrella(range(100), range(100), range(80, 180), alpha=0.1, delta=0.1, m0=0.9, m1=0.1).threshold
    85.0
    """
    settings = Settings(alpha, delta, m0, m1, epsilon)
    splits = {
        name: as_scores(part, f"The scores of {name}") for name, part in (("t", t), ("e0", e0), ("e1", e1))
    }
    for name, part in splits.items():
        if part.ndim != 1 or not len(part):
            raise CalibrationError(
                f"{name} must be a flat, non-empty list of scores, but has shape {part.shape}."
            )
    t, e0, e1 = map(np.sort, splits.values())
    require_items(len(t), "scores in t", settings.alpha, settings.delta, "original")
    plan = Plan(Coding((0,), (0, 1)), len(t) + len(e0), len(e1), settings.m0, settings.m1)
    calibration = replace(apply_rule(SortedScores([t, e0], e1), plan, settings), seed=None)
    calibration.raise_warnings()
    return calibration


def calibrate_quietly(
    scores: Any, labels: Any, settings: Settings, columns: int | None = None
) -> Calibration:
    """`calibrate` without raising the warnings. `columns` is the width of logits already reduced."""
    scores, labels = as_scores(scores), as_labels(labels)
    if scores.ndim not in (1, 2):
        raise CalibrationError(
            f"Expected one score, or one row of logits, per item; got shape {scores.shape}."
        )
    if len(scores) != len(labels):
        raise CalibrationError(
            f"There are {len(scores)} scores but {len(labels)} labels. Give one of each per item."
        )
    plan, is_protected, audit = make_plan(labels, settings, scores.shape[1] if scores.ndim == 2 else columns)
    scores = plan.coding.reduce(scores)

    def oriented_run(plan: Plan) -> Calibration:
        oriented = -scores if plan.coding.mirrored else scores
        found = apply_rule(sort_scores(oriented, is_protected, audit, plan, settings), plan, settings)
        notes = [] if audit is None else _check_audit(audit, oriented, is_protected, settings)
        return replace(found, warnings=(*found.warnings, *notes))

    calibration = oriented_run(plan)
    if checks.WRONG_WAY not in calibration.warnings:
        return calibration
    # Text has no "label 1"; alphabetical order is only the ecosystem's habit, so the data may overrule it.
    guessed = labels.dtype.kind == "U" and settings.higher is None and not plan.coding.grouped
    if not (guessed and checks.beyond_doubt(*rank_test(calibration.summary))):
        raise CalibrationError(checks.WRONG_WAY)
    turned = oriented_run(replace(plan, coding=replace(plan.coding, mirrored=not plan.coding.mirrored)))
    high = plan.coding.decisions[plan.coding.mirrored]
    note = f"Higher scores were taken to mean {high!r}, as the data show. Confirm this with `higher`."
    return replace(turned, warnings=(*turned.warnings, note))


def _check_audit(
    audit: Audit, scores: Floats, is_protected: NDArray[np.bool_], settings: Settings
) -> list[str]:
    notes = [*checks.audit_selection(audit, scores, is_protected)]
    if (settings.m0, settings.m1) != (1, 0):
        notes += checks.audit_against_claim(audit.counts(), settings.m0, settings.m1)
    if settings.rule != "audited":
        notes += checks.audit_against_noise_model(audit, scores)
    return notes
