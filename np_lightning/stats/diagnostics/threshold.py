"""Checks on a threshold and the scores around it."""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.maths.binomial import at_most
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test
from np_lightning.stats.messages.about_data import TIES_ADVICE
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.guarantee import Guarantee

_FALSE_ALARM = 0.02
_TOLERATED_EXCESS = 1.3  # times delta
BETTER_THAN_CHANCE = 2.33  # standard errors
_TAIL_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9])


def check_choice(choice: Choice, noise: NoiseLevels, guarantee: Guarantee) -> Iterator[Diagnostic]:
    """Warn of ties at the threshold, of a model at chance level, and of noise that the scores belie."""
    summary = choice.summary
    alpha = guarantee.goal.level - guarantee.epsilon
    delta = guarantee.goal.delta - noise.audit_delta
    tied0, tied1 = choice.tied
    # Ties cost only the other items that they keep. With none of those in sight, many ties are the one sign.
    are_costly = tied1 > 0.02 * summary.n1 if summary.n1 else tied0 > alpha / 5 * summary.n0
    if are_costly and tied0 + tied1 >= 5:
        yield diagnose("ties", tied=tied0 + tied1, advice=TIES_ADVICE[_cause_of_ties(choice)])
    if summary.n1:
        yield from _chance_level(summary, choice.threshold)
    if guarantee.takes_credit_for_noise and is_noise_overstated(summary, noise.m0, noise.m1):
        yield diagnose("overstated-noise", m0=noise.m0, m1=noise.m1)
    if choice.violation_rate > _TOLERATED_EXCESS * delta:
        yield diagnose("umbrella-unreliable", rate=choice.violation_rate, delta=delta)


def _cause_of_ties(choice: Choice) -> str:
    values = np.abs(choice.summary.cutoffs)
    if values.max() > 1:
        return "other"
    multiples = np.outer(np.arange(2, 1001), values)
    if len(values) > 2 and np.isclose(multiples, multiples.round(), rtol=0, atol=1e-4).all(axis=1).any():
        return "steps"
    return "saturated" if abs(choice.threshold) in (0, 1) and len(values) > 2 else "other"


def _chance_level(summary: ScoreSummary, threshold: float) -> Iterator[Diagnostic]:
    area, z = rank_test(summary)
    above0, above1 = summary.counts_at(threshold)
    if points_the_wrong_way(summary):
        yield diagnose("wrong-direction")
    elif z < BETTER_THAN_CHANCE:
        yield diagnose("chance-level", area=area)
    elif above1 / summary.n1 <= above0 / summary.n0:
        yield diagnose("chance-level-at-threshold")


def is_noise_overstated(summary: ScoreSummary, m0: float, m1: float) -> bool:
    """Whether the claimed levels imply a negative share of a true class in a tail of the scores.

    Under the claim, any range of scores holds at least (1 - m0) / (1 - m1) times as large a share of the
    items labelled protected as of the others, and at least m1 / m0 times the other way round.
    """
    n0, n1 = summary.n0, summary.n1
    above0, above1 = summary.counts()
    tails = (
        (above0[::-1], above1[::-1], n0 * (1 - m0), n1 * (1 - m1), n1),
        (n1 - above1, n0 - above0, n1 * m1, n0 * m0, n0),
    )
    for stray, native, stray_weight, native_weight, n_native in tails:
        total = stray + native
        picks = np.minimum(np.searchsorted(total, _TAIL_SHARES * n_native), len(total) - 1)
        chance = at_most(stray[picks], total[picks], stray_weight / (stray_weight + native_weight))
        if chance.min() < _FALSE_ALARM / (2 * len(picks)):
            return True
    return False
