"""The weighted rule: one test for any risk, and for aimed audits, groups and unevenly sampled labels.

The sample gives each independent unit a weight. The goal's risk turns that into a term whose mean is at least
0 wherever the promise fails, and Gaffke's test asks whether that mean is negative. docs/weighted-rule.md has
the proof.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import ScoreSummary, summarise_sides, summarise_sized
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.draws import require_uniform
from np_lightning.stats.problem.rates import are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Goal, Target
from np_lightning.stats.records.audit_design import UNIFORM, WHOLE_GROUPS
from np_lightning.stats.records.record import Weighting
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Rule
from np_lightning.stats.rules.proof import require_covered, why_unproved
from np_lightning.stats.rules.weighted.by_group import GroupWeights
from np_lightning.stats.rules.weighted.by_item import weigh_alike_items, weigh_each_item
from np_lightning.stats.rules.weighted.search import last_safe_threshold
from np_lightning.stats.rules.weighted.weights import Weights

_SHARE_DIGITS = 7  # which keeps a stored record short


class Weighted(Rule):
    name = "weighted"
    title = "the weighted rule"
    uses_weights = True

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        require_covered(sample, target)
        require_uniform(sample, target.seed, arg("rule", self.name))
        noise = NoiseLevels(sample.noise.m0, sample.noise.m1)
        risk = target.goal.risk
        if sample.checked is None:
            is_concerned = risk.concerns(sample.is_protected)
            if sample.group is None:
                n_units = int(np.count_nonzero(is_concerned))
                what = f"held-out items labelled {risk.population}"
            else:
                n_units = len(np.unique(sample.group[is_concerned]))
                what = f"groups with items labelled {risk.population}"
        elif _audit_kind(sample) == UNIFORM:
            n_units = int(np.count_nonzero(risk.concerns(sample.checked.truly)))
            what = f"audited items that are truly {risk.population}"
        else:  # the units weigh differently, so only the test itself can tell
            return noise
        counting.require_items(self, n_units, what, target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        goal = target.goal_to_test(noise.audit_delta)
        protected = counting.sorted_where(scores, sample.is_protected)
        other = counting.sorted_where(scores, ~sample.is_protected)
        weights = weigh(scores, sample, (protected, other))
        terms = weights.terms(goal.risk, goal.level)
        threshold = last_safe_threshold(terms, goal.risk.order, goal.delta)
        if threshold is None:
            raise _no_threshold(goal, sample)
        if sample.sizes is None:
            choice = counting.choice_among(threshold, [protected], other, target)
        else:
            summary = summarise_sized(scores, sample.is_protected, sample.sizes, threshold)
            choice = Choice(threshold, summary.n0, summary)
        return replace(choice, weighting=_weighting(weights, sample, choice.summary, goal))

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        if sample.sizes is None:
            summary = summarise_sides(scores, sample.is_protected, threshold)
        else:
            summary = summarise_sized(scores, sample.is_protected, sample.sizes, threshold)
        weighting = _weighting(weigh(scores, sample), sample, summary, target.goal)
        return Choice(threshold, sample.n0, summary, weighting=weighting)


def weigh(scores: Floats, sample: Sample, sorted_by_label: tuple[Floats, Floats] | None = None) -> Weights:
    """Weigh a sample's units in the way that its design calls for.

    `scores` are low for the protected class. `sorted_by_label` saves sorting them again: those of the items
    labelled protected, and of the others.
    """
    if sample.group is not None and (sample.checked is None or sample.is_audited_by_group):
        return GroupWeights(scores, sample)
    if sample.group is not None or sample.sampling.by_item:
        return weigh_each_item(scores, sample)
    if sorted_by_label is None:
        protected = counting.sorted_where(scores, sample.is_protected)
        other = counting.sorted_where(scores, ~sample.is_protected)
        sorted_by_label = protected, other
    return weigh_alike_items(scores, sample, sorted_by_label)


def _no_threshold(goal: Goal, sample: Sample) -> CalibrationError:
    has_blanks = sample.checked is not None and bool(sample.checked.unanswered)
    about_blanks = ", answer the blank ones" if has_blanks else ""
    return CalibrationError(
        f"No threshold can be certified at {arg('alpha', goal.level)} and {arg('delta', goal.delta)}: the "
        f"{goal.risk.population} items that were seen weigh too little against one that could have gone "
        f"unseen. Add held-out items or groups, plan a larger audit afresh{about_blanks}, or raise alpha or "
        "delta.",
        code="no-threshold",
    )


def _audit_kind(sample: Sample) -> str:
    if sample.checked is None:
        return ""
    if sample.is_audited_by_group:
        return WHOLE_GROUPS
    return sample.design.kind if sample.design else UNIFORM


def _weighting(weights: Weights, sample: Sample, summary: ScoreSummary, goal: Goal) -> Weighting:
    """Record the design, and each true class's estimated share above the summary's cutoffs."""
    # The intervals allow for a negative weight as far as the test does: by the odds of its level.
    protected, other = weights.released_shares(np.array(summary.cutoffs), goal.level / (1 - goal.level))
    rates = sample.sampling.rates
    return Weighting(
        audit=_audit_kind(sample),
        groups=0 if sample.group is None else int(sample.group.max()) + 1,
        masks=sample.sizes is not None,
        sampling_rates=() if rates is None or are_even(rates) else tuple(rates.items()),
        approximate=why_unproved(sample, RULE, goal.risk),
        released0=tuple(protected.released.round(_SHARE_DIGITS).tolist()),
        released1=tuple(other.released.round(_SHARE_DIGITS).tolist()),
        size0=tuple(protected.size.round(1).tolist()),
        size1=tuple(other.size.round(1).tolist()),
    )


RULE = Weighted()
