"""Check a stored calibration against new scores, with or without labels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.diagnostics.new_data import check_new_items, missing_arguments
from np_lightning.stats.diagnostics.sampling import labelled_by_score
from np_lightning.stats.inputs.given_items import GivenItems
from np_lightning.stats.inputs.new_items import gather_new_items, read_new_head
from np_lightning.stats.inputs.types import (
    Answers,
    IgnoredLabels,
    Keys,
    LabelsLike,
    NoiseLevel,
    PerHead,
    SamplingRates,
)
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import check_share, pooled_levels
from np_lightning.stats.messages.about_data import LEVELS_BY_SITE
from np_lightning.stats.messages.diagnostic import by_head
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function
from np_lightning.stats.monitoring.drift import has_drifted
from np_lightning.stats.monitoring.verdict import with_errors, with_verdict
from np_lightning.stats.problem.draws import require_uniform
from np_lightning.stats.problem.sample import NoiseClaim, Sample
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.problem.subgroups import natural_order
from np_lightning.stats.promise.estimates import Estimates
from np_lightning.stats.records.audit_design import AIMED, UNIFORM
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.evaluation import Evaluation
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import DataSettings, HeadName


def evaluate(
    calibration: AnyCalibration,
    scores: ArrayLike,
    labels: LabelsLike | None = None,
    *,
    audit: Answers | Sequence[Answers | None] | None = None,
    m0: PerHead[NoiseLevel] = 1.0,
    m1: PerHead[NoiseLevel] = 0.0,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    subgroups: Keys | None = None,
    sampling_rates: SamplingRates | None = None,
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
        groups: Each must be complete when it is first counted. One that gains items later voids `risk`.
        subgroups: Those that the calibration did not know get estimates, but play no part in the verdict.
        sampling_rates: By label, or one per item, as when all flagged items are read and 5% of the rest.
        ignore: Further labels that mean "unknown", beside the calibration's own.

    The other arguments are those of `calibrate`, or of `calibrate_multilabel`.

    Returns:
        The verdict, and the estimated errors.

    Raises:
        CalibrationError: If the scores or labels cannot be read as the calibration's were.

    Examples:
        >>> from np_lightning import calibrate
        >>> labels = np.arange(2000) % 2
        >>> scores = np.random.default_rng(0).normal(2 * labels)
        >>> calibration = calibrate(scores, labels, alpha=0.1, delta=0.1)
        >>> evaluate(calibration, scores, labels).broken, evaluate(calibration, scores + 0.5, labels).broken
        (False, True)
    """
    risk = check_share("risk", risk, ends_allowed=False)
    if labels is None and audit is not None:
        raise CalibrationError(
            "An audit corrects labels, so pass those too. If only some items have one, pass just those.",
            code="conflicting-settings",
        )
    if isinstance(m0, Real) and float(m0) < 0.5:
        raise CalibrationError(
            "m0 is under .5, like a flip rate. If the labels are that noisy, pass an audit.",
            code="bad-noise-levels",
        )
    settings = DataSettings(
        audit=audit,
        m0=m0,
        m1=m1,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
    )
    items = gather_new_items(calibration.by_head(), scores, labels, settings)
    stored = records_of(calibration)
    risk_each = risk / len(stored)
    heads = items.each_head(lambda name: _evaluate_head(items, name, stored[name], risk_each))
    evaluation = _of_all_heads(heads, risk) if items.has_heads else heads[None]
    evaluation = evaluation.with_diagnostics(items.diagnostics)
    evaluation.raise_warnings()
    return evaluation


def _of_all_heads(heads: Mapping[Any, Evaluation], risk: float) -> Evaluation:
    bases = dict.fromkeys(head.basis for head in heads.values() if head.basis)
    whole = Evaluation(
        n=max(head.n for head in heads.values()),
        risk=risk,
        moved=any(head.moved for head in heads.values()),
        basis=" ".join(bases),
    )
    whole = whole.with_diagnostics(by_head({name: head.diagnostics for name, head in heads.items()}))
    return _with_parts(whole, dict(heads), heads.values())


def _with_parts(whole: Evaluation, parts: dict[str, Evaluation], tests: Iterable[Evaluation]) -> Evaluation:
    """Give `whole` its parts, and the verdict of any of the `tests`, which each had a share of its risk."""
    p_values = [test.p_value * whole.risk / test.risk for test in tests if test.p_value is not None]
    if not p_values:
        return replace(whole, parts=parts)
    p_value = min(1.0, *p_values)
    return replace(whole, parts=parts, p_value=p_value, broken=p_value <= whole.risk)


def _evaluate_head(items: GivenItems, name: HeadName, calibration: Calibration, risk: float) -> Evaluation:
    given_scores, sample, about_input = read_new_head(items, name, calibration)
    scales = items.item_scales
    evaluation = Evaluation(
        n=len(given_scores),
        risk=risk,
        alpha=calibration.alpha,
        moved=has_drifted(calibration, calibration.coding.orient(given_scores), scales, items.group, risk),
        flagged=float(np.average(calibration.cut.flags(given_scores), weights=scales)),
        flagged_before=_flagged_before(calibration),
    )
    about_input += missing_arguments(
        calibration, sample, has_groups=items.group is not None, has_rates=items.has_rates
    )
    evaluation = evaluation.with_diagnostics(about_input)
    if sample is None:
        return evaluation

    if sample.checked is not None:  # an audit takes the place of the noise levels
        sample = replace(sample, noise=NoiseClaim())
    scores = sample.oriented(given_scores)
    _require_fit_audit(calibration, scores, sample)
    _require_fit_noise_claim(sample)
    cut = calibration.oriented_cut
    about_labels = [
        *labelled_by_score(given_scores, cut, sample),
        *check_new_items(calibration, scores, sample),
    ]
    evaluation = replace(evaluation, n_ignored=sample.n_ignored).with_diagnostics(about_labels)
    if sample.subgroup is not None:
        return _by_subgroup(evaluation, calibration, scores, sample)
    evaluation = with_errors(evaluation, cut, scores, sample, sample.noise.m0, sample.noise.m1)
    return with_verdict(evaluation, calibration, scores, sample, sample.noise.m0)


def _flagged_before(calibration: Calibration) -> float:
    """Return the share of the held-out items that the threshold flags."""
    if calibration.rates_by == "item" and calibration.precision and calibration.prevalence:
        # The summary's plain counts would mislead.
        recall = 1 - Estimates(calibration, calibration.guarantee).assumed_type1()
        return recall * calibration.prevalence / calibration.precision
    summary = calibration.summary
    return 1 - sum(calibration.counts_at_threshold()) / (summary.n0 + summary.n1)


def _require_fit_audit(calibration: Calibration, scores: Floats, sample: Sample) -> None:
    """Refuse an audit that would test another quantity than the one that was promised."""
    if sample.checked is None:
        return
    if sample.checked.unanswered:
        raise CalibrationError(
            f"{len(sample.checked.unanswered)} of the audit's items were left blank, which could sway the "
            "verdict either way. Answer every one.",
            code="audit-unfinished",
        )
    require_uniform(sample, seed=0, needed_by="An evaluation")
    if sample.design is not None:
        sample.design.data.require_scores(scores)
    weighting = calibration.weighting
    counts_groups_equally = weighting and weighting.groups and weighting.audit not in (AIMED, UNIFORM)
    if counts_groups_equally and sample.group is not None and not sample.is_audited_by_group:
        raise CalibrationError(
            "The promise is an average over groups, which an audit of single items cannot estimate. "
            f"{_whole_groups_advice()}",
            code="audit-needs-groups",
        )


def _require_fit_noise_claim(sample: Sample) -> None:
    """Refuse noise levels that do not bound the noise where the promise applies."""
    claim = sample.noise
    if sample.group is not None and (claim.m0 < 1 or claim.by_subgroup is not None):
        raise CalibrationError(
            f"m0 counts items, so it does not bound the noise over groups. {_whole_groups_advice()}",
            code="bad-noise-levels",
        )
    if sample.subgroup is not None and claim.m0 < 1:
        raise CalibrationError(
            "m0 and m1 move with a subgroup's prevalence. Give each subgroup its own, as in "
            f"{arg('m0', LEVELS_BY_SITE)}, or an audit.",
            code="bad-noise-levels",
        )


def _whole_groups_advice() -> str:
    return f"Re-check whole groups: {function('plan_audit')}, with {arg('groups')}."


def _by_subgroup(whole: Evaluation, calibration: Calibration, scores: Floats, sample: Sample) -> Evaluation:
    """Estimate the errors in each subgroup, and test those that were promised something.

    Those share half of the risk, and their items together have the other half. If none was promised anything,
    all items together have it all.
    """
    cut = calibration.oriented_cut
    promised = [subgroup.name for subgroup in calibration.subgroups]
    risk_each = whole.risk / (2 * max(len(promised), 1))
    risk_together = whole.risk / 2 if promised else whole.risk

    parts = {}
    levels = []
    label_counts = []
    is_tested = np.full(len(scores), not promised)
    for index, name in sorted(enumerate(sample.subgroup_names), key=lambda pair: natural_order(pair[1])):
        is_member = sample.in_subgroup(index)
        if not is_member.any():
            continue
        members = sample.of_subgroup(index)
        m0, m1 = members.noise.m0, members.noise.m1
        is_promised = bool(matching(name, promised))
        part = Evaluation(int(is_member.sum()), risk_each, calibration.alpha if is_promised else None)
        part = with_errors(part, cut, scores[is_member], members, m0, m1)
        if is_promised:
            part = with_verdict(part, calibration, scores[is_member], members, m0)
            is_tested |= is_member
        parts[name] = part
        levels.append((m0, m1))
        label_counts.append((members.n0, members.n1))
    for name in promised:
        if not matching(name, parts):
            parts[name] = Evaluation(0, risk_each, calibration.alpha)

    mean_m0, mean_m1 = pooled_levels(levels, label_counts)
    pooled = with_errors(whole, cut, scores, sample, mean_m0, mean_m1)
    lowest_m0 = min(m0 for m0, _ in levels)
    together = with_verdict(
        replace(pooled, risk=risk_together),
        calibration,
        scores[is_tested],
        sample.among(is_tested),
        lowest_m0,
    )
    about_parts = [
        diagnostic.within(subgroup=name) for name, part in parts.items() for diagnostic in part.diagnostics
    ]
    pooled = pooled.with_diagnostics([*together.diagnostics, *about_parts])
    return _with_parts(pooled, parts, [together, *parts.values()])
