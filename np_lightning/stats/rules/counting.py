"""Steps shared by the rules that count items above a threshold."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, fewest_items, largest_passing_count
from np_lightning.stats.maths.summary import summarise
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule

LABELLED_PROTECTED = "held-out items labelled protected"


def sorted_where(scores: Floats, chosen: NDArray[np.bool_]) -> Floats:
    part = scores.compress(chosen)  # several times faster than a boolean index
    part.sort()
    return part


def order_statistic(protected: Floats, alpha: float, delta: float) -> float | None:
    """The umbrella rule of Tong, Feng and Li (2018), on sorted scores that are all truly protected."""
    allowed_above = largest_passing_count(len(protected), alpha, delta)
    return float(protected[-1 - allowed_above]) if allowed_above >= 0 else None


def remaining(target: Target, noise: NoiseLevels) -> tuple[float, float]:
    """The alpha and delta that are left for choosing the threshold."""
    return target.alpha - target.epsilon, target.delta - noise.audit_delta


def require_items(
    rule: Rule, found: int, what: str, target: Target, noise: NoiseLevels, less_epsilon: bool = True
) -> None:
    lowered, delta = remaining(target, noise)
    alpha = lowered if less_epsilon else target.alpha
    needed = rule.min_items(alpha, delta)
    if found >= needed:
        return
    message = (
        f"Too few items to certify a threshold: there are {found} {what}, and {arg('alpha', alpha)} with "
        f"{arg('delta', delta)} needs at least {needed}. Add items, or raise alpha or delta."
    )
    if noise.audit_delta:
        message += f" (The audit takes {noise.audit_delta:g} of {arg('delta', target.delta)}.)"
    if alpha < target.alpha:
        message += (
            f" (alpha is lowered by {arg('epsilon', target.epsilon)}, which no threshold can meet here.)"
        )
    if found >= fewest_items(alpha, delta):
        message += f" {arg('rule', 'exact')} can work with the items that you have."
    raise TooFewItems(message)


def choice_among(
    threshold: float | None, protected: Sequence[Floats], other: Floats, target: Target
) -> Choice:
    """Summarise sorted scores. The threshold came from the first part of `protected`."""
    alpha = target.alpha - target.epsilon
    if threshold is None:
        raise CalibrationError(
            f"No threshold meets alpha - epsilon = {alpha:g} with {len(protected[0])} items to choose it "
            f"from. Lower epsilon from {target.epsilon:g} (0 is the usual choice), or add held-out items."
        )

    def tied(part: Floats) -> int:
        return int(np.searchsorted(part, threshold, side="right") - np.searchsorted(part, threshold))

    summary = summarise(protected, other, threshold)
    return Choice(threshold, len(protected[0]), summary, (sum(map(tied, protected)), tied(other)))
