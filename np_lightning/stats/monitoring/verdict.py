"""Both errors of a stored threshold on new items, and the test of whether the first exceeds alpha."""

from dataclasses import replace

import numpy as np

from np_lightning.stats.diagnostics.threshold import is_noise_overstated
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.estimates import Estimate, share, unmix, weighted_share
from np_lightning.stats.maths.noise import type1_weight, type2_weight
from np_lightning.stats.maths.sequential import anytime_p_value
from np_lightning.stats.maths.summary import summarise_sides
from np_lightning.stats.messages.diagnostic import diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.record import Record
from np_lightning.stats.results.evaluation import Evaluation
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.rules.precision import precision_and_prevalence
from np_lightning.stats.rules.weighted.weights import find_weights, lowest_value

_TAIL = 0.025


def with_errors(
    start: Evaluation, c: Record, scores: Floats, sample: Sample, m0: float, m1: float
) -> Evaluation:
    """`scores` are low for the protected class."""
    if sample.audit is not None and not len(sample.audit.positions):
        return start
    threshold = c.coding.orient(c.threshold)
    (type1, interval1), (type2, interval2) = _errors(scores, threshold, sample, m0, m1)
    basis, diagnostics = "The labels are right.", []
    if sample.audit is not None:
        drawn = (
            "at the given sampling rates"
            if sample.sampling.is_uneven or sample.sampling.rates
            else "without regard to their labels"
        )
        basis = f"The re-checked labels are right, and the items were drawn {drawn}."
    elif m0 < 1 and type1 is not None:
        raw = np.mean(scores[sample.is_protected] > threshold)
        basis = (
            f"The verdict: that the noise is no heavier than m0={m0:.4g}. The estimates: that it is exactly "
            f"m0={m0:.4g}, m1={m1:.4g}, by class alone. With less noise the type I error is higher, up to "
            f"{raw:.1%}."
        )
        if is_noise_overstated(summarise_sides(scores, sample.is_protected), m0, m1):
            diagnostics.append(diagnose("noise-hides-misses", m0=m0, m1=m1, raw=raw))
    if sample.sampling.by_item and sample.audit is None:
        basis += " Each item was drawn by lot, at its given rate."
    if sample.group is not None:
        basis += " Each group is complete: none gains items between runs."
    precision, prevalence = precision_and_prevalence(scores, threshold, sample, m0, m1)
    start = replace(start, precision=precision, prevalence=prevalence)
    found = replace(
        start, type1=type1, type1_interval=interval1, type2=type2, type2_interval=interval2, basis=basis
    )
    return found.with_diagnostics(diagnostics)


def with_verdict(start: Evaluation, c: Record, scores: Floats, sample: Sample, m0: float) -> Evaluation:
    if not (sample.is_protected if sample.audit is None else sample.audit.truly).any():
        return start
    threshold = c.coding.orient(c.threshold)

    def p_value(m0: float) -> float:
        bound = 1 - m0 * (1 - c.alpha)  # at worst, every wrongly labelled item counts as a miss
        weights = find_weights(scores, sample, bound)
        values = weights.units.sums(weights.kept, weights.released, np.full(len(weights.kept), threshold))
        return anytime_p_value(*values, lowest_value(sample, bound))

    found, diagnostics = p_value(m0), []
    known = _purity_at_calibration(c)
    if found <= start.risk and not sample.audit and m0 == 1 > known > 0 and p_value(known) > start.risk:
        diagnostics.append(
            diagnose("noise-may-explain-verdict", m0=c.m0) if c.m0 < 1 else diagnose("unaudited-verdict")
        )
    return replace(start, broken=found <= start.risk, p_value=found).with_diagnostics(diagnostics)


def _purity_at_calibration(c: Record) -> float:
    """The m0 that accounts for the wrong labels which the calibration knew of."""
    if c.audit and c.weighting:  # an aimed audit's plain counts are no sample of the labels
        return find_rule(c.rule).summary_noise(c).levels()[0]
    return min(c.m0, c.audit.levels()[0] if c.audit and c.audit.checked0 else 1)


def _errors(
    scores: Floats, threshold: float, sample: Sample, m0: float, m1: float
) -> list[tuple[float | None, tuple[float, float]]]:
    audit = sample.audit
    truly = sample.is_protected if audit is None else audit.truly
    if (
        sample.group is None
        and not sample.sampling.rates
        and not sample.sampling.by_item
        and (audit is None or audit.design is None)
    ):
        released = (scores if audit is None else scores[audit.positions]) > threshold
        above = [share(released[side].sum(), max(side.sum(), 1), _TAIL) for side in (truly, ~truly)]
    else:
        shares = find_weights(scores, sample, 0.5).released_shares(np.array([threshold]))
        above = [weighted_share(rate[0], size[0], _TAIL) for rate, size in shares]
    below = [Estimate(1 - part.value, 1 - part.high, 1 - part.low) for part in above]
    estimates = (
        unmix(above[0], above[1], type1_weight(m0, m1)),
        unmix(below[1], below[0], type2_weight(m0, m1)),
    )
    seen = [truly.any(), not truly.all()]
    known = [own and (all(seen) or (m0, m1) == (1, 0)) for own in seen]
    return [
        (float(e.value), (float(e.low), float(e.high))) if own else (None, (0.0, 1.0))
        for e, own in zip(estimates, known, strict=True)
    ]
