"""From scores and labels to a `Calibration`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.audit import Audit, AuditCounts
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import share, unmix
from np_lightning.stats.exact_rule import exact_threshold
from np_lightning.stats.labels import Coding, as_labels, as_scores
from np_lightning.stats.noise import type1_weight, type2_weight
from np_lightning.stats.order_rules import adjusted_threshold, original_threshold, random_half
from np_lightning.stats.plan import Plan, make_plan
from np_lightning.stats.settings import Settings, require_items
from np_lightning.stats.summary import ScoreSummary, rank_test, summarise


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
    calibration = replace(_apply_rule(_Sorted([t, e0], e1), plan, settings), seed=None)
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
        found = _apply_rule(_sort(oriented, is_protected, audit, plan, settings), plan, settings)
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


@dataclass(frozen=True)
class _Sorted:
    """Sorted scores. The threshold comes from the first protected part.

    A second part is the umbrella rule's e0, or the items that the exact rule sets aside for an audit's
    bounds. In that case `other_counted` is `other` without such items.
    """

    protected: Sequence[Floats]
    other: Floats
    other_counted: Floats | None = None


def _sorted_where(scores: Floats, chosen: NDArray[np.bool_]) -> Floats:
    part = scores.compress(chosen)  # several times faster than a boolean index
    part.sort()
    return part


def _sort(
    scores: Floats, is_protected: NDArray[np.bool_], audit: Audit | None, plan: Plan, settings: Settings
) -> _Sorted:
    if audit is not None and settings.rule == "audited":
        scores, is_protected = scores[audit.positions], audit.truly
    other = _sorted_where(scores, ~is_protected)
    if plan.set_aside is not None:
        counted = np.ones(len(scores), dtype=bool)
        counted[plan.set_aside] = False
        parts = [_sorted_where(scores, is_protected & side) for side in (counted, ~counted)]
        return _Sorted(parts, other, _sorted_where(scores, ~is_protected & counted))
    if settings.rule != "umbrella":
        return _Sorted([_sorted_where(scores, is_protected)], other)
    # Split by position, before sorting: a fixed seed applied to ranks would not give independent halves.
    protected = scores.compress(is_protected)
    in_t = random_half(len(protected), settings.seed)
    return _Sorted([_sorted_where(protected, in_t), _sorted_where(protected, ~in_t)], other)


def _apply_rule(scores: _Sorted, plan: Plan, settings: Settings) -> Calibration:
    rule, candidates = settings.rule, scores.protected[0]
    alpha, delta = settings.alpha - settings.epsilon, settings.delta - plan.audit_delta
    weight = type1_weight(plan.m0, plan.m1)
    if rule == "umbrella":
        threshold = adjusted_threshold(candidates, scores.protected[1], scores.other, alpha, delta, weight)
    elif rule == "exact":
        other = scores.other if scores.other_counted is None else scores.other_counted
        threshold = exact_threshold(candidates, other, alpha, delta, weight)
    else:
        threshold = original_threshold(candidates, alpha, delta)
    if threshold is None:
        raise CalibrationError(
            f"No threshold meets alpha - epsilon = {alpha:g} with {len(candidates)} items to choose it "
            f"from. Lower epsilon from {settings.epsilon:g} (0 is the usual choice), or add held-out items."
        )

    summary = summarise(scores.protected, scores.other, threshold)
    notes = [*checks.ties(scores.protected, scores.other, threshold, alpha)]
    if summary.n1:
        notes += checks.chance_level(summary, threshold)
    if rule in ("umbrella", "exact") and weight > 0:
        notes += checks.overstated_noise(summary, plan.m0, plan.m1)
        if rule == "umbrella":
            notes += checks.umbrella_reliability(summary, threshold, len(candidates), delta, weight)
    type2, low, high = _estimate_type2(summary, threshold, plan, rule)
    return Calibration(
        threshold=-threshold if plan.coding.mirrored else threshold,
        rule=rule,
        alpha=settings.alpha,
        delta=settings.delta,
        m0=plan.m0,
        m1=plan.m1,
        epsilon=settings.epsilon,
        seed=settings.seed,
        n0=plan.n0,
        n1=plan.n1,
        n_threshold=len(candidates),
        type2=type2,
        type2_interval=(low, high),
        coding=plan.coding,
        summary=summary,
        warnings=tuple(notes),
        audit=plan.audit,
        audit_delta=plan.audit_delta,
    )


def _estimate_type2(summary: ScoreSummary, threshold: float, plan: Plan, rule: str) -> tuple[float, ...]:
    if not summary.n1:
        return 0.5, 0.0, 1.0  # an audit that met no item of the other class
    risk = 0.025
    above0, above1 = summary.counts_at(threshold)
    audit: AuditCounts | None = plan.audit
    weight = (
        0.0 if rule == "audited" else audit.type2_weight(risk) if audit else type2_weight(plan.m0, plan.m1)
    )
    own, opposite = share(summary.n1 - above1, summary.n1, risk), share(summary.n0 - above0, summary.n0, risk)
    return tuple(map(float, unmix(own, opposite, weight)))


def _check_audit(
    audit: Audit, scores: Floats, is_protected: NDArray[np.bool_], settings: Settings
) -> list[str]:
    notes = [*checks.audit_selection(audit, scores, is_protected)]
    if (settings.m0, settings.m1) != (1, 0):
        notes += checks.audit_against_claim(audit.counts(), settings.m0, settings.m1)
    if settings.rule != "audited":
        notes += checks.audit_against_noise_model(audit, scores)
    return notes
