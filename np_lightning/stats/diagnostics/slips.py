"""A run of answers that belongs to the neighbouring rows, as after a re-checker skipped an item."""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.checked_items import BLANK, PROTECTED
from np_lightning.stats.problem.sample import Sample

_SHIFTS = (1, -1, 2, -2, 3, -3)
_FALSE_ALARM = 1e-3
_MIXED = 0.7  # of the changes of answer that rows in random order have
_STRAY_ERRORS = 0.02  # so that a few wrong answers in a row are no slip
_FEWEST_ANSWERS, _SCORE_RANGES = 30, 4


def slipped_answers(scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    """An answer follows its own item's label and score. In such a run it follows a neighbour's.

    The likelihood ratio of a run that has not slipped is a martingale, which bounds the false alarms.
    """
    audit = sample.checked
    if audit is None or np.count_nonzero(audit.first != BLANK) < _FEWEST_ANSWERS:
        return
    own, is_answered, said = scores[audit.rows], audit.first != BLANK, audit.first == PROTECTED
    if np.mean(said[1:] != said[:-1]) < _MIXED * 2 * said.var():
        return  # in sorted rows, neighbours do tell of each other
    kind = np.searchsorted(np.quantile(own, np.arange(1, _SCORE_RANGES) / _SCORE_RANGES), own)
    if not sample.pool:  # else the labels are these very answers
        kind = kind + _SCORE_RANGES * audit.labels

    def share_protected(kinds: Ints) -> Floats:
        found, seen = (np.bincount(kinds, rows, 2 * _SCORE_RANGES) for rows in (said, is_answered))
        return ((found + 0.5) / (seen + 1)).clip(_STRAY_ERRORS, 1 - _STRAY_ERRORS)

    def log_likelihood(chance: Floats) -> Floats:
        return is_answered * np.log(np.where(said, chance, 1 - chance))

    in_place, runs = share_protected(kind), []
    for shift in _SHIFTS:
        neighbour = np.roll(kind, -shift)
        # If most rows have slipped, it is the neighbours that show how answers go with items.
        for shares in (in_place, share_protected(neighbour)):
            total = np.append(
                0, np.cumsum(log_likelihood(shares[neighbour]) - log_likelihood(in_place[kind]))
            )
            end = int(np.argmax(total - np.minimum.accumulate(total)))
            start = int(np.argmin(total[: end + 1]))
            runs.append((total[end] - total[start], start, end, shift))
    evidence, start, end, shift = max(runs)
    if evidence > np.log(len(runs) * len(own) / _FALSE_ALARM):
        rows = "row" if abs(shift) == 1 else f"{abs(shift)} rows"
        where = f"{rows} {'below' if shift > 0 else 'above'}"
        yield diagnose("audit-slipped", first=start + 1, last=end, shift=shift, where=where)
