"""Check a stored calibration against new scores, with or without labels."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.class_names import in_class_names
from np_lightning.stats.errors import CalibrationError, CalibrationWarning, errors_about
from np_lightning.stats.evaluation import Evaluation
from np_lightning.stats.evaluation_checks import (
    label_doubts,
    lacking_arguments,
    read_new_labels,
    require_same_promise,
)
from np_lightning.stats.heads import audits_by_position, value_for_each
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import (
    Label,
    as_scores,
    ignored_labels,
    key_indices,
    subgroup_key,
    which_are_known,
)
from np_lightning.stats.movement import have_moved
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.noise import check_share
from np_lightning.stats.pandas_index import audit_by_position, require_aligned
from np_lightning.stats.scale import ScaleWatch
from np_lightning.stats.selection import labelled_by_score
from np_lightning.stats.settings import Settings
from np_lightning.stats.subgroups import levels_of
from np_lightning.stats.validation import read_values
from np_lightning.stats.verdict import with_errors, with_verdict
from np_lightning.stats.weighting.design import PLANNED_RULE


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
        labels: Taken as right, unless `audit`, or `m0` and `m1`, say otherwise. They may be the names of an
            image model's classes.
        audit: Re-checked labels. A uniform draw can grow between runs, by the same share of each new batch.
            One from `plan_audit` serves only the items that it was planned on.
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
    scores, names, known = heads.columns_of(scores, "score"), heads.head_names, heads.calibrated()
    if given["audit"] is not None:
        given = given | {"audit": audits_by_position(given["audit"], heads.in_order(labels, "label"), names)}
    labels = None if labels is None else heads.columns_of(labels, "label")
    by_subgroup = given["subgroups"] is not None
    by_head = {
        key: value_for_each(given[key], key, names, set(), by_subgroup) for key in ("audit", "m0", "m1")
    }
    parts = {}
    for name, head in known.items():
        at = names.index(name)
        own = given | {key: values[at] for key, values in by_head.items()}
        column = None if labels is None else labels[:, at]
        if column is not None and not which_are_known(column, _ignored(head, own))[1].any():
            column = None  # this finding has not been labelled yet, which need not hold up the others
        with errors_about(f"Head {name!r}"):
            parts[name] = _for_one(head, scores[:, at], column, own, risk / len(known))
    whole = Evaluation(
        len(scores),
        risk,
        moved=any(part.moved for part in parts.values()),
        basis=" ".join(dict.fromkeys(part.basis for part in parts.values() if part.basis)),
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
        warnings=(*filter(None, [scale]), *lacking_arguments(c, given, labels is not None)),
    )
    return whole if labels is None else _with_labels(whole, c, oriented, labels, given)


def _ignored(c: Calibration, given: dict[str, Any]) -> tuple[Label, ...]:
    return *c.ignore, *ignored_labels(given["ignore"])


def _with_labels(
    whole: Evaluation, c: Calibration, scores: Floats, labels: Any, given: dict[str, Any]
) -> Evaluation:
    ignore = _ignored(c, given)
    c = in_class_names(c, labels, ignore, codes_first=True)
    own = given | {"audit": audit_by_position(given["audit"], labels), "ignore": ignore}
    if isinstance(own["m0"], Real) and own["m0"] < 0.5:
        raise CalibrationError(
            "m0 is under .5, like a flip rate. If the labels are that noisy, pass an audit."
        )
    if own["audit"] is not None:
        own |= {"m0": 1.0, "m1": 0.0}
    settings = read_values(
        alpha=c.alpha, delta=whole.risk, rule=PLANNED_RULE, protected=c.coding.protected, **own
    )
    items = read_new_labels(c, labels, settings)
    require_same_promise(c, items, settings)
    notes = [*whole.warnings, *labelled_by_score(scores, c.coding.orient(c.threshold), items, ignore)]
    scores = items.counted(scores)
    notes += label_doubts(c, scores, items, settings)
    whole = replace(whole, n_ignored=whole.n - len(scores), warnings=tuple(notes))
    if items.subgroup is not None:
        return _by_subgroup(whole, c, scores, items, settings)
    return with_verdict(
        with_errors(whole, c, scores, items, settings.m0, settings.m1), c, scores, items, settings.m0
    )


def _by_subgroup(
    whole: Evaluation, c: Calibration, scores: Floats, items: HeldOutLabels, settings: Settings
) -> Evaluation:
    """Only subgroups that were promised something get a verdict.

    They share half the risk; all items have the rest.
    """
    promised, parts, levels, counts = {subgroup_key(part.name) for part in c.subgroups}, {}, [], []
    risk_each = whole.risk / (2 * max(len(promised), 1))
    for index, name in sorted(enumerate(items.subgroup_names), key=lambda pair: pair[1].rjust(20)):
        chosen, noise = items.in_subgroup(index), levels_of(name, settings)
        if not chosen.any():
            continue
        own = c, scores[chosen], items.among(chosen)
        alpha = c.alpha if subgroup_key(name) in promised else None
        part = with_errors(Evaluation(int(chosen.sum()), risk_each, alpha), *own, **noise)
        parts[name] = with_verdict(part, *own, noise["m0"]) if alpha else part
        levels.append((noise["m0"], noise["m1"]))
        counts.append((own[2].n0 + 1e-9, own[2].n1 + 1e-9))
    present = set(map(subgroup_key, parts))
    absent = [own.name for own in c.subgroups if subgroup_key(own.name) not in present]
    parts |= dict.fromkeys(absent, Evaluation(0, risk_each, c.alpha))
    pooled = with_errors(
        whole, c, scores, items, *np.average(levels, axis=0, weights=counts).round(6).tolist()
    )
    share = replace(pooled, risk=whole.risk / (1 + bool(promised)))
    together = with_verdict(share, c, scores, items, min(m0 for m0, _ in levels))
    notes = [f"In {name!r}: {note}" for name, part in parts.items() for note in part.warnings]
    return _with_parts(
        replace(pooled, warnings=(*together.warnings, *notes)), parts, [together, *parts.values()]
    )
