"""Spend an audit's budget where it buys the most, judging by a pilot's scores and labels alone.

Nothing here bears on the promise, which holds for any chances and guesses. It bears on the type II error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import Floats, largest_passing_count

# Strata end where the share of protected items above them is thought to be these multiples of alpha.
_EDGES_IN_ALPHA = (1.0, 0.5, 0.2)
_SURELY_KEPT = 3.0  # standard errors of that share, between alpha and the lowest edge
# Labels err on hard items more than the fitted model thinks, so its guesses are drawn towards the score's.
_DISTRUST = 0.08
_USUAL_FLIP_RATE, _PRIOR_ITEMS = 0.03, 10
_STEEPNESS, _MIDPOINTS = np.geomspace(0.7, 12, 12), np.linspace(-3.2, 2, 40)
_LEAST_SHARE_OF_BULK = 0.2  # of the chance of a check, so that the type II error can be estimated too


@dataclass(frozen=True)
class Allocation:
    """`chances` are by label and stratum. `margin` is how far under alpha the error will aim."""

    chances: Floats
    margin: float


def chance_of_protected(
    scores: Floats, is_protected: NDArray[np.bool_], scale: Floats
) -> tuple[Floats, Floats]:
    """For sorted scores: the chance of being truly protected given the score, and given the label too.

    It is a logistic curve in the scores' normal ranks, seen through flipped labels. Labels alone cannot tell
    a flat curve from heavy noise, so a grid of curves is averaged, each by how well it fits.
    """
    weights = scale / scale.mean()
    cumulative = np.append(0, np.cumsum(weights))
    ranks = (cumulative[scores.searchsorted(scores)] + cumulative[scores.searchsorted(scores, "right")]) / 2
    normal_ranks = special.ndtri(ranks / cumulative[-1])
    bins = np.digitize(normal_ranks, np.linspace(-3, 3, 49))
    counts = np.array([np.bincount(bins, weights * side, 50) for side in (is_protected, ~is_protected)])
    place = np.bincount(bins, weights * normal_ranks, 50) / np.maximum(counts.sum(0), 1e-9)

    # By curve, label and bin.
    curves = special.expit(np.multiply.outer(_STEEPNESS, _MIDPOINTS[:, None] - place)).reshape(-1, 1, 50)
    lost, gained = (np.full((len(curves), 1, 1), 0.1) for _ in range(2))
    for _ in range(15):  # expectation-maximisation of each curve's flip rates
        protected = curves * np.concatenate([1 - lost, lost], 1)
        label_chance = protected + (1 - curves) * np.concatenate([gained, 1 - gained], 1)
        truly = protected / label_chance
        lost, gained = (
            (mass[:, [wrong]].sum(2, keepdims=True) + _PRIOR_ITEMS * _USUAL_FLIP_RATE)
            / (mass.sum((1, 2), keepdims=True) + _PRIOR_ITEMS)
            for mass, wrong in ((counts * truly, 1), (counts * (1 - truly), 0))
        )
    fit = special.softmax((counts * np.log(label_chance)).sum((1, 2)))
    side = (~is_protected).astype(int)
    return np.tensordot(fit, curves, 1)[0, bins], np.tensordot(fit, truly, 1)[side, bins]


def likely_protected(scores: Floats, is_protected: NDArray[np.bool_], scale: Floats) -> Floats:
    """Each item's chance of being truly protected, for scores in any order."""
    order, chances = np.argsort(scores), np.empty(len(scores))
    chances[order] = chance_of_protected(scores[order], is_protected[order], scale[order])[1]
    return chances


class Pilot:
    """The strata and the guesses that a pilot's items suggest. `most` is each label's largest `scale`."""

    def __init__(
        self, scores: Floats, is_protected: NDArray[np.bool_], scale: Floats, most: Floats, alpha: float
    ) -> None:
        self.order, self.most, self.alpha = np.argsort(scores), most, alpha
        scores, is_protected, self.scale = scores[self.order], is_protected[self.order], scale[self.order]
        given_score, given_label = chance_of_protected(scores, is_protected, self.scale)
        self.guess = guess = (1 - _DISTRUST) * given_label + _DISTRUST * given_score
        share_above = np.cumsum((guess * self.scale)[::-1])[::-1] / (guess @ self.scale)
        lowest = alpha + _SURELY_KEPT * np.sqrt(alpha * (1 - alpha) / guess.sum())
        shares = [lowest, *(min(alpha * times, lowest) for times in _EDGES_IN_ALPHA)]
        self.edges = _edges(scores, share_above, shares)
        self.cell = ~is_protected * (len(self.edges) + 1) + np.searchsorted(self.edges, scores)
        seen = self._by_cell(np.ones(len(scores)))
        self.guesses = np.round(
            (self._by_cell(guess) + 0.25) / (seen + 0.5) * (seen > 0) + (seen == 0) * 0.5, 2
        )
        self.guesses[self.guesses < 0.02] = 0  # negative weights would only add noise
        # Where the threshold will fall is known only roughly.
        self.released = special.expit((0.9 * alpha - share_above) / (0.2 * alpha))

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cell, values, 2 * (len(self.edges) + 1)).reshape(2, -1).astype(float)

    def aim(self, stands_for: Floats, budget: float, delta: float) -> Allocation | None:
        """The best of a range of allocations; None if none could certify.

        `stands_for` says, of each of the pilot's items, how many like it there are to choose among.
        """
        alpha, guess, guesses, most, counts = (
            self.alpha,
            self.guess,
            self.guesses,
            self.most,
            stands_for[self.order],
        )
        squares = counts * self.scale**2 * (self.released * (1 - alpha) ** 2 + (1 - self.released) * alpha**2)
        without_audit, by_chance = squares @ guess**2, self._by_cell(squares * guess * (1 - guess))
        sizes, total = self._by_cell(counts) + 0.25 * counts.mean(), counts @ (guess * self.scale)

        # For each U: the least chances that keep Z under it, and then Neyman's allocation of what is left.
        bounds = (1 - alpha) * most.max() * np.geomspace(1, 4 * counts.sum() / budget, 60)[:, None, None]
        room = bounds / most[:, None]
        least = (1 - guesses) / np.maximum(room / (1 - alpha) - guesses, 1e-9)
        least[:, :, 0] *= _LEAST_SHARE_OF_BULK if len(self.edges) else 1
        least = np.maximum(
            least, np.maximum(guesses / (room / alpha + guesses), _LEAST_SHARE_OF_BULK / room)
        ).clip(max=1)
        worth, low, high = np.sqrt(by_chance / sizes), np.full_like(bounds, -20), np.full_like(bounds, 20)
        for _ in range(30):
            middle = (low + high) / 2
            chances = np.clip(np.exp(middle) * worth, least, 1)
            over = (chances * sizes).sum((1, 2), keepdims=True) > budget
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        spread = np.sqrt(without_audit + (by_chance / chances).sum((1, 2)))
        margins = _quantile(bounds.ravel(), spread, delta) / total
        usable = ((least * sizes).sum((1, 2)) <= budget) & (
            1.3 * bounds.ravel() * -np.log(delta) < alpha * total
        )
        if not usable.any():
            return None
        best = np.flatnonzero(usable)[margins[usable].argmin()]
        return Allocation(rounded(chances[best]), float(margins[best]))


def rounded(chances: Floats) -> Floats:
    """To three digits, which keeps a stored plan short."""
    return np.vectorize(lambda chance: float(f"{chance:.3g}"))(chances)


def shared_out(budget: float, sizes: Floats, needs: Floats) -> Floats:
    """The budget in proportion to `needs`, but with no part above its size."""
    low, high = 0.0, float(np.max(sizes / needs))
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if np.minimum(middle * needs, sizes).sum() > budget else (middle, high)
    return np.minimum(high * needs, sizes)


def _edges(scores: Floats, share_above: Floats, shares: list[float]) -> Floats:
    """Between two scores, so that rounding does not move tied items across."""
    values = np.unique(scores)
    after = np.searchsorted(
        values, scores[np.searchsorted(-share_above, -np.array(shares)).clip(max=len(scores) - 1)]
    )
    after = after[after > 0]
    return np.unique((values[after - 1] + values[after]) / 2)


def _quantile(bound: Floats, spread: Floats, delta: float) -> Floats:
    """What `bound` times an exponential, plus a normal with that `spread`, exceeds with chance delta."""
    low, high = np.zeros_like(bound), (bound + spread) * (2 - np.log(delta))
    for _ in range(30):
        x = (low + high) / 2
        tilted = (spread / bound) ** 2 / 2 - x / bound + special.log_ndtr(x / spread - spread / bound)
        too_likely = special.ndtr(-x / spread) + np.exp(tilted) > delta
        low, high = np.where(too_likely, x, low), np.where(too_likely, high, x)
    return high


def uniform_margin(
    truly: Floats,
    scale: Floats,
    largest: float,
    budget: float,
    alpha: float,
    delta: float,
    counts: Floats | None = None,
) -> float:
    """A uniform audit's margin for items, in these `counts`, that are protected with the chances `truly`."""
    found = budget * float(np.average(truly, weights=counts))
    if np.all(scale == largest):  # the binomial case
        allowed = largest_passing_count(round(found), alpha, delta) if round(found) else -1
        return max(alpha - (allowed + 1) / (found + 1), 0) if allowed >= 0 else np.inf
    bound, total = (1 - alpha) * largest, budget * np.average(truly * scale, weights=counts)
    spread = np.sqrt(budget * np.average(truly * scale**2, weights=counts) * alpha * (1 - alpha))
    margin = float(_quantile(np.array(bound), np.array(spread), delta)) / total
    return min(float(margin), alpha) if bound * -np.log(delta) < alpha * total else np.inf


def group_margin(groups: float, chance: float, alpha: float, delta: float) -> float:
    """For `groups` with protected items, each as uncertain as one item, and a tenth of them mislabelled."""
    bound = 1 / chance - alpha
    spread = np.sqrt(groups * alpha * (1 - alpha) * (0.9 + 0.1 / chance))
    margin = float(_quantile(np.array(bound), np.array(spread), delta)) / groups
    return min(margin, alpha) if bound * np.expm1(-np.log(delta) / groups) < alpha else np.inf
