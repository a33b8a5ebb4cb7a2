"""Check the new items that a stored calibration is evaluated on.

The `record` is the stored calibration, and the `sample` is the new items. Scores are low for the protected
class here, so a threshold *flags* the items up to it, and *releases* those past it.
"""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.diagnostics.audits import (
    fixed_ranks,
    of_early_items,
    picked_by_score,
    unrelated_answers,
)
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test, summarise_sides
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.record import Record

_MOST_SUBGROUPS_SHOWN = 12
_FEW_DISTINCT_SCORES = 20  # held-out scores with no more values may have been labels themselves

# With so many items, such a step in their density is over four standard errors.
_ITEMS_JUST_PAST = 40
_CLEAR_STEP = 3
# Where the median of those items may lie, as a share of the way to the last, if they are spread evenly.
_LOWEST_MEDIAN = 0.25
_HIGHEST_MEDIAN = 0.8

# For the area under the ROC curve.
_NEAR_CHANCE = 3  # standard errors
_CLEAR_FALL = 5  # standard errors
_MATERIAL_FALL = 0.1


def missing_arguments(
    record: Record, sample: Sample | None, has_groups: bool, has_rates: bool
) -> Iterator[Diagnostic]:
    """Warn of what was said of the held-out items and is not said of these, or the reverse."""
    is_over_groups = record.n_groups > 0
    if is_over_groups and not has_groups:
        yield diagnose("groups-missing")
    if sample is None:
        return
    if sample.group is not None and not is_over_groups:
        yield diagnose("groups-not-promised")
    if record.subgroups and sample.subgroup is None:
        yield diagnose("subgroups-missing")
    if _would_rates_matter(record, sample) and not has_rates and sample.design is None:
        yield diagnose("rates-missing")


def _would_rates_matter(record: Record, sample: Sample) -> bool:
    """Tell whether sampling rates like those of the held-out items would change the estimates."""
    if not record.rates_by:
        return False
    # Rates by label do no harm while the labels are taken as right.
    return record.rates_by == "item" or sample.checked is not None


def check_new_items(record: Record, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """Warn of new scores, subgroups or answers that would make the evaluation misleading."""
    if sample.n0 and sample.n1:
        yield from _unlike_held_out(record, scores, sample)
    yield from _renamed_subgroups(record, sample)
    yield from _audit_not_random(scores, sample)
    yield from unrelated_answers(sample.checked)
    if sample.group is None and not sample.sampling.by_item:
        yield from _thinned_at(record.oriented_cut, scores, sample)
    yield from fixed_ranks(scores, sample)


def _unlike_held_out(record: Record, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """Warn of scores that point the wrong way, that are the labels, or that tell nothing of them."""
    summary = summarise_sides(scores, sample.is_protected)
    held_out = record.summary
    had_many_values = len(held_out.cutoffs) > _FEW_DISTINCT_SCORES
    if points_the_wrong_way(summary):
        yield diagnose("scores-reversed", protected=sample.label_map.protected)
    elif had_many_values and np.array_equal(record.coding.orient(scores), sample.labels):
        yield diagnose("scores-are-labels")
    elif held_out.n1 and _are_labels_taken_as_right(sample):
        area, _ = rank_test(summary)
        if _has_fallen_to_chance(area, held_out, sample):
            yield diagnose("scores-unrelated", area=area)


def _are_labels_taken_as_right(sample: Sample) -> bool:
    return sample.checked is None and sample.noise.m0 == 1 and not sample.noise.by_subgroup


def _has_fallen_to_chance(area: float, held_out: ScoreSummary, sample: Sample) -> bool:
    """Tell whether the new `area` under the ROC curve is near a half, and well below the held-out one."""
    variance = _variance_of_area(*sample.independent_counts())
    is_near_chance = area < 0.5 + _NEAR_CHANCE * variance**0.5

    held_out_area, _ = rank_test(held_out)
    error_of_fall = (variance + _variance_of_area(held_out.n0, held_out.n1)) ** 0.5
    has_fallen = area < held_out_area - max(_CLEAR_FALL * error_of_fall, _MATERIAL_FALL)
    return bool(is_near_chance and has_fallen)


def _variance_of_area(n0: float, n1: float) -> float:
    """Approximate the variance of the area under the ROC curve, for scores at chance level."""
    return (1 / n0 + 1 / n1) / 12


def _renamed_subgroups(record: Record, sample: Sample) -> Iterator[Diagnostic]:
    """Warn if some promised subgroups are absent, while others have turned up."""
    promised = [subgroup.name for subgroup in record.subgroups]
    absent = [name for name in promised if not matching(name, sample.subgroup_names)]
    unpromised = [name for name in sample.subgroup_names if not matching(name, promised)]
    if absent and unpromised:
        shown = sorted(absent)[:_MOST_SUBGROUPS_SHOWN]
        yield diagnose("subgroups-renamed", absent=shown, other=min(unpromised))


def _audit_not_random(scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """Warn if an audit that has no plan seems to have taken the first items, or to have gone by score."""
    audit = sample.checked
    if audit is None or audit.design is not None:
        return
    about_early_items = list(of_early_items(audit, sample))
    if about_early_items:
        yield from about_early_items
    elif sample.group is None:
        yield from picked_by_score(audit, scores, sample.is_protected)


def _thinned_at(cut: Cut, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """Warn of a step in the scores' density just at the threshold, beyond the slope on either side of it.

    The items are counted in four bins of one width: two on the flagged side, then two on the released side.
    """
    if sample.positions is not None:  # ignored items show it more plainly
        return
    distances = scores - cut.threshold
    width = _bin_width(distances[cut.releases(scores)])
    if width is None:
        return
    is_in_bins = (-2 * width < distances) & (distances <= 2 * width)
    bins = np.ceil(distances[is_in_bins] / width).clip(-1, 2).astype(int) + 1  # from 0 to 3
    step = _step_in_density(bins, weights=None)
    # Rates by label may account for it.
    weighted_step = _step_in_density(bins, weights=sample.item_scales()[is_in_bins])
    if min(step, weighted_step) > _CLEAR_STEP:
        yield diagnose("thinned-at-threshold", ratio=step)


def _bin_width(released_distances: Floats) -> float | None:
    """Measure how far past the threshold the nearest released items reach. None if they are few or uneven."""
    if len(released_distances) < 2 * _ITEMS_JUST_PAST:
        return None
    nearest = np.sort(np.partition(released_distances, _ITEMS_JUST_PAST)[:_ITEMS_JUST_PAST])
    width = nearest[-1]
    # Ties, or a gap between the classes, leave no even density to compare with.
    if len(np.unique(nearest)) < _ITEMS_JUST_PAST // 2:
        return None
    is_even = _LOWEST_MEDIAN * width < np.median(nearest) < _HIGHEST_MEDIAN * width
    return width if is_even else None


def _step_in_density(bins: Ints, weights: Floats | None) -> float:
    """Divide the fall in density across the threshold by the steepest slope beside it."""
    totals = np.bincount(bins, weights, minlength=4) + 1  # so that none is zero
    far_flagged, flagged, released, far_released = totals
    steepest_slope = max(far_flagged / flagged, flagged / far_flagged, released / far_released)
    return flagged / released / steepest_slope
