"""Signs that the items are not the kind of sample that the guarantee takes them for."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.messages.about_data import LEVELS_BY_SITE
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.label_map import is_among
from np_lightning.stats.problem.rates import Rates, are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.guarantee import Assumption, Guarantee
from np_lightning.stats.records.coding import Label

_CLEARLY = 4.0  # standard errors
_MATERIAL_RATIO = 1.5  # a third of the misses could be hidden; a class that is left out seldom does as much
_UNEQUAL = 1.15  # whole groups miss equal shares by less
_FEW_MIXED_GROUPS = 0.02
_NEARLY_ALL_ALONE = 0.99  # groups per item
_PADDING = {-100, 255}  # by convention, these mark the places in a text or a mask that are no item


def check_sampling(sample: Sample, guarantee: Guarantee) -> Iterator[Diagnostic]:
    """Warn of groups, rates and noise levels that were given, but that the guarantee does not allow for."""
    if not guarantee.allows_for_design:
        yield from _ignored_design(sample, guarantee.rule)

    sampling = sample.sampling
    if sampling.fixed_counts and sampling.rates and sample.group is not None:
        users_rates = sampling.own or {}
        split_rates = {label: rate / users_rates.get(label, 1) for label, rate in sampling.rates.items()}
        yield from biased_group_split(sample.labels, sample.label_map.protected, sample.group, split_rates)

    claim = sample.noise
    if (
        guarantee.uses_noise_levels
        and sample.subgroup is not None
        and claim.m0 < 1
        and sample.checked is None
    ):
        yield diagnose("pooled-levels-unused", example=LEVELS_BY_SITE)
    lowest_m0 = min((m0 for m0, _ in (claim.by_subgroup or {}).values()), default=claim.m0)
    if guarantee.assumption is Assumption.RIGHT_LABELS and lowest_m0 < 1:
        yield diagnose("noise-with-groups", m0=lowest_m0)


def _ignored_design(sample: Sample, rule: str) -> Iterator[Diagnostic]:
    if sample.group is not None:
        n_groups = sample.group.max() + 1
        if n_groups < _NEARLY_ALL_ALONE * len(sample.group):
            yield diagnose("groups-ignored", items=len(sample.group), groups=n_groups, rule=rule)
    if sample.sampling.own and not are_even(sample.sampling.own):
        yield diagnose("rates-ignored", rule=rule)


def biased_group_split(
    labels: NDArray, protected: tuple[Label, ...], group: Ints, rates: Rates
) -> Iterator[Diagnostic]:
    """Warn of a stratified split that reached unequal `rates` by preferring some groups with both labels."""
    protected_rates = [rate for label, rate in rates.items() if label in protected]
    other_rates = [rate for label, rate in rates.items() if label not in protected]
    if not protected_rates or not other_rates:
        return
    protected_rate = np.median(protected_rates)
    other_rate = np.median(other_rates)
    if max(protected_rate, other_rate) <= _UNEQUAL * min(protected_rate, other_rate):
        return
    protected_share = np.bincount(group, is_among(labels, protected)) / np.bincount(group).clip(1)
    is_mixed = (protected_share > 0) & (protected_share < 1)
    if np.mean(is_mixed) > _FEW_MIXED_GROUPS:
        yield diagnose("biased-group-split", own=protected_rate, other=other_rate)


def labelled_by_score(given_scores: Floats, oriented_cut: Cut, sample: Sample) -> Iterator[Diagnostic]:
    """Warn if flagged items have a known label far more often than those just past the threshold.

    Misses lie mostly there, so it is there that a lack of labels hides them. `given_scores` are those of all
    items, ignored ones too, on the user's scale.
    """
    if sample.positions is None:
        return
    if sample.group is not None and _PADDING & set(sample.label_map.ignore):
        return
    scores = sample.coding.orient(given_scores)
    is_known = np.zeros(len(scores), dtype=bool)
    is_known[sample.positions] = True
    is_released = oriented_cut.releases(scores)
    released_scores = scores[is_released]
    n_near = min(len(released_scores), len(scores) - len(released_scores)) // 2
    if not n_near:
        return
    farthest_near = np.partition(released_scores, n_near)[n_near]
    known_if_flagged = is_known[~is_released]
    known_if_near = is_known[is_released & (scores <= farthest_near)]

    pooled = np.append(known_if_flagged, known_if_near).mean()
    # At worst, a group's items are labelled or left out together.
    items_together = 1 if sample.group is None else np.bincount(sample.group)[sample.group].mean()
    variance = items_together * pooled * (1 - pooled) * (1 / len(known_if_flagged) + 1 / len(known_if_near))
    flagged_share = known_if_flagged.mean()
    near_share = known_if_near.mean()
    if flagged_share > max(_MATERIAL_RATIO * near_share, near_share + _CLEARLY * np.sqrt(variance)):
        yield diagnose("labelled-by-score", flagged=flagged_share, near=near_share)
