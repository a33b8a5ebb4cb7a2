"""Totals over each subgroup's items, as some items that stand in for them predict those totals."""

from dataclasses import dataclass, replace

import numpy as np

from np_lightning.stats.maths.binomial import Floats, Ints


@dataclass(frozen=True)
class StandIns:
    """Items that each stand for several. A total takes one pass over them, however many subgroups there are.

    An item stands for `factors[s] * (1 + borrowed)` items of its own subgroup s, and for `factors[t] *
    borrowed` of any other subgroup t. So a subgroup with few stand-ins is taken to be like the rest.

    Attributes:
        subgroup: Each stand-in's own, by number.
        factors: By subgroup.
    """

    subgroup: Ints
    factors: Floats
    borrowed: float = 0.0

    @property
    def n_subgroups(self) -> int:
        return len(self.factors)

    def take(self, chosen: np.ndarray) -> "StandIns":
        """Keep some of the stand-ins, each standing for as many as before."""
        return replace(self, subgroup=self.subgroup[chosen])

    def totals(self, values: Floats | None = None) -> Floats:
        """Predict each subgroup's total of `values`, which has one per stand-in; by default, its size."""
        own_totals = np.bincount(self.subgroup, values, self.n_subgroups)
        return self.factors * (own_totals + self.borrowed * own_totals.sum())

    def totals_by_kind(self, kind: Ints, n_kinds: int, values: Floats | None = None) -> Floats:
        """Predict the totals by subgroup, and then by the `kind` of item, a number under `n_kinds`."""
        own_totals = np.bincount(self.subgroup * n_kinds + kind, values, self.n_subgroups * n_kinds)
        own_totals = own_totals.reshape(self.n_subgroups, n_kinds)
        return self.factors[:, None] * (own_totals + self.borrowed * own_totals.sum(axis=0))

    def counts_in(self, index: int) -> Floats:
        """Return how many of one subgroup's items each stand-in stands for."""
        return self.factors[index] * ((self.subgroup == index) + self.borrowed)
