"""What a rule gives back: the noise levels that it works with, and the threshold that it chose."""

from dataclasses import dataclass

from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.summary import ScoreSummary
from np_lightning.stats.records.record import Subgroup, Weighting


@dataclass(frozen=True)
class NoiseLevels:
    """The levels that a calibration works with: the user's claim, or an audit's bounds.

    Attributes:
        m0, m1: The truly protected share of the items labelled protected, and of the others.
        audit_delta: The part of delta that the bounds took.
        bounding: The positions of the items behind the bounds, if the rule may not count them again.
    """

    m0: float
    m1: float
    audit_delta: float = 0.0
    bounding: Ints | None = None


@dataclass(frozen=True)
class Choice:
    """A rule's threshold, on the scale on which low scores are flagged.

    Attributes:
        n_threshold: How many items it was chosen among.
        summary: The scores that the rule counted, with the threshold among the cutoffs.
        tied: How many of the summary's protected and other items score just the threshold.
        violation_rate: For a rule that is not exact: about how often it breaks its promise at these sizes.
        weighting: What the weighted rule counted.
        subgroups: Each one's part, if the threshold serves several.
    """

    threshold: float
    n_threshold: int
    summary: ScoreSummary
    tied: tuple[int, int] = (0, 0)
    violation_rate: float = 0.0
    weighting: Weighting | None = None
    subgroups: tuple[Subgroup, ...] = ()
