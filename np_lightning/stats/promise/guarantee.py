"""Whether a promise is proved, and on what assumptions. Text, report and diagnostics read this alone."""

from dataclasses import dataclass
from enum import Enum

from np_lightning.stats.promise.goal import Goal


class Assumption(Enum):
    """What must be true of the labels for the promise to hold."""

    RIGHT_ANSWERS = "the audit's answers are right; the other labels may be wrong in any way"
    RIGHT_LABELS = "the labels are right"
    ALL_PROTECTED = "the held-out items, which all have the protected label, are all truly protected"
    NOISE_BY_CLASS = "the chance of a wrong label depends only on the true class"
    CLAIMED_NOISE = "as NOISE_BY_CLASS, and the noise is at least as heavy as m0 and m1 claim"
    BOUNDED_NOISE = "as NOISE_BY_CLASS, with the noise that the audit bounds"


@dataclass(frozen=True)
class Guarantee:
    """A threshold's promise, with all that it rests on.

    Attributes:
        goal: What is promised.
        epsilon: The slack that was taken off its level.
        assumption: What must be true of the labels.
        rule, method: The rule's name as it is typed, and in a sentence.
        uses_noise_levels: Whether m0 and m1 move the threshold.
        allows_for_design: Whether groups, sampling rates, aimed audits and blank answers are allowed for.
        counts_audit_alone: Whether only the re-checked items were counted, by their true classes.
        is_asymptotic: Whether the promise holds only as the sample grows.
        unproved_design: Why the proof does not cover the way that the items were drawn; empty if it does.

    Examples:
        >>> from np_lightning import calibrate
        >>> guarantee = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.05).guarantee
        >>> guarantee.goal.risk.name, guarantee.goal.level, guarantee.is_proved, guarantee.assumption.name
        ('type I error', 0.1, True, 'NOISE_BY_CLASS')
    """

    goal: Goal
    epsilon: float
    assumption: Assumption
    rule: str
    method: str
    uses_noise_levels: bool
    allows_for_design: bool
    counts_audit_alone: bool
    is_asymptotic: bool
    unproved_design: str

    @property
    def is_proved(self) -> bool:
        """Whether the promise holds at every sample size."""
        return not self.unproved_design and not self.is_asymptotic

    @property
    def holds_for_any_noise(self) -> bool:
        """Whether it rests on an audit's answers, and on no model of the noise."""
        return self.assumption is Assumption.RIGHT_ANSWERS

    @property
    def takes_credit_for_noise(self) -> bool:
        """Whether the threshold is bolder than clean labels would allow."""
        return self.assumption in (Assumption.CLAIMED_NOISE, Assumption.BOUNDED_NOISE)
