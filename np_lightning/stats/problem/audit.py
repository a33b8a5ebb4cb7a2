"""An audit as the test sees it: an answer, an inclusion probability and a guess for each item.

From those three comes the item's weight, W. Whatever the guess, its mean over the draw of the audit is 1 for
a truly protected item, and 0 for any other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.problem.checked_items import BLANK, LEFT_OUT, PROTECTED, UNCHECKED, CheckedItems
from np_lightning.stats.records.audit_design import AIMED, AuditDesign


@dataclass(frozen=True)
class Audit:
    """An entry for each item, or for each run of items that are alike in all three.

    Attributes:
        answer: `PROTECTED`, `OTHER`, `BLANK` or `UNCHECKED`; `LEFT_OUT` for the pilot's items.
        inclusion: The chance that the item was to be re-checked.
        guess: What stands for its true class if it is not re-checked, from 0 (other) to 1 (protected).
    """

    answer: Ints
    inclusion: Floats
    guess: Floats

    def weights(self, blank_as: int) -> Floats:
        """Return each W, taking a blank for the answer `blank_as`."""
        answer = np.where(self.answer == BLANK, blank_as, self.answer)
        error_of_guess = (answer == PROTECTED) - self.guess
        return self.guess + (answer != UNCHECKED) * error_of_guess / self.inclusion

    def take(self, is_chosen: NDArray[np.bool_]) -> "Audit":
        return Audit(self.answer[is_chosen], self.inclusion[is_chosen], self.guess[is_chosen])


@dataclass(frozen=True)
class Strata:
    """The table that gives an item its inclusion probability and its guess, by its label and its score.

    Attributes:
        edges: They cut the scores into strata. A score on an edge belongs to the lower one.
        inclusion, guess: By *side* (0 for items labelled protected, 1 for the others), and then by stratum.
        is_audited: Whether any item could have been re-checked.
        counts_unchecked: Whether the items that were not re-checked count, by their guesses.
    """

    edges: Floats
    inclusion: Floats
    guess: Floats
    is_audited: bool = True
    counts_unchecked: bool = True

    @classmethod
    def of(cls, checked: CheckedItems | None) -> "Strata":
        """Return the table for a sample with these re-checked items, or with none."""
        no_edges = np.zeros(0)
        always = np.ones((2, 1))
        if checked is None:  # each label stands for the true class
            return cls(no_edges, always, np.array([[1.0], [0.0]]), is_audited=False)
        if checked.design is None or checked.design.kind != AIMED:  # the checked items are a plain sample
            return cls(no_edges, always, np.zeros((2, 1)), counts_unchecked=False)
        return cls.planned(checked.design)

    @classmethod
    def planned(cls, design: AuditDesign) -> "Strata":
        return cls(np.array(design.edges), np.array(design.chances), np.array(design.guesses))

    def locate(self, scores: Floats) -> Ints:
        """Return each score's stratum."""
        return np.searchsorted(self.edges, scores)

    def audit(self, side: Ints, stratum: Ints, answer: Ints, own_inclusion: Floats) -> Audit:
        """Look up the entries for items on these sides, in these strata, with these answers.

        The test's bound rests on the table's inclusion probability, so an item's own may only raise it.
        """
        inclusion = np.maximum(self.inclusion[side, stratum], own_inclusion)
        return Audit(answer, inclusion, self.guess[side, stratum])

    def extreme_weights(self) -> tuple[Floats, Floats]:
        """Return the smallest and the largest W that an item can have, by side and stratum."""
        step = self.is_audited / self.inclusion
        return self.guess - step * self.guess, self.guess + step * (1 - self.guess)


def known_answers(checked: CheckedItems | None) -> tuple[Ints, Ints, Floats]:
    """List the items that are not simply `UNCHECKED`: their positions, answers and own inclusion."""
    if checked is None:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
    n_pilot = len(checked.pilot)
    positions = np.append(checked.rows, checked.pilot)
    answers = np.append(checked.answers, np.full(n_pilot, LEFT_OUT))
    own_inclusion = np.append(checked.inclusion, np.zeros(n_pilot))
    return positions, answers, own_inclusion


def audit_of_items(scores: Floats, is_protected: NDArray[np.bool_], checked: CheckedItems | None) -> Audit:
    """Return an entry for each item of a sample. `scores` are low for the protected class."""
    positions, known, known_inclusion = known_answers(checked)
    answers = np.full(len(scores), UNCHECKED)
    answers[positions] = known
    own_inclusion = np.zeros(len(scores))
    own_inclusion[positions] = known_inclusion
    strata = Strata.of(checked)
    return strata.audit(sides_of(is_protected), strata.locate(scores), answers, own_inclusion)


def audit_of_answered(scores: Floats, checked: CheckedItems) -> Audit:
    """Return an entry for each item at `checked.positions`, from the scores of the whole sample."""
    strata = Strata.of(checked)
    stratum = strata.locate(scores[checked.positions])
    entries = checked.answered
    return strata.audit(
        sides_of(checked.labelled), stratum, checked.answers[entries], checked.inclusion[entries]
    )


def sides_of(is_protected: NDArray[np.bool_]) -> Ints:
    return (~is_protected).astype(np.int64)
