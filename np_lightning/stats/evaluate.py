"""Check a stored calibration against new scores, with or without labels."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.evaluation import Evaluation
from np_lightning.stats.heads import audits_by_position, value_for_each
from np_lightning.stats.held_out_labels import HeldOutLabels, read_held_out_labels
from np_lightning.stats.labels import as_scores, distinct, ignored_labels, key_indices, subgroup_key
from np_lightning.stats.movement import have_moved
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.noise import check_share
from np_lightning.stats.pandas_index import audit_by_position, require_aligned
from np_lightning.stats.queries import unknown_labels
from np_lightning.stats.rules.uniform_audit import require_uniform
from np_lightning.stats.scale import ScaleWatch
from np_lightning.stats.settings import Settings
from np_lightning.stats.subgroups import levels_of, require_known_subgroups
from np_lightning.stats.summary import rank_test, summarise_sides
from np_lightning.stats.validation import read_values
from np_lightning.stats.verdict import with_errors, with_verdict
from np_lightning.stats.weighting.design import AIMED, PLANNED_RULE, UNIFORM, PlannedAudit
from np_lightning.stats.weighting.weights import checks_whole_groups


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
    sampling_rates: Mapping[Any, float] | None = None,
    risk: float = 0.05,
) -> Evaluation:
    """Estimate both errors on new items, and say whether the promise is shown to be broken.

    Run it as often as you like, each time on all the items so far: while the promise holds, the chance that
    any run calls it broken is at most `risk`. Without labels, it says only whether the scores have moved.

    Args:
        labels: Taken as right, unless `audit`, or `m0` and `m1`, say otherwise.
        audit: Re-checked labels, from `plan_audit` or a uniform draw. Between runs, add to it; never redraw
            it.
        m0, m1: The noise in these labels. The verdict is valid if it is no heavier than this; the estimates
            take it as exact.
        ignore: By default the calibration's own.

    The other arguments are those of `calibrate`, or of `calibrate_multilabel`.

    >>> from np_lightning import calibrate
    >>> labels = np.arange(2000) % 2
    >>> scores = np.random.default_rng(0).normal(2 * labels)
    >>> calibration = calibrate(scores, labels, alpha=0.1, delta=0.1)
    >>> evaluate(calibration, scores, labels).broken, evaluate(calibration, scores + 0.5, labels).broken
    (False, True)
    """
    given = {
        "audit": audit,
        "m0": m0,
        "m1": m1,
        "ignore": ignore,
        "groups": groups,
        "subgroups": subgroups,
        "sampling_rates": sampling_rates,
    }
    require_aligned(scores, labels, groups, subgroups)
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
    given = given | {"audit": audits_by_position(given["audit"], labels, names)}
    labels = None if labels is None else heads.columns_of(labels, "labels")
    by_subgroup = given["subgroups"] is not None
    by_head = {
        key: value_for_each(given[key], key, names, set(), by_subgroup) for key in ("audit", "m0", "m1")
    }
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
    return _with_parts(whole, parts, parts.values())


def _with_parts(whole: Evaluation, parts: dict[str, Evaluation], tests: Iterable[Evaluation]) -> Evaluation:
    """Each of the `tests` had a share of the risk."""
    scaled = [test.p_value * whole.risk / test.risk for test in tests if test.p_value is not None]
    p_value = min(1.0, *scaled) if scaled else None
    return replace(whole, parts=parts, p_value=p_value, broken=p_value is not None and p_value <= whole.risk)


def _for_one(c: Calibration, scores: Any, labels: Any, given: dict[str, Any], risk: float) -> Evaluation:
    raw = as_scores(scores)
    reduced = c.reduce(raw)
    if reduced.ndim != 1 or not len(reduced) or (labels is not None and len(labels) != len(reduced)):
        counted = "" if labels is None else f", and {len(labels)} labels"
        masks = " For masks, flatten them, and pass each pixel's image as `groups`." * (raw.ndim > 2)
        raise CalibrationError(
            f"Expected one score per item, but got scores of shape {raw.shape}{counted}.{masks}"
        )
    scale = ScaleWatch(c, raw.ndim == 1 and c.coding.columns is not None).add(reduced).warning()
    oriented, n = c.coding.orient(reduced), len(reduced)
    sizes = (
        np.ones(n) if given["groups"] is None else np.bincount(key_indices(given["groups"], n, "groups")[0])
    )
    whole = Evaluation(
        n,
        risk,
        c.alpha,
        moved=have_moved(c, oriented, sizes, risk),
        flagged=float(c.keeps_protected(reduced).mean()),
        flagged_before=1 - sum(c.counts_at_threshold()) / (c.summary.n0 + c.summary.n1),
        warnings=(*filter(None, [scale]), *_lacking(c, given, labels is not None)),
    )
    if labels is None:
        return whole
    ignore = (*c.ignore, *ignored_labels(given["ignore"]))
    own = given | {"audit": audit_by_position(given["audit"], labels), "ignore": ignore}
    if isinstance(own["m0"], Real) and own["m0"] < 0.5:
        raise CalibrationError(
            "m0 is under .5, like a flip rate. If the labels are that noisy, pass an audit."
        )
    if own["audit"] is not None:
        own |= {"m0": 1.0, "m1": 0.0}
    settings = read_values(alpha=c.alpha, delta=risk, rule=PLANNED_RULE, protected=c.coding.protected, **own)
    items = _read(c, labels, settings)
    _require_same_promise(c, items, settings)
    oriented = oriented if items.positions is None else oriented[items.positions]
    whole = replace(whole, warnings=(*whole.warnings, *_label_doubts(c, oriented, items)))
    if items.subgroup is not None:
        return _by_subgroup(whole, c, oriented, items, settings)
    return with_verdict(
        with_errors(whole, c, oriented, items, settings.m0, settings.m1), c, oriented, items, settings.m0
    )


def _by_subgroup(
    whole: Evaluation, c: Calibration, scores: Floats, items: HeldOutLabels, settings: Settings
) -> Evaluation:
    """Only subgroups that were promised something get a verdict.

    They share half the risk; all items have the rest.
    """
    promised, parts, levels, counts = {subgroup_key(part.name) for part in c.subgroups}, {}, [], []
    for index, name in sorted(enumerate(items.subgroup_names), key=lambda pair: pair[1].rjust(20)):
        chosen, noise = items.in_subgroup(index), levels_of(name, settings)
        if not chosen.any():
            continue
        own = c, scores[chosen], items.among(chosen)
        start = Evaluation(int(chosen.sum()), whole.risk / (2 * max(len(promised), 1)), c.alpha)
        part = with_errors(start, *own, **noise)
        parts[name] = with_verdict(part, *own, noise["m0"]) if subgroup_key(name) in promised else part
        levels.append((noise["m0"], noise["m1"]))
        counts.append((own[2].n0 + 1e-9, own[2].n1 + 1e-9))
    pooled = with_errors(
        whole, c, scores, items, *np.average(levels, axis=0, weights=counts).round(6).tolist()
    )
    share = replace(pooled, risk=whole.risk / (1 + bool(promised)))
    together = with_verdict(share, c, scores, items, min(m0 for m0, _ in levels))
    notes = [f"In {name!r}: {note}" for name, part in parts.items() for note in part.warnings]
    return _with_parts(
        replace(pooled, warnings=(*together.warnings, *notes)), parts, [together, *parts.values()]
    )


def _lacking(c: Calibration, given: dict[str, Any], has_labels: bool) -> Iterator[str]:
    weighting = c.weighting
    if weighting and weighting.groups and given["groups"] is None:
        yield (
            "The promise is over groups, but these items are taken as independent, which invites false "
            "alarms. Pass `groups`."
        )
    if not has_labels:
        return
    if given["groups"] is not None and not (weighting and weighting.groups):
        yield (
            "The promise is per item, but with `groups` the errors are averages over groups, which count "
            "equally. If large groups do worse, more items are missed than this shows."
        )
    if c.subgroups and given["subgroups"] is None:
        yield "The promise is for each subgroup, but only all items together are checked. Pass `subgroups`."
    # Our own split's rates say nothing of how new items are drawn.
    was_uneven = weighting and weighting.sampling_rates and "split" not in weighting.approximate
    if was_uneven and given["sampling_rates"] is None and not isinstance(given["audit"], PlannedAudit | None):
        yield (
            "The held-out items were sampled by label, but these are taken as a plain sample. If they were "
            "sampled too, misses are hidden. Pass `sampling_rates`; equal ones, if they were not."
        )


def _require_same_promise(c: Calibration, items: HeldOutLabels, settings: Settings) -> None:
    """Refuse what would test another quantity than the one that was promised."""
    require_known_subgroups(items, settings)
    is_noisy = isinstance(settings.m0, Mapping) or settings.m0 < 1
    if is_noisy and items.group is not None:
        raise CalibrationError(
            "m0 counts items, so it does not bound the noise over groups. Re-check whole groups, with "
            "plan_audit(..., groups=...)."
        )
    if is_noisy and items.subgroup is not None and not isinstance(settings.m0, Mapping):
        raise CalibrationError(
            "m0 and m1 move with a subgroup's prevalence. Give each subgroup its own, as in "
            "m0={'north': 0.9, 'south': 0.97}, or an audit."
        )
    if c.weighting and c.weighting.groups and c.weighting.audit not in (AIMED, UNIFORM):
        by_item = items.group is not None and items.audit is not None and not checks_whole_groups(items)
        if by_item:
            raise CalibrationError(
                "The promise is an average over groups, which an audit of single items cannot estimate. "
                "Re-check whole groups, with plan_audit(..., groups=...)."
            )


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


def _label_doubts(c: Calibration, scores: Floats, items: HeldOutLabels) -> Iterator[str]:
    if (
        items.n0
        and items.n1
        and checks.point_the_wrong_way(*rank_test(summarise_sides(scores, items.is_protected)))
    ):
        yield (
            "These scores point the other way than the held-out ones did. Check that they are computed "
            f"alike, and that the labels are coded alike: the protected ones are {list(c.coding.protected)}."
        )
    yield from unknown_labels(c, distinct(items.values))
    promised = {subgroup_key(part.name) for part in c.subgroups}
    given = set(map(subgroup_key, items.subgroup_names))
    if promised - given and given - promised:
        yield (
            f"No item is in the promised subgroups {sorted(promised - given)[:12]}, and others, such as "
            f"{min(given - promised)!r}, get no verdict. If they are the same, name them alike."
        )
    if items.audit is not None and items.audit.design is not None:
        items.audit.design.data.require_scores(scores)
    elif items.audit is not None and items.group is None:
        yield from checks.audit_selection(items.audit, scores, items.is_protected)
    yield from checks.audit_of_other_items(items)
