"""One head's re-checked items."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.audit_design import AuditDesign

# What is known of an item. Those that are left out have no weight at all.
UNCHECKED, PROTECTED, OTHER, BLANK, LEFT_OUT = range(5)


@dataclass(frozen=True)
class Audit:
    """The items that were to be re-checked, in the order in which they were answered.

    Attributes:
        rows: Their positions.
        labels: Whether each is labelled protected.
        first, second: What each look found: `PROTECTED`, `OTHER` or `BLANK`; `UNCHECKED` if there was none.
        inclusion: Each one's chance of a check, where that may exceed the design's; else 0.
        design: That of a planned audit. It was read off the items at `pilot`.
    """

    rows: Ints
    labels: NDArray[np.bool_]
    first: Ints
    second: Ints
    inclusion: Floats
    design: AuditDesign | None = None
    pilot: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @cached_property
    def as_labelled(self) -> Ints:
        """The answers that would confirm every label."""
        return np.where(self.labels, PROTECTED, OTHER)

    @cached_property
    def is_disputed(self) -> NDArray[np.bool_]:
        return np.asarray(self.first != self.as_labelled)

    @cached_property
    def is_unsettled(self) -> NDArray[np.bool_]:
        return np.asarray(self.is_disputed & (self.second == UNCHECKED))

    @cached_property
    def answers(self) -> Ints:
        """Those that count: a second look's, where it could tell and was called for."""
        return np.where(self.is_disputed & np.isin(self.second, (PROTECTED, OTHER)), self.second, self.first)

    @cached_property
    def answered(self) -> Ints:
        """The entries that are not blank, by position. `positions`, `labelled` and `truly` are theirs."""
        order = np.argsort(self.rows)
        return order[self.answers[order] != BLANK]

    @property
    def positions(self) -> Ints:
        return self.rows[self.answered]

    @property
    def labelled(self) -> NDArray[np.bool_]:
        return self.labels[self.answered]

    @property
    def truly(self) -> NDArray[np.bool_]:
        return np.asarray(self.answers[self.answered] == PROTECTED)

    @property
    def unanswered(self) -> list[int]:
        return sorted(self.rows[self.answers == BLANK].tolist())

    def asked(self) -> list[int]:
        return sorted(self.rows.tolist())

    def among(self, chosen: NDArray[np.bool_]) -> "Audit":
        """The audit of some of the items, by their positions among those."""
        new, part = np.cumsum(chosen) - 1, self._take(chosen[self.rows])
        return replace(part, rows=new[part.rows], pilot=new[self.pilot[chosen[self.pilot]]])

    def _take(self, entries: NDArray) -> "Audit":
        columns = "rows", "labels", "first", "second", "inclusion"
        return replace(self, **{name: getattr(self, name)[entries] for name in columns})

    def counts(self) -> AuditCounts:
        groups = self.labelled, self.labelled & self.truly, ~self.labelled, ~self.labelled & self.truly
        return AuditCounts(*(int(group.sum()) for group in groups))

    def at_most_half(self, n0: int, n1: int, seed: int) -> "Audit":
        """A random part of the audit that leaves at least half of each label's items outside it."""
        rng = generator(seed, "bounds")
        groups = (self.labelled, n0), (~self.labelled, n1)
        kept = np.concatenate([rng.permutation(np.flatnonzero(group))[: n // 2] for group, n in groups])
        return self._take(self.answered[kept])
