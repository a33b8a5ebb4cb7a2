"""What the re-checkers said of one head's items. None of it depends on the scores."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.audit_design import AuditDesign

# What can be known of an item. One that is left out, as the pilot is, has no weight at all.
UNCHECKED, PROTECTED, OTHER, BLANK, LEFT_OUT = range(5)


@dataclass(frozen=True)
class CheckedItems:
    """The items that were to be re-checked: an entry for each, in the order in which they were answered.

    Attributes:
        rows: Each entry's position among the sample's items.
        labels: Whether each is labelled protected.
        first, second: What each look found: `PROTECTED`, `OTHER` or `BLANK`; `UNCHECKED` if there was none.
        inclusion: Each one's chance of a check, where that may exceed the design's; else 0.
        design: That of a planned audit.
        pilot: The positions of the items that the design was read off, which are not counted.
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
        """Whether each first answer differs from its label, or is blank."""
        return np.asarray(self.first != self.as_labelled)

    @cached_property
    def is_unsettled(self) -> NDArray[np.bool_]:
        """Whether each entry is disputed, and has had no second look."""
        return np.asarray(self.is_disputed & (self.second == UNCHECKED))

    @cached_property
    def answers(self) -> Ints:
        """The answers that count: a second look's, where it was called for and could tell."""
        could_tell = (self.second == PROTECTED) | (self.second == OTHER)
        return np.where(self.is_disputed & could_tell, self.second, self.first)

    @cached_property
    def answered(self) -> Ints:
        """The entries that are not blank, in the order of their positions."""
        by_position = np.argsort(self.rows)
        return by_position[self.answers[by_position] != BLANK]

    @property
    def positions(self) -> Ints:
        """The positions of the answered items."""
        return self.rows[self.answered]

    @property
    def labelled(self) -> NDArray[np.bool_]:
        """Whether each answered item is labelled protected."""
        return self.labels[self.answered]

    @property
    def truly(self) -> NDArray[np.bool_]:
        """Whether each answered item was found to be protected."""
        return np.asarray(self.answers[self.answered] == PROTECTED)

    @property
    def unanswered(self) -> list[int]:
        """The positions of the items that were left blank."""
        return sorted(self.rows[self.answers == BLANK].tolist())

    def asked(self) -> list[int]:
        """List the positions of all the entries, blank ones too."""
        return sorted(self.rows.tolist())

    def among(self, is_chosen: NDArray[np.bool_]) -> "CheckedItems":
        """Keep the entries of some of the sample's items, with positions counted among those."""
        new_position = np.cumsum(is_chosen) - 1
        kept = self._take(is_chosen[self.rows])
        kept_pilot = self.pilot[is_chosen[self.pilot]]
        return replace(kept, rows=new_position[kept.rows], pilot=new_position[kept_pilot])

    def counts(self) -> AuditCounts:
        """Count the answered items of each label, and the truly protected ones among them."""
        labelled, truly = self.labelled, self.truly
        return AuditCounts(
            checked0=int(labelled.sum()),
            true0=int((labelled & truly).sum()),
            checked1=int((~labelled).sum()),
            true1=int((~labelled & truly).sum()),
        )

    def at_most_half(self, n0: int, n1: int, seed: int) -> "CheckedItems":
        """Draw a part of the answers that leaves half of each label's `n0` or `n1` items outside it."""
        rng = generator(seed, "bounds")
        kept0 = rng.permutation(np.flatnonzero(self.labelled))[: n0 // 2]
        kept1 = rng.permutation(np.flatnonzero(~self.labelled))[: n1 // 2]
        return self._take(self.answered[np.concatenate([kept0, kept1])])

    def _take(self, entries: NDArray) -> "CheckedItems":
        return replace(
            self,
            rows=self.rows[entries],
            labels=self.labels[entries],
            first=self.first[entries],
            second=self.second[entries],
            inclusion=self.inclusion[entries],
        )
