"""Check a stored calibration against new scores, with or without labels."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.estimates import Estimate, share, unmix, weighted_share
from np_lightning.stats.evaluation import Evaluation
from np_lightning.stats.heads import value_for_each
from np_lightning.stats.held_out_labels import HeldOutLabels, read_held_out_labels
from np_lightning.stats.labels import as_scores, distinct, ignored_labels, key_indices
from np_lightning.stats.movement import have_moved
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.noise import check_share, type1_weight, type2_weight
from np_lightning.stats.pandas_index import audit_by_position
from np_lightning.stats.rules.uniform_audit import require_uniform
from np_lightning.stats.scale import ScaleWatch
from np_lightning.stats.sequential import anytime_p_value
from np_lightning.stats.settings import Settings
from np_lightning.stats.subgroups import levels_of, promised_subgroups
from np_lightning.stats.validation import read_values
from np_lightning.stats.weighting.design import PLANNED_RULE
from np_lightning.stats.weighting.weights import find_weights, lowest_value

_TAIL = 0.025


def evaluate(
    calibration: AnyCalibration,
    scores: Any,
    labels: Any = None,
    *,
    audit: Any = None,
    m0: Any = 1.0,
    m1: Any = 0.0,
    ignore: Any = None,
    groups: Any = None,
    subgroups: Any = None,
    risk: float = 0.05,
) -> Evaluation:
    """Estimate both errors on new items, and say whether the promise is shown to be broken.

    Run it as often as you like, each time on all the items so far: while the promise holds, the chance that
    any run calls it broken is at most `risk`. Without labels, it says only whether the scores have moved.

    Args:
        labels: Taken as right, unless `audit`, or `m0` and `m1`, say otherwise.
        audit: Re-checked labels, from `plan_audit` or a uniform draw. Between runs, add to it; never redraw
            it.
        m0, m1: The noise in these labels. The verdict is valid if it is no heavier than this.
        ignore: By default the calibration's own.

    The other arguments are those of `calibrate`, or of `calibrate_multilabel`.

    >>> from np_lightning import calibrate
    >>> labels = np.arange(2000) % 2
    >>> scores = np.random.default_rng(0).normal(2 * labels)
    >>> calibration = calibrate(scores, labels, alpha=0.1, delta=0.1)
    >>> evaluate(calibration, scores, labels).broken, evaluate(calibration, scores + 0.5, labels).broken
    (False, True)
    """
    given = {"audit": audit, "m0": m0, "m1": m1, "ignore": ignore, "groups": groups, "subgroups": subgroups}
    risk = check_share("risk", risk, ends_allowed=False)
    if labels is None and audit is not None:
        raise CalibrationError(
            "An audit corrects labels, so pass those too. If only some items have one, pass just those."
        )
    if isinstance(calibration, MultilabelCalibration):
        found = _for_heads(calibration, scores, labels, given, risk)
    else:
        found = _for_one(calibration, scores, labels, given, risk)
    for note in found.warnings:
        warnings.warn(note, CalibrationWarning, stacklevel=2)
    return found


def _for_heads(
    heads: MultilabelCalibration, scores: Any, labels: Any, given: dict[str, Any], risk: float
) -> Evaluation:
    scores, names, known = heads.columns_of(scores, "scores"), heads.head_names, heads.calibrated()
    labels = None if labels is None else heads.columns_of(labels, "labels")
    by_head = {key: value_for_each(given[key], key, names, set()) for key in ("audit", "m0", "m1")}
    parts = {}
    for name, head in known.items():
        at = names.index(name)
        own = given | {key: values[at] for key, values in by_head.items()}
        parts[name] = _for_one(
            head, scores[:, at], None if labels is None else labels[:, at], own, risk / len(known)
        )
    whole = Evaluation(
        len(scores),
        risk,
        moved=any(part.moved for part in parts.values()),
        basis=" ".join(dict.fromkeys(part.basis for part in parts.values())),
        warnings=tuple(f"Head {name!r}: {note}" for name, part in parts.items() for note in part.warnings),
    )
    return _with_parts(whole, parts)


def _with_parts(whole: Evaluation, parts: dict[str, Evaluation]) -> Evaluation:
    """The risk was shared out among them."""
    tested = [len(parts) * part.p_value for part in parts.values() if part.p_value is not None]
    p_value = min(1.0, *tested) if tested else None
    return replace(whole, parts=parts, p_value=p_value, broken=any(part.broken for part in parts.values()))


def _for_one(c: Calibration, scores: Any, labels: Any, given: dict[str, Any], risk: float) -> Evaluation:
    raw = as_scores(scores)
    reduced = c.reduce(raw)
    if reduced.ndim != 1 or not len(reduced) or (labels is not None and len(labels) != len(reduced)):
        counted = "" if labels is None else f", and {len(labels)} labels"
        raise CalibrationError(f"Expected one score per item, but got scores of shape {raw.shape}{counted}.")
    scale = ScaleWatch(c, raw.ndim == 1 and c.coding.columns is not None).add(reduced).warning()
    oriented, n = -reduced if c.coding.mirrored else reduced, len(reduced)
    units = n if given["groups"] is None else len(key_indices(given["groups"], n, "groups")[1])
    whole = Evaluation(
        n,
        risk,
        c.alpha,
        moved=have_moved(c, oriented, units, risk),
        flagged=float(c.keeps_protected(reduced).mean()),
        flagged_before=1 - sum(c.counts_at_threshold()) / (c.summary.n0 + c.summary.n1),
        warnings=(*filter(None, [scale]), *_lacking(c, given, labels is not None)),
    )
    if labels is None:
        return whole
    ignore = (*c.ignore, *ignored_labels(given["ignore"]))
    own = given | {"audit": audit_by_position(given["audit"], labels), "ignore": ignore}
    settings = read_values(alpha=c.alpha, delta=risk, rule=PLANNED_RULE, protected=c.coding.protected, **own)
    items = _read(c, labels, settings)
    oriented = oriented if items.positions is None else oriented[items.positions]
    whole = replace(whole, warnings=(*whole.warnings, *_audit_doubts(oriented, items)))
    if items.subgroup is None:
        return _judged(whole, c, oriented, items, settings)
    names, parts = promised_subgroups(items), {}
    for index, name in names.items():
        chosen = items.in_subgroup(index)
        start = Evaluation(int(chosen.sum()), risk / len(names), c.alpha)
        levels = levels_of(name, settings) if hasattr(settings.m0, "items") else {}
        parts[name] = _judged(start, c, oriented[chosen], items.among(chosen), settings._replace(**levels))
    pooled = settings._replace(m0=1.0, m1=0.0) if hasattr(settings.m0, "items") else settings
    return _with_parts(_judged(whole, c, oriented, items, pooled), parts)


def _lacking(c: Calibration, given: dict[str, Any], has_labels: bool) -> Iterator[str]:
    if c.weighting and c.weighting.groups and given["groups"] is None:
        yield (
            "The promise is over groups, but these items are taken as independent, which invites "
            "false alarms. Pass `groups`."
        )
    if c.subgroups and given["subgroups"] is None and has_labels:
        yield "The promise is for each subgroup, but only all items together are checked. Pass `subgroups`."


def _read(c: Calibration, labels: Any, settings: Settings) -> HeldOutLabels:
    items = read_held_out_labels(labels, settings, None, coding=c.coding)
    found = distinct(items.values)
    strays = [
        label
        for label in found
        if isinstance(label, str) != isinstance(c.coding.protected[0], str)
        or not (c.coding.grouped or label in c.coding.decisions)
    ]
    if strays:
        raise CalibrationError(
            f"The labels {strays[:5]} are not among the calibration's, which protects "
            f"{list(c.coding.protected)}. Code them alike, or leave them out with ignore={strays[:5]}."
        )
    if items.audit is not None and items.audit.unanswered:
        raise CalibrationError(
            f"{len(items.audit.unanswered)} of the audit's items were left blank, which could sway the "
            "verdict either way. Answer every one."
        )
    require_uniform(items, settings)
    return items


def _audit_doubts(scores: Floats, items: HeldOutLabels) -> Iterator[str]:
    if items.audit is not None and items.audit.design is not None:
        items.audit.design.data.require_scores(scores)
    elif items.audit is not None and items.group is None:
        yield from checks.audit_selection(items.audit, scores, items.is_protected)
    yield from checks.audit_of_other_items(items)


def _judged(
    start: Evaluation, c: Calibration, scores: Floats, items: HeldOutLabels, settings: Settings
) -> Evaluation:
    threshold = -c.threshold if c.coding.mirrored else c.threshold
    m0, m1 = (1.0, 0.0) if items.audit else (settings.m0, settings.m1)

    def p_value(m0: float) -> float:
        # At worst, every wrongly labelled item counts as a miss.
        bound = 1 - m0 * (1 - c.alpha)
        weights = find_weights(scores, items, bound)
        values = weights.units.sums(weights.kept, weights.released, np.full(len(weights.kept), threshold))
        return anytime_p_value(*values, lowest_value(items, bound))

    if items.audit is not None and not len(items.audit.positions):
        return replace(start, basis="None of these items was re-checked.")
    (type1, interval1), (type2, interval2) = _errors(scores, threshold, items, m0, m1)
    found, notes = p_value(m0), []
    known = min(c.m0, c.audit.levels()[0] if c.audit and c.audit.checked0 else 1)
    if found <= start.risk and not items.audit and m0 == 1 > known > 0 and p_value(known) > start.risk:
        notes.append(
            "These labels were taken as right. If they are as noisy as the held-out ones, that alone may "
            f"explain the verdict: pass m0={known:.3g}, or an audit."
        )
    noise = (
        "The labels are right."
        if m0 == 1
        else f"The label noise is at most m0={m0:g}, m1={m1:g}, and hides no misses."
    )
    return replace(
        start,
        broken=found <= start.risk,
        p_value=found,
        type1=type1,
        type1_interval=interval1,
        type2=type2,
        type2_interval=interval2,
        basis="The re-checked labels are right." if items.audit else noise,
        warnings=(*start.warnings, *notes),
    )


def _errors(
    scores: Floats, threshold: float, items: HeldOutLabels, m0: float, m1: float
) -> list[tuple[float | None, tuple[float, float]]]:
    audit = items.audit
    truly = items.is_protected if audit is None else audit.truly
    if items.group is None and (audit is None or audit.design is None):
        released = (scores if audit is None else scores[audit.positions]) > threshold
        above = [share(released[side].sum(), max(side.sum(), 1), _TAIL) for side in (truly, ~truly)]
    else:
        shares = find_weights(scores, items, 0.5).released_shares(np.array([threshold]))
        above = [weighted_share(rate[0], size[0], _TAIL) for rate, size in shares]
    below = [Estimate(1 - part.value, 1 - part.high, 1 - part.low) for part in above]
    estimates = (
        unmix(above[0], above[1], type1_weight(m0, m1)),
        unmix(below[1], below[0], type2_weight(m0, m1)),
    )
    seen = [truly.any(), not truly.all()]
    return [
        (float(e.value), (float(e.low), float(e.high)))
        if own and (all(seen) or (m0, m1) == (1, 0))
        else (None, (0.0, 1.0))
        for e, own in zip(estimates, seen, strict=True)
    ]
