"""Find a *slip*: a run of answers that belongs to the neighbouring rows, as after a skipped item.

The rows are an audit's, in the order in which they were answered. A row's *kind* is its label together with
the quarter of the scores that it lies in. An answer follows the kind of its own row; in a slip, it follows
that of the row `shift` places on.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.checked_items import BLANK, PROTECTED
from np_lightning.stats.problem.sample import Sample

_SHIFTS = (1, -1, 2, -2, 3, -3)
_FALSE_ALARM = 1e-3
_MIXED = 0.7  # of the changes of answer that rows in random order have
_STRAY_ERRORS = 0.02  # so that a few wrong answers in a row are no slip
_FEWEST_ANSWERS = 30
_SCORE_RANGES = 4
_N_KINDS = 2 * _SCORE_RANGES


class _Run(NamedTuple):
    """The rows from `start` up to `end`. `evidence` is the log-likelihood ratio that they have slipped."""

    evidence: float
    start: int
    end: int
    shift: int


@dataclass(frozen=True)
class _Answers:
    """What the first look said of each row."""

    is_answered: NDArray[np.bool_]
    says_protected: NDArray[np.bool_]

    def are_sorted(self) -> bool:
        """Tell whether the answer changes from row to row much less often than in a random order."""
        share_changing = np.mean(self.says_protected[1:] != self.says_protected[:-1])
        share_if_random = 2 * self.says_protected.var()
        return bool(share_changing < _MIXED * share_if_random)

    def chances_by_kind(self, kinds: Ints) -> Floats:
        """Estimate each kind's chance of the answer "protected", if the rows are of these kinds."""
        n_protected = np.bincount(kinds, weights=self.says_protected, minlength=_N_KINDS)
        n_answered = np.bincount(kinds, weights=self.is_answered, minlength=_N_KINDS)
        chances = (n_protected + 0.5) / (n_answered + 1)
        return chances.clip(_STRAY_ERRORS, 1 - _STRAY_ERRORS)

    def log_likelihoods(self, chances: Floats) -> Floats:
        """Return each answer's log-likelihood, from its row's chance of "protected". A blank has 0."""
        likelihoods = np.where(self.says_protected, chances, 1 - chances)
        return np.where(self.is_answered, np.log(likelihoods), 0.0)


def slipped_answers(scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """Warn of the run of answers that most clearly fits the neighbouring rows better than its own."""
    audit = sample.checked
    if audit is None:
        return
    answers = _Answers(is_answered=audit.first != BLANK, says_protected=audit.first == PROTECTED)
    if np.count_nonzero(answers.is_answered) < _FEWEST_ANSWERS:
        return
    if answers.are_sorted():  # in sorted rows, neighbours do tell of each other
        return

    kinds = _score_ranges(scores[audit.rows])
    if not sample.pool:  # else the labels are these very answers
        kinds = np.where(audit.labels, kinds + _SCORE_RANGES, kinds)
    runs = _candidate_runs(answers, kinds)
    run = max(runs)
    # The likelihood ratio of a run that has not slipped is a martingale, which bounds the false alarms.
    n_tests = len(runs) * len(kinds)
    if run.evidence > np.log(n_tests / _FALSE_ALARM):
        where = _shift_in_words(run.shift)
        yield diagnose("audit-slipped", first=run.start + 1, last=run.end, shift=run.shift, where=where)


def _score_ranges(scores: Floats) -> Ints:
    """Number each score by the range that it lies in. The ranges hold equal shares of the scores."""
    boundaries = np.quantile(scores, np.arange(1, _SCORE_RANGES) / _SCORE_RANGES)
    return np.searchsorted(boundaries, scores)


def _candidate_runs(answers: _Answers, kinds: Ints) -> list[_Run]:
    """Find the strongest run for each shift, under each of two estimates of how answers go with kinds."""
    chances_in_place = answers.chances_by_kind(kinds)
    fit_in_place = answers.log_likelihoods(chances_in_place[kinds])
    runs = []
    for shift in _SHIFTS:
        neighbour_kinds = np.roll(kinds, -shift)
        # If most rows have slipped, it is the neighbours that show how answers go with items.
        chances_if_slipped = answers.chances_by_kind(neighbour_kinds)
        for chances in (chances_in_place, chances_if_slipped):
            fit_to_neighbours = answers.log_likelihoods(chances[neighbour_kinds])
            runs.append(_strongest_run(fit_to_neighbours - fit_in_place, shift))
    return runs


def _strongest_run(evidence_by_row: Floats, shift: int) -> _Run:
    """Find the consecutive rows whose evidence has the largest sum."""
    running_total = np.append(0, np.cumsum(evidence_by_row))
    lowest_so_far = np.minimum.accumulate(running_total)
    end = int(np.argmax(running_total - lowest_so_far))
    start = int(np.argmin(running_total[: end + 1]))
    return _Run(running_total[end] - running_total[start], start, end, shift)


def _shift_in_words(shift: int) -> str:
    rows = "row" if abs(shift) == 1 else f"{abs(shift)} rows"
    direction = "below" if shift > 0 else "above"
    return f"{rows} {direction}"
