"""What `evaluate` refuses, and what it warns of."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels, read_held_out_labels
from np_lightning.stats.labels import distinct, subgroup_key
from np_lightning.stats.queries import unknown_labels
from np_lightning.stats.rules.uniform_audit import require_uniform
from np_lightning.stats.selection import uneven_audit
from np_lightning.stats.settings import Settings
from np_lightning.stats.subgroups import require_known_subgroups
from np_lightning.stats.summary import ScoreSummary, rank_test, summarise_sides
from np_lightning.stats.weighting.design import AIMED, UNIFORM, PlannedAudit
from np_lightning.stats.weighting.weights import checks_whole_groups


def lacking_arguments(c: Calibration, given: dict[str, Any], has_labels: bool) -> Iterator[str]:
    weighting = c.weighting
    if weighting and weighting.groups and given["groups"] is None:
        yield (
            "The promise is over groups, but these items are taken as independent, which invites false "
            "alarms. Pass `groups`."
        )
    if not has_labels:
        return
    if given["groups"] is not None and not (weighting and weighting.groups):
        yield (
            "The promise is per item, but with `groups` the errors are averages over groups, which count "
            "equally. If large groups do worse, more items are missed than this shows."
        )
    if c.subgroups and given["subgroups"] is None:
        yield "The promise is for each subgroup, but only all items together are checked. Pass `subgroups`."
    # Our own split's rates say nothing of how new items are drawn.
    was_uneven = weighting and weighting.sampling_rates and "split" not in weighting.approximate
    if was_uneven and given["sampling_rates"] is None and not isinstance(given["audit"], PlannedAudit | None):
        yield (
            "The held-out items were sampled by label, but these are taken as a plain sample. If they were "
            "sampled too, misses are hidden. Pass `sampling_rates`; equal ones, if they were not."
        )


def require_same_promise(c: Calibration, items: HeldOutLabels, settings: Settings) -> None:
    """Refuse what would test another quantity than the one that was promised."""
    require_known_subgroups(items, settings)
    is_noisy = isinstance(settings.m0, Mapping) or settings.m0 < 1
    if is_noisy and items.group is not None:
        raise CalibrationError(
            "m0 counts items, so it does not bound the noise over groups. Re-check whole groups, with "
            "plan_audit(..., groups=...)."
        )
    if is_noisy and items.subgroup is not None and not isinstance(settings.m0, Mapping):
        raise CalibrationError(
            "m0 and m1 move with a subgroup's prevalence. Give each subgroup its own, as in "
            "m0={'north': 0.9, 'south': 0.97}, or an audit."
        )
    if c.weighting and c.weighting.groups and c.weighting.audit not in (AIMED, UNIFORM):
        by_item = items.group is not None and items.audit is not None and not checks_whole_groups(items)
        if by_item:
            raise CalibrationError(
                "The promise is an average over groups, which an audit of single items cannot estimate. "
                "Re-check whole groups, with plan_audit(..., groups=...)."
            )


def read_new_labels(c: Calibration, labels: Any, settings: Settings) -> HeldOutLabels:
    items = read_held_out_labels(labels, settings, None, coding=c.coding)
    found = distinct(items.values)
    strays = [
        label
        for label in found
        if isinstance(label, str) != isinstance(c.coding.protected[0], str)
        or not (c.coding.grouped or label in c.coding.decisions)
    ]
    if strays:
        raise CalibrationError(
            f"The labels {strays[:5]} are not among the calibration's, which protects "
            f"{list(c.coding.protected)}. Code them alike, or leave them out with ignore={strays[:5]}."
        )
    if items.audit is not None and items.audit.unanswered:
        raise CalibrationError(
            f"{len(items.audit.unanswered)} of the audit's items were left blank, which could sway the "
            "verdict either way. Answer every one."
        )
    require_uniform(items, settings)
    return items


def label_doubts(c: Calibration, scores: Floats, items: HeldOutLabels, settings: Settings) -> Iterator[str]:
    if items.n0 and items.n1:
        yield from _unlike_held_out(c, scores, items, are_right=items.audit is None and settings.m0 == 1)
    yield from unknown_labels(c, distinct(items.values))
    promised = {subgroup_key(part.name) for part in c.subgroups}
    given = set(map(subgroup_key, items.subgroup_names))
    if promised - given and given - promised:
        yield (
            f"No item is in the promised subgroups {sorted(promised - given)[:12]}, and others, such as "
            f"{min(given - promised)!r}, get no verdict. If they are the same, name them alike."
        )
    if items.audit is not None and items.audit.design is not None:
        items.audit.design.data.require_scores(scores)
    elif uneven := list(uneven_audit(items)):
        yield from uneven
    elif items.audit is not None and items.group is None:
        yield from checks.audit_selection(items.audit, scores, items.is_protected)
    yield from checks.audit_of_other_items(items)


def _unlike_held_out(c: Calibration, scores: Floats, items: HeldOutLabels, are_right: bool) -> Iterator[str]:
    area, z = rank_test(summarise_sides(scores, items.is_protected))
    if checks.point_the_wrong_way(area, z):
        yield (
            "These scores point the other way than the held-out ones did. Check that they are computed "
            f"alike, and that the labels are coded alike: the protected ones are {list(c.coding.protected)}."
        )
    elif len(np.unique(c.summary.cutoffs)) > 20 and np.array_equal(c.coding.orient(scores), items.values):
        yield "Each score equals its item's label, unlike the held-out ones. Check which column is the score."
    elif are_right and c.summary.n1 and _has_fallen_to_chance(area, c.summary, items):
        yield (
            f"These scores are no better than chance on these labels (area under the ROC curve {area:.2f}), "
            "unlike the held-out ones. Check that both are in the same order: rows are paired by position, "
            "not by a data frame's index."
        )


def _has_fallen_to_chance(area: float, before: ScoreSummary, items: HeldOutLabels) -> bool:
    sizes = items.independent_counts(), (before.n0, before.n1)
    now, then = ((1 / n0 + 1 / n1) / 12 for n0, n1 in sizes)  # variances
    return bool(area < min(0.5 + 3 * now**0.5, rank_test(before)[0] - max(5 * (now + then) ** 0.5, 0.1)))
