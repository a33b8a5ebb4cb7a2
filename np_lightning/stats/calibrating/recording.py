"""From a rule's choice to the `Calibration` that records it."""

from dataclasses import replace

from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.coding import Label
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.rules.interface import Choice, NoiseLevels, find_rule

_LISTED_CLASSES = 30


def record_of(choice: Choice, sample: Sample, noise: NoiseLevels, target: Target) -> Calibration:
    n0, n1 = (sample.n0, sample.n1) if sample.sizes is None else (choice.summary.n0, choice.summary.n1)
    calibration = Calibration(
        threshold=sample.coding.orient(choice.threshold),
        rule=target.rule,
        alpha=target.alpha,
        delta=target.delta,
        m0=noise.m0,
        m1=noise.m1,
        epsilon=target.epsilon,
        seed=target.seed,
        n0=n0,
        n1=n1,
        n_threshold=choice.n_threshold,
        type2=0.5 if sample.n1 else None,  # all that can be said if the rule saw no item of the other class
        type2_interval=(0.0, 1.0),
        coding=sample.coding,
        summary=choice.summary,
        audit=sample.audit.counts() if sample.audit else None,
        audit_delta=noise.audit_delta,
        weighting=choice.weighting,
        ignore=sample.label_map.ignore,
        n_ignored=sample.n_ignored,
        classes=_largest_classes(sample),
        subgroups=choice.subgroups,
    )
    if not choice.summary.n1:
        return calibration
    estimate = find_rule(target.rule).type2_error(calibration, 0.025, calibration.threshold_position())
    return replace(
        calibration, type2=float(estimate.value), type2_interval=(float(estimate.low), float(estimate.high))
    )


def _largest_classes(sample: Sample) -> tuple[tuple[Label, int], ...]:
    """Two classes need no list: `n0` and `n1` are their counts."""
    listed = (sample.coding.grouped or not sample.n1) and sample.sizes is None
    counts = sample.class_counts() if listed else {}
    kept = sorted(counts, key=lambda label: (label not in sample.coding.protected, -counts[label]))[
        :_LISTED_CLASSES
    ]
    return tuple((label, counts[label]) for label in sorted(kept))
