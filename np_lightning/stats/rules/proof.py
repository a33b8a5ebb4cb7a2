"""Whether a promise is proved, or only approximate. That follows from how the items were drawn."""

import numpy as np

from np_lightning.stats.problem.rates import are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.record import AUDIT_BY_ITEM, FIXED_COUNTS, MIXED_RATES, Record, SampleDesign
from np_lightning.stats.rules.interface import Rule, find_rule


def is_proved(record: Record) -> bool:
    """Whether the promise holds at every sample size."""
    return not approximation(record) and not (find_rule(record.rule).is_asymptotic and record.m0 < 1)


def approximation(record: Record) -> str:
    """What `why_unproved` said. Without a `sample_design`, only the weighted rule kept that."""
    if record.sample_design is not None:
        return record.sample_design.unproved
    return record.weighting.approximate if record.weighting else ""


def why_unproved(sample: Sample, rule: Rule) -> str:
    """Why the proof does not cover this design; empty if it does."""
    if rule.uses_weights and is_audited_by_item(sample):
        return AUDIT_BY_ITEM
    # Fixed counts leave the items of each label independent, which is enough while labels are not pooled.
    pools_labels = rule.holds_for_any_noise(sample.audit is not None) or len(sample.coding.protected) > 1
    if sample.sampling.fixed_counts and (pools_labels or sample.group is not None):
        return FIXED_COUNTS
    if rule.uses_weights and sample.sampling.is_uneven and sample.group is not None:
        scales = sample.item_scales()
        mean_in_group = np.bincount(sample.group, scales) / np.bincount(sample.group)
        if np.any(np.abs(mean_in_group[sample.group] - scales) > 1e-9):
            return MIXED_RATES
    return ""


def is_audited_by_item(sample: Sample) -> bool:
    several_in_one = sample.group is not None and sample.group.max() + 1 < len(sample.group)
    return several_in_one and sample.audit is not None and not sample.is_audited_by_group


def design_of(sample: Sample, rule: Rule) -> SampleDesign | None:
    """None for a plain sample."""
    sampling = sample.sampling
    by_label = "label" if sampling.own and not are_even(sampling.own) else ""
    rates_by = "item" if sampling.by_item else by_label
    design = SampleDesign(sampling.split_method, rates_by, why_unproved(sample, rule), sample.pool)
    return None if design == SampleDesign() else design
