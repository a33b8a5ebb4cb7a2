"""Check a threshold that was just chosen, and the scores around it.

Scores are low for the protected class here. A name that ends in 0 is of the items labelled protected, and one
that ends in 1 is of the others: `m0` and `m1` are the shares of them that truly are protected.
"""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.maths.binomial import Floats, Ints, at_most
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test
from np_lightning.stats.messages.about_data import TIES_ADVICE
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.guarantee import Guarantee

BETTER_THAN_CHANCE = 2.33  # standard errors
_TOLERATED_EXCESS = 1.3  # times delta

# For ties.
_FEWEST_TIES = 5
_COSTLY_TIES = 0.02  # of the other items
_STEP_COUNTS = np.arange(2, 1001)  # into which votes or rounding may divide the range from 0 to 1
_OFF_A_STEP = 1e-4  # of a step

# For overstated noise.
_FALSE_ALARM = 0.02
_TAIL_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9])  # sizes, against that of the native label


def check_choice(choice: Choice, noise: NoiseLevels, guarantee: Guarantee) -> Iterator[Diagnostic]:
    """Warn of ties at the threshold, of a model at chance level, and of noise that the scores belie."""
    summary = choice.summary
    alpha = guarantee.goal.level - guarantee.epsilon
    delta = guarantee.goal.delta - noise.audit_delta
    n_tied = sum(choice.tied)
    if n_tied >= _FEWEST_TIES and _are_ties_costly(choice, alpha):
        yield diagnose("ties", tied=n_tied, advice=TIES_ADVICE[_cause_of_ties(choice)])
    if summary.n1:
        yield from _chance_level(summary, choice.threshold)
    if guarantee.takes_credit_for_noise and is_noise_overstated(summary, noise.m0, noise.m1):
        yield diagnose("overstated-noise", m0=noise.m0, m1=noise.m1)
    if choice.violation_rate > _TOLERATED_EXCESS * delta:
        yield diagnose("umbrella-unreliable", rate=choice.violation_rate, delta=delta)


def _are_ties_costly(choice: Choice, alpha: float) -> bool:
    """Tell whether the ties at the threshold matter. They cost only the other items that they flag."""
    summary = choice.summary
    tied0, tied1 = choice.tied
    if summary.n1:
        return tied1 > _COSTLY_TIES * summary.n1
    # With no other item in sight, many ties are the one sign: over a fifth of the misses that are allowed.
    return tied0 > alpha / 5 * summary.n0


def _cause_of_ties(choice: Choice) -> str:
    """Guess why scores are tied, and return that key of `TIES_ADVICE`."""
    magnitudes = np.abs(choice.summary.cutoffs)
    may_be_probabilities = len(magnitudes) > 2 and magnitudes.max() <= 1
    if not may_be_probabilities:
        return "other"
    if _come_in_steps(magnitudes):
        return "steps"
    if abs(choice.threshold) in (0, 1):
        return "saturated"
    return "other"


def _come_in_steps(values: Floats) -> bool:
    """Tell whether some one number of steps makes all the values whole."""
    in_steps = np.outer(_STEP_COUNTS, values)
    is_whole = np.isclose(in_steps, in_steps.round(), rtol=0, atol=_OFF_A_STEP)
    return bool(is_whole.all(axis=1).any())


def _chance_level(summary: ScoreSummary, threshold: float) -> Iterator[Diagnostic]:
    """Warn of scores that point the wrong way, or are no better than chance: overall, or at the threshold."""
    area, z_score = rank_test(summary)
    released0, released1 = summary.counts_at(threshold)
    if points_the_wrong_way(summary):
        yield diagnose("wrong-direction")
    elif z_score < BETTER_THAN_CHANCE:
        yield diagnose("chance-level", area=area)
    elif released1 / summary.n1 <= released0 / summary.n0:
        yield diagnose("chance-level-at-threshold")


def is_noise_overstated(summary: ScoreSummary, m0: float, m1: float) -> bool:
    """Tell whether the claimed levels imply a negative share of a true class in a tail of the scores.

    Under the claim, any range of scores holds at least (1 - m0) / (1 - m1) times as large a share of the
    items labelled protected as of the others, and at least m1 / m0 times the other way round.
    """
    n0, n1 = summary.n0, summary.n1
    above0, above1 = summary.counts()
    if _has_too_few_strays(
        strays=above0[::-1],
        natives=above1[::-1],
        stray_weight=n0 * (1 - m0),
        native_weight=n1 * (1 - m1),
        n_native=n1,
    ):
        return True
    return _has_too_few_strays(
        strays=n1 - above1,
        natives=n0 - above0,
        stray_weight=n1 * m1,
        native_weight=n0 * m0,
        n_native=n0,
    )


def _has_too_few_strays(
    strays: Ints, natives: Ints, stray_weight: float, native_weight: float, n_native: int
) -> bool:
    """Test one tail of the scores, at several sizes, for fewer wrong labels than were claimed.

    The *native* label is the one that belongs in this tail: protected in the low one, other in the high one.

    Args:
        strays, natives: How many items of the opposite label, and of the native one, lie in growing tails.
        stray_weight, native_weight: How many items of each label truly are of the native class, by the claim.
        n_native: How many items have the native label in all.
    """
    tail_sizes = strays + natives
    tested = np.searchsorted(tail_sizes, _TAIL_SHARES * n_native)
    tested = np.minimum(tested, len(tail_sizes) - 1)
    least_stray_share = stray_weight / (stray_weight + native_weight)
    p_values = at_most(strays[tested], tail_sizes[tested], least_stray_share)
    n_tests = 2 * len(tested)  # in both tails
    return bool(p_values.min() < _FALSE_ALARM / n_tests)
