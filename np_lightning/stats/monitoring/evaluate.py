"""Check a stored calibration against new scores, with or without labels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.calibrating.pipeline import by_head
from np_lightning.stats.diagnostics.new_data import check_new_items, missing_arguments
from np_lightning.stats.diagnostics.sampling import labelled_by_score
from np_lightning.stats.inputs.reader import Problem, read_new_items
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
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.messages.about_data import LEVELS_BY_SITE
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function
from np_lightning.stats.monitoring.drift import has_drifted
from np_lightning.stats.monitoring.verdict import with_errors, with_verdict
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import HeadName, Target
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AIMED, UNIFORM
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.evaluation import Evaluation
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.rules.uniform_audit import require_uniform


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
            "An audit corrects labels, so pass those too. If only some items have one, pass just those."
        )
    if isinstance(m0, Real) and float(m0) < 0.5:
        raise CalibrationError(
            "m0 is under .5, like a flip rate. If the labels are that noisy, pass an audit."
        )
    problem = read_new_items(
        calibration.by_head(),
        scores,
        labels,
        risk,
        audit=audit,
        m0=m0,
        m1=m1,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
    )
    records = records_of(calibration)
    heads = problem.each_head(lambda name: _evaluate_head(problem, name, records[name]))
    found = _of_all_heads(heads, risk) if problem.spec.is_multilabel else heads[None]
    found = found.with_diagnostics(problem.diagnostics)
    found.raise_warnings()
    return found


def _of_all_heads(heads: Mapping[Any, Evaluation], risk: float) -> Evaluation:
    whole = Evaluation(
        max(head.n for head in heads.values()),
        risk,
        moved=any(head.moved for head in heads.values()),
        basis=" ".join(dict.fromkeys(head.basis for head in heads.values() if head.basis)),
    ).with_diagnostics(by_head({name: head.diagnostics for name, head in heads.items()}))
    return _with_parts(whole, dict(heads), heads.values())


def _with_parts(whole: Evaluation, parts: dict[str, Evaluation], tests: Iterable[Evaluation]) -> Evaluation:
    """Each of the `tests` had a share of the risk."""
    scaled = [test.p_value * whole.risk / test.risk for test in tests if test.p_value is not None]
    p_value = min(1.0, *scaled) if scaled else None
    return replace(whole, parts=parts, p_value=p_value, broken=p_value is not None and p_value <= whole.risk)


def _evaluate_head(problem: Problem, name: HeadName, c: Calibration) -> Evaluation:
    reduced, sample, diagnostics = problem.new_items(name, c)
    target, n = problem.spec.calibrated()[name], len(reduced)
    whole = Evaluation(
        n,
        target.delta,
        c.alpha,
        moved=has_drifted(
            c, c.coding.orient(reduced), problem.item_scales, problem.unit_sizes(n), target.delta
        ),
        flagged=float(np.average(c.keeps_protected(reduced), weights=problem.item_scales)),
        flagged_before=_flagged_before(c),
    ).with_diagnostics([*diagnostics, *missing_arguments(c, problem.settings, sample)])
    if sample is None:
        return whole
    if sample.audit is not None:  # it takes the place of the noise levels
        target = replace(target, m0=1.0, m1=0.0, subgroup_levels=None)
    scores = sample.oriented(reduced)
    _require_same_promise(c, scores, sample, target)
    whole = replace(whole, n_ignored=sample.n_ignored).with_diagnostics(
        [*labelled_by_score(reduced, c.threshold, sample), *check_new_items(c, scores, sample, target)]
    )
    if sample.subgroup is not None:
        return _by_subgroup(whole, c, scores, sample, target)
    return with_verdict(
        with_errors(whole, c, scores, sample, target.m0, target.m1), c, scores, sample, target.m0
    )


def _flagged_before(c: Calibration) -> float:
    if c.rates_by == "item" and c.precision and c.prevalence:  # the summary's plain counts would mislead
        return (1 - find_rule(c.rule).assumed_type1(c)) * c.prevalence / c.precision
    return 1 - sum(c.counts_at_threshold()) / (c.summary.n0 + c.summary.n1)


def _require_same_promise(c: Calibration, scores: Floats, sample: Sample, target: Target) -> None:
    """Refuse what would test another quantity than the one that was promised."""
    if sample.audit is not None and sample.audit.unanswered:
        raise CalibrationError(
            f"{len(sample.audit.unanswered)} of the audit's items were left blank, which could sway the "
            "verdict either way. Answer every one."
        )
    require_uniform(sample, target)
    if sample.design is not None:
        sample.design.data.require_scores(scores)
    whole_groups = f"Re-check whole groups: {function('plan_audit')}, with {arg('groups')}."
    if (target.m0 < 1 or target.subgroup_levels is not None) and sample.group is not None:
        raise CalibrationError(f"m0 counts items, so it does not bound the noise over groups. {whole_groups}")
    if target.m0 < 1 and sample.subgroup is not None:
        raise CalibrationError(
            "m0 and m1 move with a subgroup's prevalence. Give each subgroup its own, as in "
            f"{arg('m0', LEVELS_BY_SITE)}, or an audit."
        )
    is_over_groups = c.weighting and c.weighting.groups and c.weighting.audit not in (AIMED, UNIFORM)
    if is_over_groups and sample.group is not None and sample.audit and not sample.is_audited_by_group:
        raise CalibrationError(
            "The promise is an average over groups, which an audit of single items cannot estimate. "
            f"{whole_groups}"
        )


def _by_subgroup(
    whole: Evaluation, c: Calibration, scores: Floats, sample: Sample, target: Target
) -> Evaluation:
    """Only subgroups that were promised something get a verdict.

    They share half the risk; their items together have the rest.
    """
    promised, parts, levels, counts = [part.name for part in c.subgroups], {}, [], []
    covered = np.full(len(scores), not promised)
    risk_each = whole.risk / (2 * max(len(promised), 1))
    for index, name in sorted(enumerate(sample.subgroup_names), key=lambda pair: pair[1].rjust(20)):
        chosen, noise = sample.in_subgroup(index), target.in_subgroup(name)
        if not chosen.any():
            continue
        own = c, scores[chosen], sample.of_subgroup(index)
        alpha = c.alpha if matching(name, promised) else None
        part = with_errors(Evaluation(int(chosen.sum()), risk_each, alpha), *own, noise.m0, noise.m1)
        parts[name] = with_verdict(part, *own, noise.m0) if alpha else part
        covered |= chosen & bool(alpha)
        levels.append((noise.m0, noise.m1))
        counts.append((own[2].n0 + 1e-9, own[2].n1 + 1e-9))
    absent = [name for name in promised if not matching(name, parts)]
    parts |= dict.fromkeys(absent, Evaluation(0, risk_each, c.alpha))
    pooled = with_errors(
        whole, c, scores, sample, *np.average(levels, axis=0, weights=counts).round(6).tolist()
    )
    share = replace(pooled, risk=whole.risk / (1 + bool(promised)))
    together = with_verdict(share, c, scores[covered], sample.among(covered), min(m0 for m0, _ in levels))
    in_parts = [own.within(subgroup=name) for name, part in parts.items() for own in part.diagnostics]
    return _with_parts(
        pooled.with_diagnostics([*together.diagnostics, *in_parts]), parts, [together, *parts.values()]
    )
