"""The kinds of error that a threshold can promise to keep rare.

A risk is all that the weighted rule needs to know of a promise. It gives each item a *term*, Z, whose mean is
at least 0 at every threshold where the promise fails; and it says in which order thresholds are tried.
docs/weighted-rule.md has the proof.
"""

from abc import ABC, abstractmethod
from enum import Enum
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

    Attributes:
        order: How thresholds are tried.
        name, population, fault, complement: Its words, as in "at most 5% of the items that are truly
            *protected* are *missed* (the *type I error*). That is a *recall* of 95% or more."
        complement_in_full: The complement with its other names, for longer texts.
    """

    order: Order
    name: str
    population: str
    fault: str
    complement: str
    complement_in_full: str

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
        if not self.in_population(1.0):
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
