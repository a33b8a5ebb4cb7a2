"""Turn a rule's choice into the `Calibration` that records it."""

from dataclasses import replace

from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.estimates import TAIL_OF_95, Estimates
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.records.coding import Label
from np_lightning.stats.results.calibration import Calibration

_LISTED_CLASSES = 30


def record_of(choice: Choice, sample: Sample, noise: NoiseLevels, target: Target) -> Calibration:
    """Record a threshold, with its settings, its counts and its estimated type II error."""
    # With masks, the sample's entries are runs of pixels, and only the summary counts the pixels.
    counted = sample if sample.sizes is None else choice.summary
    calibration = Calibration(
        threshold=sample.coding.orient(choice.threshold),
        rule=target.rule,
        alpha=target.goal.level,
        delta=target.goal.delta,
        m0=noise.m0,
        m1=noise.m1,
        epsilon=target.epsilon,
        seed=target.seed,
        n0=counted.n0,
        n1=counted.n1,
        n_threshold=choice.n_threshold,
        type2=0.5 if sample.n1 else None,  # all that can be said if the rule saw no item of the other class
        type2_interval=(0.0, 1.0),
        coding=sample.coding,
        summary=choice.summary,
        audit=sample.checked.counts() if sample.checked else None,
        audit_delta=noise.audit_delta,
        weighting=choice.weighting,
        ignore=sample.label_map.ignore,
        n_ignored=sample.n_ignored,
        classes=_largest_classes(sample),
        subgroups=choice.subgroups,
    )
    if not choice.summary.n1:
        return calibration
    type2 = Estimates(calibration, calibration.guarantee).type2(TAIL_OF_95, calibration.threshold_position())
    return replace(
        calibration, type2=float(type2.value), type2_interval=(float(type2.low), float(type2.high))
    )


def _largest_classes(sample: Sample) -> tuple[tuple[Label, int], ...]:
    """List the protected classes and the largest others, with their counts."""
    has_two_classes = not sample.coding.grouped and sample.n1 > 0
    if has_two_classes or sample.sizes is not None:  # `n0` and `n1` say all that is known
        return ()
    counts = sample.class_counts()
    by_importance = sorted(counts, key=lambda label: (label not in sample.coding.protected, -counts[label]))
    return tuple((label, counts[label]) for label in sorted(by_importance[:_LISTED_CLASSES]))
