"""Where the settings of the goal are checked, and each head gets its `Target`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from np_lightning.stats.inputs.answers import require_mapping
from np_lightning.stats.inputs.data_settings import read_label_settings, read_noise_claim
from np_lightning.stats.inputs.per_head import about_head, per_head
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.maths.seeds import check_seed
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.promise.goal import Goal, Target
from np_lightning.stats.promise.risk import MISSES
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import SINGLE, GoalSettings, HeadName, is_unstated


@dataclass(frozen=True)
class Goals:
    """What a calibration is to promise. A single label is the case of one head, whose name is None.

    Attributes:
        targets: By name, for each head that is not left out.
        delta: The accepted chance of failure: of all heads together if `joint`, and else of each.
    """

    targets: Mapping[HeadName, Target]
    delta: float
    joint: bool
    seed: int

    def fewest_items(self) -> int:
        """Return how many protected items the most demanding head needs."""
        return max(target.goal_to_test().fewest_items() for target in self.targets.values())


def read_goals(
    settings: GoalSettings, names: Sequence[HeadName] = SINGLE, left_out: Collection[int] = ()
) -> Goals:
    """Check the settings, for the heads with these names. `left_out` has the positions of some of them."""
    delta, joint, seed = _read_shared(settings, has_heads=names != SINGLE)
    n_calibrated = len(names) - len(left_out)
    delta_each = delta / n_calibrated if joint else delta
    alphas = per_head(settings.alpha, "alpha", names, left_out)
    epsilons = per_head(settings.epsilon, "epsilon", names, left_out)
    rules = per_head(settings.rule, "rule", names, left_out)
    targets = {}
    for position, name in enumerate(names):
        if position not in left_out:
            with about_head(name):
                targets[name] = _target(
                    alphas[position], delta_each, epsilons[position], rules[position], seed
                )
    return Goals(targets, delta, joint, seed)


def _read_shared(settings: GoalSettings, has_heads: bool) -> tuple[float, bool, int]:
    """Check what does not differ by head: delta, joint and the seed."""
    if settings.joint not in (True, False):
        raise CalibrationError(f"joint must be True or False, not {settings.joint!r}.", code="bad-setting")
    if not settings.joint and not has_heads:
        raise CalibrationError('joint is for task="multilabel".', code="conflicting-settings")
    delta = check_share("delta", settings.delta, ends_allowed=False)
    return delta, bool(settings.joint), check_seed(settings.seed)


def _target(alpha: Any, delta: float, epsilon: Any, rule: Any, seed: int) -> Target:
    alpha = check_share("alpha", alpha, ends_allowed=False)
    epsilon = check_share("epsilon", epsilon, ends_allowed=True)
    rule_name = find_rule(rule).name
    if epsilon >= alpha:
        raise CalibrationError(
            f"{arg('epsilon', epsilon)} leaves nothing of {arg('alpha', alpha)}. Use a far smaller epsilon; "
            "0 is the usual choice. Where an audit's plan lent this one, use a larger alpha.",
            code="conflicting-settings",
        )
    return Target(Goal(MISSES, alpha, delta), rule_name, epsilon, seed, is_rule_stated=not is_unstated(rule))


def check_values(settings: ResolvedSettings) -> None:
    """Refuse a value that is wrong whatever the items, before any time is spent on reading them."""
    goal, data = settings.goal, settings.data
    if not read_label_settings(data).has_heads:
        read_goals(goal)
        read_noise_claim(data.m0, data.m1, subgroups=None)
        return
    _read_shared(goal, has_heads=True)  # most of the rest must wait for the number of heads
    alphas = list(goal.alpha.values()) if isinstance(goal.alpha, Mapping) else goal.alpha
    for alpha in np.ravel(alphas).tolist():
        check_share("alpha", alpha, ends_allowed=False)


def check_settings(settings: ResolvedSettings) -> None:
    """Check each value, and that a single label's rule and its audit go together."""
    check_values(settings)
    if settings["task"] is None:
        find_rule(settings["rule"]).check_audit_use(has_audit=settings["audit"] is not None)
        require_mapping(settings["audit"])
