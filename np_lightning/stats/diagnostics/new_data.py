"""Checks on the new items that a stored calibration is evaluated on."""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.diagnostics.audits import (
    fixed_ranks,
    of_early_items,
    picked_by_score,
    unrelated_answers,
)
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test, summarise_sides
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.record import Record

_JUST_PAST, _STEP = 40, 3  # with so many items, such a step is over four standard errors


def missing_arguments(
    record: Record, sample: Sample | None, has_groups: bool, has_rates: bool
) -> Iterator[Diagnostic]:
    """What was said of the held-out items and is not said of these, or the reverse."""
    is_over_groups = record.n_groups > 0
    if is_over_groups and not has_groups:
        yield diagnose("groups-missing")
    if sample is None:
        return
    if sample.group is not None and not is_over_groups:
        yield diagnose("groups-not-promised")
    if record.subgroups and sample.subgroup is None:
        yield diagnose("subgroups-missing")
    # Rates by label do no harm while the labels are taken as right.
    would_matter = record.rates_by == "item" or (record.rates_by and sample.checked is not None)
    if would_matter and not has_rates and sample.design is None:
        yield diagnose("rates-missing")


def check_new_items(record: Record, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """`scores` are low for the protected class."""
    audit = sample.checked
    if sample.n0 and sample.n1:
        are_right = audit is None and sample.noise.m0 == 1 and not sample.noise.by_subgroup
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
    if sample.group is None and not sample.sampling.by_item:
        yield from _thinned_at(record.oriented_cut, scores, sample)
    yield from fixed_ranks(scores, sample)


def _thinned_at(cut: Cut, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """A step in the scores' density just at the threshold, beyond the slope on either side of it."""
    distances = scores - cut.threshold
    past = distances[cut.releases(scores)]
    if len(past) < 2 * _JUST_PAST or sample.positions is not None:  # ignored items show it more plainly
        return
    nearest = np.sort(np.partition(past, _JUST_PAST)[:_JUST_PAST])
    # Ties, or a gap between the classes, leave no even density to compare with.
    if (
        len(np.unique(nearest)) < _JUST_PAST // 2
        or not 0.25 * nearest[-1] < np.median(nearest) < 0.8 * nearest[-1]
    ):
        return
    near = (-2 * nearest[-1] < distances) & (distances <= 2 * nearest[-1])
    quarter, ratios = np.ceil(distances[near] / nearest[-1]).clip(-1, 2).astype(int) + 1, []
    for weights in (None, sample.item_scales()[near]):  # rates by label may account for it
        far_kept, kept, released, far_released = np.bincount(quarter, weights, 4) + 1
        slopes = far_kept / kept, kept / far_kept, released / far_released
        ratios.append(kept / released / max(slopes))
    if min(ratios) > _STEP:
        yield diagnose("thinned-at-threshold", ratio=ratios[0])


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
