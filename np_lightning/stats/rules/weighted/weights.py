"""What a sample's labels, audit, groups and sampling rates say of the true classes, whatever the goal."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.promise.risk import Risk
from np_lightning.stats.rules.weighted.search import Terms
from np_lightning.stats.rules.weighted.units import Units


class ClassShare(NamedTuple):
    """A true class's share above each of some cutoffs, and how many plain items would tell it as well."""

    released: Floats
    size: Floats


class Weights(ABC):
    """The weights of a sample's units. A risk turns them into the terms of the test."""

    units: Units

    @abstractmethod
    def terms(self, risk: Risk, level: float) -> Terms:
        """Return the terms that test whether `risk` is under `level`. A blank counts against that."""

    @abstractmethod
    def by_class(self) -> tuple[Floats, Floats]:
        """Return each row's weight as a truly protected item, and as any other."""

    @abstractmethod
    def heaviest(self, negative_factor: float) -> tuple[float, float]:
        """Return a large weight that one more unit of each true class could have.

        A negative weight counts by its size times `negative_factor`.
        """

    def released_shares(self, cutoffs: Floats, negative_factor: float = 1.0) -> tuple[ClassShare, ClassShare]:
        """Estimate the share above each cutoff: of the truly protected items, and of the others."""
        protected, other = self.by_class()
        heaviest_protected, heaviest_other = self.heaviest(negative_factor)
        return (
            self._class_share(protected, heaviest_protected, cutoffs),
            self._class_share(other, heaviest_other, cutoffs),
        )

    def _class_share(self, weights: Floats, heaviest: float, cutoffs: Floats) -> ClassShare:
        share, variance, total = self.units.released_share(weights, cutoffs)
        share = share.clip(0, 1)
        # As in the test itself, allow for one heavy unit that the sample happens to lack.
        unseen = min(1.0, heaviest / max(total, heaviest))
        smoothed = (share + unseen / 2) / (1 + unseen)
        size = smoothed * (1 - smoothed) / (variance + unseen**2 / 2)
        return ClassShare(share, np.maximum(size, 1))
