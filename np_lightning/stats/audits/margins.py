"""Predict an audit's *margin*: how far under the goal's level the threshold's error will have to aim.

The test passes once the sum of the terms is negative by more than their noise, plus U times an exponential.
The margin is that quantile, as a share of the risk's population. It is infinite if nothing could pass.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from np_lightning.stats.maths.binomial import Floats, largest_passing_count
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.rules.weighted.by_group import largest_group_term

_BISECTIONS = 30
_MISLABELLED_GROUPS = 0.1  # the share that is assumed


class ExpectedFinds(NamedTuple):
    """What a uniform audit should find of the risk's population.

    Attributes:
        n_items: How many such items.
        scales, squared_scales: Their totals of those, where an item stands for as many as its scale.
        are_alike: Whether every item has the largest scale that the design allows.
    """

    n_items: float
    scales: float
    squared_scales: float
    are_alike: bool


def uniform_margin(finds: ExpectedFinds, largest_scale: float, goal: Goal) -> float:
    """Predict the margin of a uniform audit."""
    level = goal.level
    if finds.are_alike:  # the test is then binomial
        n_found = round(finds.n_items)
        allowed = largest_passing_count(n_found, level, goal.delta) if n_found else -1
        if allowed < 0:
            return math.inf
        return max(level - (allowed + 1) / (finds.n_items + 1), 0)
    _, highest_term = goal.risk.term_range(level)
    bound = highest_term * largest_scale
    if bound * -np.log(goal.delta) >= level * finds.scales:
        return math.inf
    spread = np.sqrt(finds.squared_scales * level * (1 - level))
    margin = float(sum_needed_to_pass(np.array(bound), np.array(spread), goal.delta)) / finds.scales
    return min(float(margin), level)


def group_margin(n_groups: int, inclusion: float, goal: Goal) -> float:
    """Predict the margin where whole groups are re-checked, of `n_groups` that the risk concerns.

    Each is taken to be as uncertain as one item.
    """
    level = goal.level
    bound = largest_group_term(goal.risk, level, inclusion)
    if not n_groups or bound * np.expm1(-np.log(goal.delta) / n_groups) >= level:
        return math.inf
    inflation = 1 - _MISLABELLED_GROUPS + _MISLABELLED_GROUPS / inclusion
    spread = np.sqrt(n_groups * level * (1 - level) * inflation)
    margin = float(sum_needed_to_pass(np.array(bound), np.array(spread), goal.delta)) / n_groups
    return min(margin, level)


def sum_needed_to_pass(bound: Floats, spread: Floats, delta: float) -> Floats:
    """Find what `bound` times an exponential, plus a normal of that `spread`, exceeds with chance delta."""
    low = np.zeros_like(bound)
    high = (bound + spread) * (2 - np.log(delta))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        log_tilted = (
            (spread / bound) ** 2 / 2 - middle / bound + special.log_ndtr(middle / spread - spread / bound)
        )
        is_too_likely = special.ndtr(-middle / spread) + np.exp(log_tilted) > delta
        low = np.where(is_too_likely, middle, low)
        high = np.where(is_too_likely, high, middle)
    return high
