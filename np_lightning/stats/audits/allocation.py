"""Spend an audit's budget where it buys the most, judging by a pilot's scores and labels alone.

The items fall into *cells*, by their label and their stratum of scores. Each cell gets a guess and a chance
of a check. The promise holds for any such choice; a good one lowers its cost. Scores are low for the
protected class.

As thresholds are tried, an item is at first decided rightly for the risk, and is *passed* at some threshold:
for misses, it is released from there on.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.audits.guesses import chances_of_protected
from np_lightning.stats.audits.margins import sum_needed_to_pass
from np_lightning.stats.audits.stand_ins import StandIns
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.promise.risk import Order

# Strata end where the share of the risk's population that is passed should be these multiples of the level.
_EDGES_IN_LEVELS = (1.0, 0.5, 0.2)
_SURELY_NOT_PASSED = 3.0  # standard errors of that share, between the level and the last edge
# Where the threshold will fall is known only roughly: at about this share of the level, give or take.
_THRESHOLD_AT = 0.9
_THRESHOLD_WITHIN = 0.2
# Labels err on hard items more than the fitted model thinks, so its guesses are drawn towards the score's.
_DISTRUST = 0.08
_LEAST_GUESS = 0.02  # under it, negative weights would only add noise
_LEAST_SHARE_OF_BULK = 0.2  # of the chance of a check, so that the other error can be estimated too
_BOUNDS_TO_TRY = 60
_CAUTION = 1.3  # on the evidence that a bound U needs
_BISECTIONS = 30


class Allocation(NamedTuple):
    """The `chances` of a check by label and stratum, and how far under the level the error will aim."""

    chances: Floats
    margin: float


class Outline(NamedTuple):
    """What the pilot predicts of one subgroup's items.

    Attributes:
        n_items: How many there are.
        cell_sizes: How many are in each cell, by label and stratum.
        population: The size of the risk's population, where each item stands for as many as its scale.
        variance: That of the sum of the terms, if all were checked.
        variance_by_cell: What each cell adds to it, to be divided by its chance of a check.
    """

    n_items: float
    cell_sizes: Floats
    population: float
    variance: float
    variance_by_cell: Floats


class Pilot:
    """The strata and the guesses that a pilot's items suggest for a goal.

    Attributes:
        edges: They cut the scores into strata.
        guesses: The chance of being truly protected, by label (protected first) and stratum.
    """

    def __init__(
        self,
        scores: Floats,
        is_protected: NDArray[np.bool_],
        scales: Floats,
        largest_scales: Floats,
        goal: Goal,
    ) -> None:
        """`largest_scales` are the most that an item's scale can be, by label."""
        self.goal = goal
        self._largest_scales = largest_scales
        self._order = np.argsort(scores)
        scores = scores[self._order]
        is_protected = is_protected[self._order]
        self._scales = scales[self._order]

        given_score, given_label = chances_of_protected(scores, is_protected, self._scales)
        self._item_guesses = (1 - _DISTRUST) * given_label + _DISTRUST * given_score
        self._in_population = goal.risk.in_population(self._item_guesses)

        is_top_down = goal.risk.order is Order.FLAGGING_LESS
        as_passed = slice(None, None, -1 if is_top_down else 1)  # from rising scores to that order, or back
        population = self._in_population * self._scales
        share_passed = np.cumsum(population[as_passed]) / (self._in_population @ self._scales)
        self.edges = _edges(scores[as_passed], share_passed, self._shares_at_edges())
        share_passed_by_score = share_passed[as_passed]
        room_to_threshold = _THRESHOLD_AT * goal.level - share_passed_by_score
        self._chance_passed = special.expit(room_to_threshold / (_THRESHOLD_WITHIN * goal.level))

        n_strata = len(self.edges) + 1
        self._n_cells = 2 * n_strata
        self._cell = ~is_protected * n_strata + np.searchsorted(self.edges, scores)
        self.guesses = self._cell_guesses()

    def _shares_at_edges(self) -> Floats:
        level = self.goal.level
        standard_error = np.sqrt(level * (1 - level) / self._in_population.sum())
        last = level + _SURELY_NOT_PASSED * standard_error
        return np.array([last, *(min(level * multiple, last) for multiple in _EDGES_IN_LEVELS)])

    def _cell_guesses(self) -> Floats:
        """Average the items' guesses in each cell, with half an item's worth of "no idea"."""
        n_items = np.bincount(self._cell, minlength=self._n_cells)
        n_protected = np.bincount(self._cell, self._item_guesses, self._n_cells)
        guesses = ((n_protected + 0.25) / (n_items + 0.5)).astype(float).round(2)
        guesses[guesses < _LEAST_GUESS] = 0
        return guesses.reshape(2, -1)

    def outlines(self, stand_ins: StandIns) -> list[Outline]:
        """Predict each subgroup's items.

        `stand_ins` say how many of them each of the pilot's items stands for, in the order that those were
        given.
        """
        stand_ins = stand_ins.take(self._order)
        risk, level = self.goal.risk, self.goal.level
        guesses = self._item_guesses
        starts_flagged = risk.order.starts_flagged

        squared_terms = np.zeros(len(guesses))
        squared_slopes = np.zeros(len(guesses))
        decisions = ((not starts_flagged, self._chance_passed), (starts_flagged, 1 - self._chance_passed))
        for is_flagged, chance in decisions:
            squared_terms += chance * risk.term(guesses, is_flagged, level) ** 2
            squared_slopes += chance * self._slope(is_flagged) ** 2
        variance_of_checks = self._scales**2 * squared_slopes * guesses * (1 - guesses)

        def by_cell(values: Floats | None) -> Floats:
            totals = stand_ins.totals_by_kind(self._cell, self._n_cells, values)
            return totals.reshape(stand_ins.n_subgroups, 2, -1)

        n_items = stand_ins.totals()
        unseen_in_cell = 0.25 * n_items / len(guesses)  # as if the pilot had a quarter of an item more there
        by_subgroup = zip(
            n_items,
            by_cell(None) + unseen_in_cell[:, None, None],
            stand_ins.totals(self._in_population * self._scales),
            stand_ins.totals(self._scales**2 * squared_terms),
            by_cell(variance_of_checks),
            strict=True,
        )
        return [Outline(*facts) for facts in by_subgroup]

    def aim(self, outline: Outline, budget: float) -> Allocation | None:
        """Find the best allocation of a budget among a subgroup's cells; None if none could certify.

        For each of a range of bounds U, it takes the least chances that keep every term under U, and spends
        what is left by Neyman's allocation. Arrays go by bound, label and stratum.
        """
        goal = self.goal
        _, highest_term = goal.risk.term_range(goal.level)
        factors = np.geomspace(1, 4 * outline.n_items / budget, _BOUNDS_TO_TRY)
        bounds = highest_term * self._largest_scales.max() * factors
        least = self._least_chances(bounds)
        is_affordable = (least * outline.cell_sizes).sum(axis=(1, 2)) <= budget
        could_pass = _CAUTION * bounds * -np.log(goal.delta) < goal.level * outline.population
        usable = np.flatnonzero(is_affordable & could_pass)
        if not len(usable):
            return None

        chances = _spend(budget, outline, least[usable])
        spreads = np.sqrt(outline.variance + (outline.variance_by_cell / chances).sum(axis=(1, 2)))
        margins = sum_needed_to_pass(bounds[usable], spreads, goal.delta) / outline.population
        best = margins.argmin()
        return Allocation(rounded(chances[best]), float(margins[best]))

    def _least_chances(self, bounds: Floats) -> Floats:
        """Return the least chances of a check under which no item's term can exceed each bound."""
        order = self.goal.risk.order
        room = bounds[:, None, None] / self._largest_scales[:, None]
        while_not_passed = self._chances_within(room, order.starts_flagged)
        once_passed = self._chances_within(room, not order.starts_flagged)
        if len(self.edges):  # the stratum that thresholds reach last, the bulk, should never be passed
            bulk = 0 if order is Order.FLAGGING_LESS else -1
            once_passed[:, :, bulk] *= _LEAST_SHARE_OF_BULK
        least = np.maximum(once_passed, np.maximum(while_not_passed, _LEAST_SHARE_OF_BULK / room))
        return least.clip(max=1)

    def _chances_within(self, room: Floats, is_flagged: bool) -> Floats:
        """Return the least chances that keep the term of an item that is decided so within `room`.

        With the guess g and the chance h, a checked item's weight is g + (1 - g) / h or g - g / h.
        """
        slope = self._slope(is_flagged)
        room_for_weight = (room - self.goal.risk.term(0.0, is_flagged, self.goal.level)) / abs(slope)
        if slope > 0:
            return (1 - self.guesses) / np.maximum(room_for_weight - self.guesses, 1e-9)
        return self.guesses / np.maximum(room_for_weight + self.guesses, 1e-9)

    def _slope(self, is_flagged: bool) -> float:
        """Return how much the term of an item that is decided so grows with its weight."""
        risk, level = self.goal.risk, self.goal.level
        return risk.term(1.0, is_flagged, level) - risk.term(0.0, is_flagged, level)


def _edges(scores: Floats, share_passed: Floats, shares: Floats) -> Floats:
    """Put an edge after the last item at which the share passed is still within each of the `shares`.

    Both arrays are in the order in which the items are passed. An edge lies halfway between two distinct
    scores, so that rounding does not move tied items across it.
    """
    last_within = (np.searchsorted(share_passed, shares, side="right") - 1).clip(min=0)
    is_new_value = np.append(True, scores[1:] != scores[:-1])
    values = scores[is_new_value]
    value_number = (np.cumsum(is_new_value) - 1)[last_within]
    value_number = value_number[value_number < len(values) - 1]
    return np.unique((values[value_number] + values[value_number + 1]) / 2)


def _spend(budget: float, outline: Outline, least: Floats) -> Floats:
    """Raise each table of `least` chances, in proportion to each cell's worth, until it costs the budget."""
    worth = np.sqrt(outline.variance_by_cell / outline.cell_sizes)
    low = np.full((len(least), 1, 1), -20.0)  # logarithms of the proportion
    high = -low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        chances = np.clip(np.exp(middle) * worth, least, 1)
        is_over = (chances * outline.cell_sizes).sum(axis=(1, 2), keepdims=True) > budget
        low = np.where(is_over, low, middle)
        high = np.where(is_over, middle, high)
    return chances


def rounded(chances: Floats) -> Floats:
    """Round to three digits, which keeps a stored plan short."""
    return np.reshape([float(f"{chance:.3g}") for chance in chances.ravel()], chances.shape)


def shared_out(budget: float, sizes: Floats, needs: Floats) -> Floats:
    """Divide a budget in proportion to `needs`, but with no part above its size.

    The parts may add up to more than the budget by a rounding error.
    """
    low, high = 0.0, float(np.max(sizes / needs))
    for _ in range(50):
        middle = (low + high) / 2
        if np.minimum(middle * needs, sizes).sum() > budget:
            high = middle
        else:
            low = middle
    return np.minimum(high * needs, sizes)
