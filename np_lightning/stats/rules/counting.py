"""Steps shared by the rules that count the items above a threshold."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, fewest_items, largest_passing_count
from np_lightning.stats.maths.cut import count_tied
from np_lightning.stats.maths.summary import summarise
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Goal, Target
from np_lightning.stats.promise.risk import Misses
from np_lightning.stats.rules.interface import Rule

LABELLED_PROTECTED = "held-out items labelled protected"


def sorted_where(scores: Floats, is_chosen: NDArray[np.bool_]) -> Floats:
    chosen = scores.compress(is_chosen)  # several times faster than a boolean index
    chosen.sort()
    return chosen


def misses_to_test(target: Target, noise: NoiseLevels) -> Goal:
    """Return the goal that is left for choosing the threshold, for a rule that knows only misses."""
    if not isinstance(target.goal.risk, Misses):
        raise CalibrationError(
            f"{arg('rule', target.rule)} can bound only misses. Use {arg('rule', 'weighted')}.",
            code="conflicting-settings",
        )
    return target.goal_to_test(noise.audit_delta)


def order_statistic(protected: Floats, goal: Goal) -> float | None:
    """Apply the umbrella rule of Tong, Feng and Li (2018) to sorted scores that are all truly protected.

    Returns None if there are too few of them.
    """
    allowed_above = largest_passing_count(len(protected), goal.level, goal.delta)
    if allowed_above < 0:
        return None
    return float(protected[-1 - allowed_above])


def require_items(
    rule: Rule, n_items: int, what: str, target: Target, noise: NoiseLevels, less_epsilon: bool = True
) -> None:
    """Refuse if `n_items`, which the message calls `what`, are too few for any threshold to pass."""
    tested = target.goal_to_test(noise.audit_delta)
    alpha = tested.level if less_epsilon else target.goal.level
    needed = rule.min_items(alpha, tested.delta)
    if n_items >= needed:
        return
    message = (
        f"Too few items to certify a threshold: there are {n_items} {what}, and {arg('alpha', alpha)} with "
        f"{arg('delta', tested.delta)} needs at least {needed}. Add items, or raise alpha or delta."
    )
    if noise.audit_delta:
        message += f" (The audit takes {noise.audit_delta:g} of {arg('delta', target.goal.delta)}.)"
    if alpha < target.goal.level:
        message += (
            f" (alpha is lowered by {arg('epsilon', target.epsilon)}, which no threshold can meet here.)"
        )
    if n_items >= fewest_items(alpha, tested.delta):
        message += f" {arg('rule', 'exact')} can work with the items that you have."
    raise TooFewItems(message)


def choice_among(
    threshold: float | None, protected_parts: Sequence[Floats], other: Floats, target: Target
) -> Choice:
    """Summarise sorted scores at a threshold that came from the first protected part; refuse None."""
    n_threshold = len(protected_parts[0])
    if threshold is None:
        raise CalibrationError(
            f"No threshold meets alpha - epsilon = {target.goal_to_test().level:g} with {n_threshold} items "
            f"to choose it from. Lower epsilon from {target.epsilon:g} (0 is the usual choice), or add "
            "held-out items.",
            code="no-threshold",
        )
    tied_protected = sum(count_tied(part, threshold) for part in protected_parts)
    tied_others = count_tied(other, threshold)
    summary = summarise(protected_parts, other, threshold)
    return Choice(threshold, n_threshold, summary, (tied_protected, tied_others))
