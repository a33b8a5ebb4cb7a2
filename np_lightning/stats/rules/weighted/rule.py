"""The weighted rule: one test for aimed audits, groups and unevenly sampled labels.

Each unit gets a Z whose mean has the sign of the true type I error less alpha, and Gaffke's test asks whether
that mean is negative. docs/weighted-rule.md has the proof.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.estimates import Estimate, weighted_share
from np_lightning.stats.maths.summary import summarise_sized
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.rates import are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.audit_design import UNIFORM, WHOLE_GROUPS
from np_lightning.stats.records.record import Record, Weighting
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule
from np_lightning.stats.rules.proof import why_unproved
from np_lightning.stats.rules.uniform_audit import require_uniform
from np_lightning.stats.rules.weighted.search import lowest_safe_threshold
from np_lightning.stats.rules.weighted.weights import Weights, find_weights


class Weighted(Rule):
    title = "the weighted rule"
    uses_weights = True

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        noise, audit = NoiseLevels(target.m0, target.m1), sample.audit
        require_uniform(sample, target)
        if audit is not None and _audit_kind(sample) == UNIFORM:
            counting.require_items(
                self, int(audit.truly.sum()), "audited items that are truly protected", target, noise
            )
        elif audit is None and sample.group is not None:
            groups = len(np.unique(sample.group[sample.is_protected]))
            counting.require_items(self, groups, "groups with items labelled protected", target, noise)
        elif audit is None:
            counting.require_items(self, sample.n0, counting.LABELLED_PROTECTED, target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        alpha, delta = counting.remaining(target, noise)
        protected, other = (
            counting.sorted_where(scores, side) for side in (sample.is_protected, ~sample.is_protected)
        )
        weights = find_weights(scores, sample, alpha, (protected, other))
        threshold = lowest_safe_threshold(weights.units, weights.kept, weights.released, weights.bound, delta)
        if threshold is None:
            blanks = ", answer the blank ones" if sample.audit and sample.audit.unanswered else ""
            raise CalibrationError(
                f"No threshold can be certified at {arg('alpha', alpha)} and {arg('delta', delta)}: the "
                "protected items that were seen weigh too little against one that could have gone unseen. "
                f"Add held-out items or groups, plan a larger audit afresh{blanks}, or raise alpha or delta."
            )
        if sample.sizes is None:
            choice = counting.choice_among(threshold, [protected], other, target)
        else:
            summary = summarise_sized(scores, sample.is_protected, sample.sizes, threshold)
            choice = Choice(threshold, summary.n0, summary)
        weighting = _weighting(weights, sample, np.array(choice.summary.cutoffs))
        return replace(choice, weighting=weighting)

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        choice = super().summarise_at(threshold, scores, sample, target)
        if sample.sizes is not None:
            choice = replace(
                choice, summary=summarise_sized(scores, sample.is_protected, sample.sizes, threshold)
            )
        weights = find_weights(scores, sample, target.alpha)
        return replace(choice, weighting=_weighting(weights, sample, np.array(choice.summary.cutoffs)))

    def type1_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        return weighted_share(np.array(_of(record).released0)[at], np.array(_of(record).size0)[at], risk)

    def type2_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        return weighted_share(1 - np.array(_of(record).released1)[at], np.array(_of(record).size1)[at], risk)

    def summary_noise(self, record: Record) -> NoiseLevels:
        """The mixes of the true classes that fit the labels' scores best. Aimed counts would mislead."""
        weighting, summary = _of(record), record.summary
        apart = np.subtract(weighting.released0, weighting.released1)
        if not record.audit or not apart.any():
            return NoiseLevels(record.m0, record.m1)
        m0, m1 = (
            float(np.clip((above / max(n, 1) - weighting.released1) @ apart / (apart @ apart), 0, 1))
            for above, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
        )
        return NoiseLevels(m0, m1)

    def assumed_type1(self, record: Record) -> float:
        return _of(record).released0[record.threshold_position()]


def _of(record: Record) -> Weighting:
    if record.weighting is None:
        raise CalibrationError(
            "The stored calibration lacks its weighting, so it was edited. Calibrate again."
        )
    return record.weighting


def _audit_kind(sample: Sample) -> str:
    if sample.audit is None:
        return ""
    if sample.is_audited_by_group:
        return WHOLE_GROUPS
    return sample.audit.design.kind if sample.audit.design else UNIFORM


def _weighting(weights: Weights, sample: Sample, cutoffs: Floats) -> Weighting:
    found = weights.released_shares(cutoffs)
    shares = [tuple(share.round(7).tolist()) for share, _ in found]
    sizes = [tuple(size.round(1).tolist()) for _, size in found]
    rates = sample.sampling.rates
    return Weighting(
        _audit_kind(sample),
        0 if sample.group is None else int(sample.group.max()) + 1,
        sample.sizes is not None,
        () if rates is None or are_even(rates) else tuple(rates.items()),
        why_unproved(sample, RULE),
        *shares,
        *sizes,
    )


RULE = Weighted()
