"""The exact rule's boundary: how many protected items may lie above a threshold, given the others there.

docs/exact-rule.md proves the promise for *any* non-decreasing boundary whose pass probability is at most
delta at every corner of `_NullCorners`. So the search below affects only the power; validity rests on
`_NullCorners.pass_probability` alone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from np_lightning.stats.maths.binomial import ROUNDING, Floats, Ints, at_least, at_most, largest_passing_count

_CELL_WIDTH_IN_SD = 0.008
_CELL_COST_IN_ALPHA = 0.001
_MOST_CELLS = 1280
_MOST_LEVELS_TO_POLISH = 600


@dataclass(frozen=True)
class Boundary:
    """From `starts[i]` other items above a threshold on, `allowed[i]` protected ones may be above it."""

    starts: Ints
    allowed: Ints

    def __call__(self, others_above: int) -> int:
        return int(self.allowed[np.searchsorted(self.starts, others_above, side="right") - 1])


def _spread(low: float, high: float, steps: int) -> Floats:
    """Shares spaced evenly in binomial standard deviations, so closer together near 0 and 1."""
    shares = np.sin(np.linspace(np.arcsin(low**0.5), np.arcsin(high**0.5), steps + 1)) ** 2
    shares[[0, -1]] = low, high
    return shares


class _NullCorners:
    """The line of (p0, p1) on which the true type I error is alpha, cut into cells.

    Each cell is represented by its corner most likely to pass: its lowest p0 with its highest p1.
    The other label's count is coarsened to levels, so that the work is bounded at any sample size.
    """

    def __init__(self, n0: int, n1: int, alpha: float, delta: float, weight: float) -> None:
        self.n0, self.n1, self.alpha, self.slope = n0, n1, alpha, weight / (1 + weight)
        fine_enough = min(
            self.slope / (_CELL_WIDTH_IN_SD * float(self.spread_at(np.array(0.5)))),
            weight / (_CELL_COST_IN_ALPHA * alpha),
        )
        cells = int(np.clip(fine_enough, 32, _MOST_CELLS))
        edges = _spread(alpha, 1.0, cells)
        self.p0, p1 = self.null_share(edges[:-1]), edges[1:, None]
        if n1 <= 2 * cells:
            self.starts = np.arange(n1 + 1)
        else:
            self.starts = np.unique(np.round(n1 * _spread(0.0, 1.0, 2 * cells)).astype(np.int64))

        # Each corner looks at a window of levels. Counts below it are treated as its first level and counts
        # above it as certain passes, so a narrow window can only overstate the pass probability.
        reach = -special.ndtri(delta * 1e-6) * np.sqrt(n1 * p1 * (1 - p1)) + 8
        first = np.maximum(np.searchsorted(self.starts, n1 * p1 - reach, side="right") - 1, 0)
        last = np.searchsorted(self.starts, n1 * p1 + reach, side="right")
        width = int((last - first).max())
        self.levels = np.minimum(first, len(self.starts) - width) + np.arange(width)
        ends = np.append(self.starts[1:], n1 + 1)
        beyond = at_least(ends[self.levels], n1, p1)
        self.level_chance = -np.diff(beyond, axis=1, prepend=1.0)
        self.above_window = beyond[:, -1]

    def null_share(self, p1: Floats) -> Floats:
        return self.alpha + self.slope * (p1 - self.alpha)

    def spread_at(self, p1: Floats) -> Floats:
        """The standard deviation of X0 / n0 - slope * X1 / n1 on the null line."""
        p0 = self.null_share(p1)
        return np.sqrt(p0 * (1 - p0) / self.n0 + self.slope**2 * p1 * (1 - p1) / self.n1)

    def pass_chance_by_level(self, allowed: Ints, corners: Ints) -> Floats:
        counts = allowed[self.levels[corners]]
        # Neighbouring levels mostly share a count, and the incomplete beta function is the costly part.
        changes = np.diff(counts, axis=1, prepend=-1) != 0
        chances = at_most(counts[changes], self.n0, self.p0[corners][np.nonzero(changes)[0]])
        return chances[np.cumsum(changes).reshape(counts.shape) - 1]

    def pass_probability(self, pass_chance: Floats, corners: Ints) -> Floats:
        return (self.level_chance[corners] * pass_chance).sum(axis=1) + self.above_window[corners]


@lru_cache(maxsize=256)
def find_boundary(n0: int, n1: int, alpha: float, delta: float, weight: float) -> Boundary:
    """A boundary of size at most delta that is nowhere below the original umbrella rule's."""
    floor = largest_passing_count(n0, alpha, delta)
    original = Boundary(np.array([0]), np.array([floor]))
    if weight == 0 or floor < 0:
        return original
    null = _NullCorners(n0, n1, alpha, delta, weight)
    allowed = _lower_until_valid(null, floor, delta)
    if allowed is None:
        return original
    if len(allowed) <= _MOST_LEVELS_TO_POLISH:
        _raise_while_valid(null, allowed, delta)
    return Boundary(null.starts, allowed)


def _lower_until_valid(null: _NullCorners, floor: int, delta: float) -> Ints | None:
    """Start from the normal approximation, and tighten it wherever a corner passes too often."""
    share = null.starts / null.n1
    centre = null.n0 * null.null_share(share)
    spread = null.n0 * null.spread_at((null.starts + 1) / (null.n1 + 2))
    critical = -special.ndtri(delta) - 0.1 - 0.5 / spread
    failing = np.arange(len(null.p0))
    floor_chance = at_most(floor, null.n0, null.p0)
    least_step = 0.004
    while least_step < 1e3:
        wanted = np.clip(np.floor(centre - critical * spread), floor, null.n0 - 1).astype(np.int64)
        allowed = np.minimum.accumulate(wanted[::-1])[::-1]
        # The boundary only ever falls, so a corner that has passed needs no second look.
        pass_chance = null.pass_chance_by_level(allowed, failing)
        size = null.pass_probability(pass_chance, failing)
        too_large = size > delta * ROUNDING
        if not too_large.any():
            return allowed
        failing = failing[too_large]
        blame = null.level_chance[failing] * (pass_chance[too_large] - floor_chance[failing, None])
        blamed = blame >= 0.03 * blame.max(axis=1, keepdims=True)
        excess = special.ndtri(np.minimum(size[too_large], 1 - 1e-12)) - special.ndtri(delta)
        step = np.zeros_like(critical)
        np.maximum.at(step, null.levels[failing][blamed], (0.8 * excess + least_step)[np.nonzero(blamed)[0]])
        critical += step
        least_step *= 1.3
    return None


def _raise_while_valid(null: _NullCorners, allowed: Ints, delta: float) -> None:
    """Spend what whole-number counts left of delta, one count at one level at a time."""
    corners = np.arange(len(null.p0))
    for _ in range(3):
        pass_chance = null.pass_chance_by_level(allowed, corners)
        size = null.pass_probability(pass_chance, corners)
        gain = np.zeros((len(allowed), len(corners)))
        gain[null.levels, corners[:, None]] = null.level_chance * (
            null.pass_chance_by_level(allowed + 1, corners) - pass_chance
        )
        ceiling = null.n0 - 1
        for level in reversed(range(len(allowed))):
            if allowed[level] < ceiling and (size + gain[level]).max() <= delta:
                allowed[level] += 1
                size += gain[level]
            ceiling = allowed[level]
