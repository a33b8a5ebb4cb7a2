"""Where a `Guarantee` is made: what a rule's proof needs of the labels, and whether it covers the design.

It is made from a sample while calibrating, and from the record afterwards. Both go through `_guarantee`.
"""

import numpy as np

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import NoiseLevels
from np_lightning.stats.promise.goal import Goal, Target
from np_lightning.stats.promise.guarantee import Assumption, Guarantee
from np_lightning.stats.promise.risk import MISSES, Misses, Risk
from np_lightning.stats.records.record import AUDIT_BY_ITEM, FIXED_COUNTS, MIXED_RATES, Record, SampleDesign
from np_lightning.stats.rules.interface import Rule, find_rule

_SAME_SCALE = 1e-9


def guarantee_for(rule: Rule, target: Target, sample: Sample, noise: NoiseLevels) -> Guarantee:
    """Say what a threshold that `rule` takes from this sample will promise."""
    risk = target.goal.risk
    counts_groups = rule.uses_weights and sample.group is not None
    assumption = _assumption(
        rule,
        has_audit=sample.checked is not None,
        needs_right_labels=counts_groups or not isinstance(risk, Misses),
        has_others=sample.n1 > 0,
        m0=noise.m0,
    )
    unproved_design = why_unproved(sample, rule, risk)
    return _guarantee(rule, target.goal, target.epsilon, assumption, noise.m0, unproved_design)


def guarantee_of(record: Record) -> Guarantee:
    """Say what a stored threshold promises."""
    rule = find_rule(record.rule)
    assumption = _assumption(
        rule,
        has_audit=record.audit is not None,
        needs_right_labels=record.n_groups > 0,
        has_others=record.n1 > 0,
        m0=record.m0,
    )
    goal = Goal(MISSES, record.alpha, record.delta)
    return _guarantee(rule, goal, record.epsilon, assumption, record.m0, record.design.unproved)


def _guarantee(
    rule: Rule, goal: Goal, epsilon: float, assumption: Assumption, m0: float, unproved_design: str
) -> Guarantee:
    return Guarantee(
        goal=goal,
        epsilon=epsilon,
        assumption=assumption,
        rule=rule.name,
        method=rule.title,
        uses_noise_levels=rule.corrects_noise,
        allows_for_design=rule.uses_weights,
        counts_audit_alone=rule.needs_audit,
        is_asymptotic=rule.is_asymptotic and m0 < 1,
        unproved_design=unproved_design,
    )


def _assumption(
    rule: Rule, *, has_audit: bool, needs_right_labels: bool, has_others: bool, m0: float
) -> Assumption:
    """Name what must be true of the labels.

    Without an audit, noise by class is proved harmless only for the misses of single items.
    """
    if _rests_on_answers(rule, has_audit):
        return Assumption.RIGHT_ANSWERS
    if needs_right_labels:
        return Assumption.RIGHT_LABELS
    if not has_others:
        return Assumption.ALL_PROTECTED
    if not rule.corrects_noise or m0 == 1:
        return Assumption.NOISE_BY_CLASS
    return Assumption.BOUNDED_NOISE if has_audit else Assumption.CLAIMED_NOISE


def _rests_on_answers(rule: Rule, has_audit: bool) -> bool:
    """Tell whether the audit's answers are counted themselves, rather than bound the noise levels."""
    return has_audit and not rule.corrects_noise


def require_covered(sample: Sample, target: Target) -> None:
    """Refuse a goal and a sample for which the weighted rule would seem to promise what it cannot."""
    risk = target.goal.risk
    split_labels = sample.sampling.unmatched_split
    if split_labels and (sample.checked is not None or _has_several_labels(sample, risk)):
        raise CalibrationError(
            f"The split held out the labels {list(split_labels)[:12]} at different rates, but here the "
            f"labels are {list(sample.class_counts())[:12]}, so the rates cannot be undone. Give the split "
            "the labels in this coding.",
            code="uneven-split",
        )
    if isinstance(risk, Misses):
        return
    if not risk.has_the_form_of_a_rate(target.goal.level):
        raise CalibrationError(
            f"The terms of {type(risk).__name__} are not those of a rate of error, as Risk describes them.",
            code="bad-setting",
        )
    # Slips are bounded as shares of the protected items, and a mask's pixels are rounded towards release.
    if target.epsilon or sample.sizes is not None:
        raise CalibrationError("epsilon and masks are proved for misses alone.", code="conflicting-settings")


def _has_several_labels(sample: Sample, risk: Risk) -> bool:
    """Tell whether the risk's population pools items of several labels."""
    is_protected = np.array(list(sample.label_map.sides.values()))
    return bool(np.count_nonzero(risk.concerns(is_protected)) > 1)


def why_unproved(sample: Sample, rule: Rule, risk: Risk) -> str:
    """Say why the proof does not cover the way that these items were drawn; nothing if it does."""
    if rule.uses_weights and sample.is_audited_across_groups:
        return AUDIT_BY_ITEM
    if sample.sampling.fixed_counts:
        # They leave the items of each label independent, which is enough while labels are not pooled.
        pools_labels = _rests_on_answers(rule, sample.checked is not None) or _has_several_labels(
            sample, risk
        )
        if pools_labels or sample.group is not None:
            return FIXED_COUNTS
    if rule.uses_weights and _groups_mix_rates(sample):
        return MIXED_RATES
    return ""


def _groups_mix_rates(sample: Sample) -> bool:
    """Tell whether some group has items that were sampled at different rates."""
    if sample.group is None or not sample.sampling.is_uneven:
        return False
    scales = sample.item_scales()
    mean_in_group = np.bincount(sample.group, scales) / np.bincount(sample.group)
    return bool(np.any(np.abs(mean_in_group[sample.group] - scales) > _SAME_SCALE))


def design_to_record(sample: Sample, guarantee: Guarantee) -> SampleDesign | None:
    """Describe how the items were drawn, for the record; None for a plain sample."""
    sampling = sample.sampling
    rates_by = ""
    if sampling.by_item:
        rates_by = "item"
    elif sampling.own and not are_even(sampling.own):
        rates_by = "label"
    design = SampleDesign(sampling.split_method, rates_by, guarantee.unproved_design, sample.pool)
    return None if design == SampleDesign() else design
