"""Steps shared by the rules that count items above a threshold."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats, fewest_items, largest_passing_count
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import summarise

LABELLED_PROTECTED = "held-out items labelled protected"


def sorted_where(scores: Floats, chosen: NDArray[np.bool_]) -> Floats:
    part = scores.compress(chosen)  # several times faster than a boolean index
    part.sort()
    return part


def order_statistic(protected: Floats, alpha: float, delta: float) -> float | None:
    """The umbrella rule of Tong, Feng and Li (2018), on sorted scores that are all truly protected."""
    allowed_above = largest_passing_count(len(protected), alpha, delta)
    return float(protected[-1 - allowed_above]) if allowed_above >= 0 else None


def target(settings: Settings, noise: NoiseLevels) -> tuple[float, float]:
    """The alpha and delta that are left for choosing the threshold."""
    return settings.alpha - settings.epsilon, settings.delta - noise.audit_delta


def require_items(
    rule: Rule, found: int, what: str, settings: Settings, noise: NoiseLevels, less_epsilon: bool = True
) -> None:
    lowered, delta = target(settings, noise)
    alpha = lowered if less_epsilon else settings.alpha
    needed = rule.min_items(alpha, delta)
    if found >= needed:
        return
    hint = f" (The audit takes {noise.audit_delta:g} of delta={settings.delta:g}.)" * bool(noise.audit_delta)
    if alpha < settings.alpha:
        hint += f" (alpha is lowered by epsilon={settings.epsilon:g}, which no threshold can meet here.)"
    if found >= fewest_items(alpha, delta):
        hint += " rule='exact' can work with the items that you have."
    raise CalibrationError(
        f"Too few items to certify a threshold: there are {found} {what}, and alpha={alpha:g} with "
        f"delta={delta:g} needs at least {needed}. Add items, or raise alpha or delta.{hint}"
    )


def checked_choice(
    threshold: float | None, protected: Sequence[Floats], other: Floats, settings: Settings
) -> Choice:
    """Summarise and check sorted scores. The threshold came from the first part of `protected`."""
    alpha = settings.alpha - settings.epsilon
    if threshold is None:
        raise CalibrationError(
            f"No threshold meets alpha - epsilon = {alpha:g} with {len(protected[0])} items to choose it "
            f"from. Lower epsilon from {settings.epsilon:g} (0 is the usual choice), or add held-out items."
        )
    summary = summarise(protected, other, threshold)
    notes = [*checks.ties(protected, other, threshold, alpha)]
    if summary.n1:
        notes += checks.chance_level(summary, threshold)
    return Choice(threshold, len(protected[0]), summary, tuple(notes))
