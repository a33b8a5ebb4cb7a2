"""Signs that the items are not the kind of sample that the rule takes them for."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.messages.about_data import LEVELS_BY_SITE
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.label_map import is_among
from np_lightning.stats.problem.rates import Rates, are_even
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.coding import Label
from np_lightning.stats.rules.interface import Rule

_CLEARLY = 4.0  # standard errors
_MATERIAL_RATIO = 1.5  # a third of the misses could be hidden; a class that is left out seldom does as much
_UNEQUAL = 1.15  # whole groups miss equal shares by less
_PADDING = {-100, 255}  # by convention, these mark the places in a text or a mask that are no item


def check_sampling(sample: Sample, rule: Rule, target: Target) -> Iterator[Diagnostic]:
    group, own_rates = sample.group, sample.sampling.own
    if not rule.uses_weights and group is not None and group.max() + 1 < 0.99 * len(group):
        yield diagnose("groups-ignored", items=len(group), groups=group.max() + 1, rule=target.rule)
    if not rule.uses_weights and own_rates and not are_even(own_rates):
        yield diagnose("rates-ignored", rule=target.rule)
    sampling = sample.sampling
    if sampling.fixed_counts and group is not None and sampling.rates:
        of_split = {label: rate / (own_rates or {}).get(label, 1) for label, rate in sampling.rates.items()}
        yield from biased_group_split(sample.labels, sample.label_map.protected, group, of_split)
    if rule.corrects_noise and sample.subgroup is not None and target.m0 < 1 and sample.audit is None:
        yield diagnose("pooled-levels-unused", example=LEVELS_BY_SITE)
    m0 = min((m0 for m0, _ in (target.subgroup_levels or {}).values()), default=target.m0)
    if rule.uses_weights and group is not None and m0 < 1 and sample.audit is None:
        yield diagnose("noise-with-groups", m0=m0)


def biased_group_split(
    labels: NDArray, protected: tuple[Label, ...], group: Ints, rates: Rates
) -> Iterator[Diagnostic]:
    """To reach unequal `rates`, a stratified split must prefer some of the groups that have both labels."""
    sides = [
        [rate for label, rate in rates.items() if (label in protected) == side] for side in (True, False)
    ]
    if not all(sides):
        return
    own, other = map(np.median, sides)
    share = np.bincount(group, is_among(labels, protected)) / np.bincount(group).clip(1)
    if max(own, other) > _UNEQUAL * min(own, other) and np.mean((share > 0) & (share < 1)) > 0.02:
        yield diagnose("biased-group-split", own=own, other=other)


def labelled_by_score(scores: Floats, threshold: float, sample: Sample) -> Iterator[Diagnostic]:
    """`scores` are those of all items, ignored ones too. They and `threshold` are on the user's scale.

    Misses lie mostly just past the threshold, so it is there that a lack of labels hides them.
    """
    if sample.positions is None or (sample.group is not None and _PADDING & set(sample.label_map.ignore)):
        return
    scores, threshold = sample.coding.orient(scores), sample.coding.orient(threshold)
    is_known = np.zeros(len(scores), dtype=bool)
    is_known[sample.positions] = True
    released = scores[scores > threshold]
    count = min(len(released), len(scores) - len(released)) // 2
    if not count:
        return
    flagged = is_known[scores <= threshold]
    near = is_known[(scores > threshold) & (scores <= np.partition(released, count)[count])]
    pooled = np.append(flagged, near).mean()
    # At worst, a group's items are labelled or left out together.
    alike = 1 if sample.group is None else np.bincount(sample.group)[sample.group].mean()
    error = np.sqrt(alike * pooled * (1 - pooled) * (1 / len(flagged) + 1 / len(near)))
    if flagged.mean() > max(_MATERIAL_RATIO * near.mean(), near.mean() + _CLEARLY * error):
        yield diagnose("labelled-by-score", flagged=flagged.mean(), near=near.mean())
