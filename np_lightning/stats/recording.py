"""From a rule's choice to the `Calibration` that records it."""

from dataclasses import replace

from np_lightning.stats import queries
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import Label
from np_lightning.stats.rules.interface import Choice, NoiseLevels, find_rule
from np_lightning.stats.settings import Settings

_LISTED_CLASSES = 30


def record_of(
    choice: Choice, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings, n_ignored: int = 0
) -> Calibration:
    n0, n1 = (labels.n0, labels.n1) if labels.sizes is None else (choice.summary.n0, choice.summary.n1)
    calibration = Calibration(
        threshold=labels.coding.orient(choice.threshold),
        rule=settings.rule,
        alpha=settings.alpha,
        delta=settings.delta,
        m0=noise.m0,
        m1=noise.m1,
        epsilon=settings.epsilon,
        seed=settings.seed,
        n0=n0,
        n1=n1,
        n_threshold=choice.n_threshold,
        type2=0.5 if labels.n1 else None,  # all that can be said if the rule saw no item of the other class
        type2_interval=(0.0, 1.0),
        coding=labels.coding,
        summary=choice.summary,
        warnings=choice.warnings,
        audit=labels.audit.counts() if labels.audit else None,
        audit_delta=noise.audit_delta,
        weighting=choice.weighting,
        ignore=settings.ignore,
        n_ignored=n_ignored,
        classes=_largest_classes(labels),
        subgroups=choice.subgroups,
    )
    if not choice.summary.n1:
        return calibration
    estimate = find_rule(settings.rule).type2_error(calibration, 0.025, calibration.threshold_position())
    return replace(
        calibration, type2=float(estimate.value), type2_interval=(float(estimate.low), float(estimate.high))
    )


def _largest_classes(labels: HeldOutLabels) -> tuple[tuple[Label, int], ...]:
    """Two classes need no list: `n0` and `n1` are their counts."""
    listed = (labels.coding.grouped or not labels.n1) and labels.sizes is None
    counts = queries.class_counts(labels) if listed else {}
    kept = sorted(counts, key=lambda label: (label not in labels.coding.protected, -counts[label]))[
        :_LISTED_CLASSES
    ]
    return tuple((label, counts[label]) for label in sorted(kept))
