"""What a threshold is asked to promise, once the settings are checked."""

from dataclasses import dataclass

from np_lightning.stats.maths.binomial import fewest_items
from np_lightning.stats.promise.risk import Risk
from np_lightning.stats.settings import RuleName


@dataclass(frozen=True)
class Goal:
    """The promise that `risk` exceeds `level` with probability at most `delta`.

    For misses, the level is what users call alpha.
    """

    risk: Risk
    level: float
    delta: float

    def fewest_items(self) -> int:
        """Return how many items of the risk's population it takes, even if none is decided wrongly."""
        return fewest_items(self.level, self.delta)


@dataclass(frozen=True)
class Target:
    """One head's goal, and how it is to be reached.

    Attributes:
        goal: Its `delta` is this head's share.
        epsilon: Slack that is taken off the level, as for a re-checker's slips.
        seed: Drives the rule's own draws.
        is_rule_stated: Whether anyone chose the rule, or it is only the default.
    """

    goal: Goal
    rule: RuleName
    epsilon: float = 0.0
    seed: int = 0
    is_rule_stated: bool = True

    def goal_to_test(self, delta_spent: float = 0.0) -> Goal:
        """Return what is left for choosing the threshold: the goal, less epsilon and `delta_spent`."""
        return Goal(self.goal.risk, self.goal.level - self.epsilon, self.goal.delta - delta_spent)
