"""The kinds of error that a threshold can promise to keep rare.

A risk is all that the weighted rule needs to know of a promise. It gives each item a *term*, Z, whose mean is
at least 0 at every threshold where the promise fails; and it says in which order thresholds are tried.
docs/weighted-rule.md has the proof.
"""

from abc import ABC, abstractmethod
from enum import Enum
from math import isclose
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Order(Enum):
    """How thresholds are tried: from the one at which the risk is nil, until a test fails."""

    FLAGGING_LESS = "from the threshold that flags every item"
    FLAGGING_MORE = "from the threshold that flags no item"

    @property
    def starts_flagged(self) -> bool:
        """Whether items are flagged at the first threshold."""
        return self is Order.FLAGGING_LESS


class Risk(ABC):
    """A rate of error: the share of some items, its *population*, that are decided wrongly.

    The population is one true class, or both, whatever is decided. So an item whose class is known has the
    term 0 outside it, `-level` if it is decided rightly, and `1 - level` if wrongly. At the first threshold,
    nothing is decided wrongly. `has_the_form_of_a_rate` checks all that.

    Attributes:
        order: How thresholds are tried.
        name, population, fault, complement: Its words, as in "at most 5% of the items that are truly
            *protected* are *missed* (the *type I error*). That is a *recall* of 95% or more."
        complement_in_full: The complement with its other names, for longer texts.
    """

    order: Order
    name = "error"
    population = "at risk"
    fault = "decided wrongly"
    complement = "success rate"
    complement_in_full = "success rate"

    @abstractmethod
    def term(self, weight: Any, is_flagged: bool, level: float) -> Any:
        """Return Z for items of this `weight`, a number or an array, under the promise "at most `level`".

        An item's weight is 1 if it is truly protected and 0 if not; after an audit, it is any number with
        that mean. So Z must be linear in it.
        """

    def in_population(self, weight: Any) -> Any:
        """Return how far items of this weight belong to the population, from 0 to 1 for true classes."""
        starts_flagged = self.order.starts_flagged
        return self.term(weight, starts_flagged, 0.0) - self.term(weight, starts_flagged, 1.0)

    def has_the_form_of_a_rate(self, level: float) -> bool:
        """Tell whether the terms of both true classes are as the class's docstring demands."""
        starts_flagged = self.order.starts_flagged
        for weight in (0.0, 1.0):
            is_counted = self.in_population(weight)
            if is_counted not in (0, 1):
                return False
            if_right, if_wrong = -level * is_counted, (1 - level) * is_counted
            at_start = self.term(weight, starts_flagged, level)
            once_passed = self.term(weight, not starts_flagged, level)
            if not isclose(at_start, if_right):
                return False
            if not isclose(once_passed, if_right) and not isclose(once_passed, if_wrong):
                return False
        return self.term_range(level)[1] > 0

    @property
    def is_about_protected(self) -> bool:
        """Whether the truly protected items belong to the population."""
        return bool(self.in_population(1.0))

    def term_range(self, level: float) -> tuple[float, float]:
        """Return the lowest and the highest Z of an item whose true class is known."""
        terms = [
            self.term(weight, is_flagged, level) for weight in (0.0, 1.0) for is_flagged in (True, False)
        ]
        return min(terms), max(terms)

    def concerns(self, is_protected: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Tell which items of these true classes belong to the population."""
        if not self.in_population(0.0):
            return is_protected
        if not self.is_about_protected:
            return ~is_protected
        return np.ones_like(is_protected)


class Misses(Risk):
    """The share of truly protected items that are released."""

    order = Order.FLAGGING_LESS
    name = "type I error"
    population = "protected"
    fault = "missed"
    complement = "recall"
    complement_in_full = "sensitivity, or recall,"

    def term(self, weight: Any, is_flagged: bool, level: float) -> Any:
        return weight * (1 - is_flagged - level)


MISSES = Misses()
