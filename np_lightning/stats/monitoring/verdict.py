"""Both errors of a stored threshold on new items, and the test of whether its promise is broken.

Scores are low for the protected class.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.diagnostics.threshold import is_noise_overstated
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.estimates import Estimate, share, unmix, weighted_share
from np_lightning.stats.maths.noise import CLEAN, type1_weight, type2_weight
from np_lightning.stats.maths.sequential import anytime_p_value
from np_lightning.stats.maths.summary import summarise_sides
from np_lightning.stats.messages.diagnostic import diagnose
from np_lightning.stats.problem.precision import precision_and_prevalence
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.estimates import TAIL_OF_95, Estimates
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.evaluation import Evaluation
from np_lightning.stats.rules.weighted.rule import weigh


def with_errors(
    evaluation: Evaluation, cut: Cut, scores: Floats, sample: Sample, m0: float, m1: float
) -> Evaluation:
    """Add the estimated errors and precision, for labels with the noise `m0` and `m1`, and their basis."""
    if sample.checked is not None and not len(sample.checked.positions):
        return evaluation
    type1, type2 = _errors(cut, scores, sample, m0, m1)
    precision, prevalence = precision_and_prevalence(scores, cut, sample, m0, m1)
    evaluation = replace(evaluation, precision=precision, prevalence=prevalence)
    if type1 is not None:
        evaluation = replace(evaluation, type1=float(type1.value), type1_interval=_interval(type1))
    if type2 is not None:
        evaluation = replace(evaluation, type2=float(type2.value), type2_interval=_interval(type2))

    basis = "The labels are right."
    if sample.checked is not None:
        has_rates = sample.sampling.is_uneven or sample.sampling.rates
        drawn = "at the given sampling rates" if has_rates else "without regard to their labels"
        basis = f"The re-checked labels are right, and the items were drawn {drawn}."
    elif m0 < 1 and type1 is not None:
        by_labels = np.mean(cut.releases(scores[sample.is_protected]))
        basis = (
            f"The verdict: that the noise is no heavier than m0={m0:.4g}. The estimates: that it is exactly "
            f"m0={m0:.4g}, m1={m1:.4g}, by class alone. With less noise the type I error is higher, up to "
            f"{by_labels:.1%}."
        )
        if is_noise_overstated(summarise_sides(scores, sample.is_protected), m0, m1):
            warning = diagnose("noise-hides-misses", m0=m0, m1=m1, raw=by_labels)
            evaluation = evaluation.with_diagnostics([warning])
    if sample.sampling.by_item and sample.checked is None:
        basis += " Each item was drawn by lot, at its given rate."
    if sample.group is not None:
        basis += " Each group is complete: none gains items between runs."
    return replace(evaluation, basis=basis)


def _interval(estimate: Estimate) -> tuple[float, float]:
    return float(estimate.low), float(estimate.high)


def _errors(
    cut: Cut, scores: Floats, sample: Sample, m0: float, m1: float
) -> tuple[Estimate | None, Estimate | None]:
    """Estimate the type I and the type II error; None for one that lacks the items that it needs."""
    released0, released1 = _released_shares(cut, scores, sample)
    type1 = unmix(released0, released1, type1_weight(m0, m1))
    type2 = unmix(_complement(released1), _complement(released0), type2_weight(m0, m1))
    is_protected = sample.is_protected if sample.checked is None else sample.checked.truly
    has_protected = is_protected.any()
    has_others = not is_protected.all()
    if (m0, m1) != CLEAN and not (has_protected and has_others):  # undoing the noise takes both labels
        return None, None
    return type1 if has_protected else None, type2 if has_others else None


def _released_shares(cut: Cut, scores: Floats, sample: Sample) -> list[Estimate]:
    """Estimate the share released, of the protected items and of the others: by the audit, or by label."""
    sampling = sample.sampling
    if sample.group is not None or sampling.rates or sampling.by_item or sample.design is not None:
        by_class = weigh(scores, sample).released_shares(np.array([cut.threshold]))
        return [weighted_share(released[0], size[0], TAIL_OF_95) for released, size in by_class]
    is_protected = sample.is_protected
    if sample.checked is not None:
        scores = scores[sample.checked.positions]
        is_protected = sample.checked.truly
    is_released = cut.releases(scores)
    return [
        share(is_released[in_class].sum(), max(in_class.sum(), 1), TAIL_OF_95)
        for in_class in (is_protected, ~is_protected)
    ]


def _complement(estimate: Estimate) -> Estimate:
    return Estimate(1 - estimate.value, 1 - estimate.high, 1 - estimate.low)


def with_verdict(
    evaluation: Evaluation, calibration: Calibration, scores: Floats, sample: Sample, m0: float
) -> Evaluation:
    """Add the test of the promise, at the evaluation's `risk`, for labels with noise no heavier than `m0`."""
    goal = calibration.guarantee.goal
    is_protected = sample.is_protected if sample.checked is None else sample.checked.truly
    if not goal.risk.concerns(is_protected).any():
        return evaluation
    weights = weigh(scores, sample)

    def p_value_at(m0: float) -> float:
        level = 1 - m0 * (1 - goal.level)  # at worst, every wrongly labelled item counts as an error
        terms = weights.terms(goal.risk, level)
        values, counts = terms.at(calibration.oriented_cut.threshold)
        return anytime_p_value(values, counts, terms.lowest)

    p_value = p_value_at(m0)
    evaluation = replace(evaluation, broken=p_value <= evaluation.risk, p_value=p_value)
    labels_taken_as_right = sample.checked is None and m0 == 1
    if not (evaluation.broken and labels_taken_as_right):
        return evaluation
    held_out_m0 = _m0_at_calibration(calibration)
    if not 0 < held_out_m0 < 1 or p_value_at(held_out_m0) <= evaluation.risk:
        return evaluation
    if calibration.m0 < 1:
        return evaluation.with_diagnostics([diagnose("noise-may-explain-verdict", m0=calibration.m0)])
    return evaluation.with_diagnostics([diagnose("unaudited-verdict")])


def _m0_at_calibration(calibration: Calibration) -> float:
    """Return the m0 that accounts for the wrong labels which the calibration knew of."""
    audit = calibration.audit
    if audit and calibration.weighting:  # an aimed audit's plain counts are no sample of the labels
        m0, _ = Estimates(calibration, calibration.guarantee).noise_levels()
        return m0
    if audit and audit.checked0:
        audited_m0, _ = audit.levels()
        return min(calibration.m0, audited_m0)
    return calibration.m0
