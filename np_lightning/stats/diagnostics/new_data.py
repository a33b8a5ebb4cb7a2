"""Checks on the new items that a stored calibration is evaluated on."""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.diagnostics.audits import of_early_items, picked_by_score, unrelated_answers
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test, summarise_sides
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.record import FIXED_COUNTS, Record
from np_lightning.stats.settings import Settings


def missing_arguments(record: Record, settings: Settings, sample: Sample | None) -> Iterator[Diagnostic]:
    """What was said of the held-out items and is not said of these, or the reverse."""
    weighting = record.weighting
    is_over_groups = bool(weighting and weighting.groups)
    if is_over_groups and settings.groups is None:
        yield diagnose("groups-missing")
    if sample is None:
        return
    if sample.group is not None and not is_over_groups:
        yield diagnose("groups-not-promised")
    if record.subgroups and sample.subgroup is None:
        yield diagnose("subgroups-missing")
    # Our own split's rates say nothing of how new items are drawn.
    was_uneven = weighting and weighting.sampling_rates and weighting.approximate != FIXED_COUNTS
    if was_uneven and sample.sampling.rates is None and sample.audit is not None and sample.design is None:
        yield diagnose("rates-missing")


def check_new_items(record: Record, scores: Floats, sample: Sample, target: Target) -> Iterator[Diagnostic]:
    """`scores` are low for the protected class."""
    audit = sample.audit
    if sample.n0 and sample.n1:
        are_right = audit is None and target.m0 == 1 and not target.subgroup_levels
        yield from _unlike_held_out(record, scores, sample, are_right)
    promised, given = [part.name for part in record.subgroups], sample.subgroup_names
    absent = [name for name in promised if not matching(name, given)]
    others = [name for name in given if not matching(name, promised)]
    if absent and others:
        yield diagnose("subgroups-renamed", absent=sorted(absent)[:12], other=min(others))
    if audit is not None and audit.design is None:
        early = list(of_early_items(audit, sample))
        yield from early
        if not early and sample.group is None:
            yield from picked_by_score(audit, scores, sample.is_protected)
    yield from unrelated_answers(audit)


def _unlike_held_out(record: Record, scores: Floats, sample: Sample, are_right: bool) -> Iterator[Diagnostic]:
    summary, before = summarise_sides(scores, sample.is_protected), record.summary
    area = rank_test(summary)[0]
    if points_the_wrong_way(summary):
        yield diagnose("scores-reversed", protected=sample.label_map.protected)
    elif len(before.cutoffs) > 20 and np.array_equal(record.coding.orient(scores), sample.labels):
        yield diagnose("scores-are-labels")
    elif are_right and before.n1 and _has_fallen_to_chance(area, before, sample):
        yield diagnose("scores-unrelated", area=area)


def _has_fallen_to_chance(area: float, before: ScoreSummary, sample: Sample) -> bool:
    sizes = sample.independent_counts(), (before.n0, before.n1)
    now, then = ((1 / n0 + 1 / n1) / 12 for n0, n1 in sizes)  # variances
    return bool(area < min(0.5 + 3 * now**0.5, rank_test(before)[0] - max(5 * (now + then) ** 0.5, 0.1)))
