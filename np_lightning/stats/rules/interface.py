"""What a rule provides, and how one is found by its name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints, fewest_items
from np_lightning.stats.maths.estimates import Estimate, share, unmix
from np_lightning.stats.maths.noise import check_share, type1_weight, type2_weight
from np_lightning.stats.maths.summary import ScoreSummary, summarise_sides
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.record import Record, Subgroup, Weighting
from np_lightning.stats.rules import RULES
from np_lightning.stats.settings import RuleName


@dataclass(frozen=True)
class NoiseLevels:
    """The levels that a calibration works with: the user's, or an audit's bounds.

    Attributes:
        audit_delta: The part of delta that the bounds took.
        bounding: The positions of the items behind the bounds, if the rule may not count them again.
    """

    m0: float
    m1: float
    audit_delta: float = 0.0
    bounding: Ints | None = None

    def levels(self) -> tuple[float, float]:
        return self.m0, self.m1

    def type1_weight(self, risk: float) -> float:
        """As `AuditCounts.type1_weight`, but taken as exact."""
        return type1_weight(self.m0, self.m1)

    def type2_weight(self, risk: float) -> float:
        return type2_weight(self.m0, self.m1)


@dataclass(frozen=True)
class Choice:
    """A rule's threshold, chosen among `n_threshold` items, with the protected class on the low side.

    Attributes:
        tied: How many of the summary's protected and other items score just the threshold.
        violation_rate: For a rule that is not exact: about how often it exceeds alpha at these sizes.
    """

    threshold: float
    n_threshold: int
    summary: ScoreSummary
    tied: tuple[int, int] = (0, 0)
    violation_rate: float = 0.0
    weighting: Weighting | None = None
    subgroups: tuple[Subgroup, ...] = ()


class Rule(ABC):
    """One way to choose a threshold.

    Attributes:
        title: Its name in a sentence.
        corrects_noise: Whether `m0` and `m1` move its threshold.
        takes_audit, needs_audit: Whether it can use re-checked labels, and cannot work without them.
        is_asymptotic: Whether its correction for noise holds only as the sample grows.
        uses_weights: Whether it allows for groups, sampling rates and aimed audits.
        summary_classes: Whether the stored summary counts items as they are "labelled" or "truly" are.
    """

    title: str
    corrects_noise = False
    takes_audit = True
    needs_audit = False
    is_asymptotic = False
    uses_weights = False
    summary_classes = "labelled"

    @abstractmethod
    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        """Refuse labels from which no promise can be made. This runs before training too."""

    @abstractmethod
    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        """The threshold for scores that are low for the protected class."""

    def choose_audit(self, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
        """The positions to re-check; by default, a uniform draw."""
        return rng.choice(len(is_protected), budget, replace=False)

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        """What a threshold that was chosen elsewhere does to these items, as this rule counts them."""
        return choice_at(threshold, scores, sample.is_protected)

    def check_split(self, held_out_shares: Any) -> None:  # noqa: B027
        """Refuse a split, by the `held_out` of `split_indices`, that would void the promise."""

    def min_items(self, alpha: float, delta: float) -> int:
        return fewest_items(alpha, delta)

    def holds_for_any_noise(self, has_audit: bool) -> bool:
        """Whether the promise rests on an audit's answers, and on no model of the noise."""
        return has_audit and not self.corrects_noise

    def takes_protected_alone(self, has_design: bool) -> bool:
        """Whether it works with no item of another class. Groups, or a rate per item, are a design."""
        return self.uses_weights and has_design

    def protected_total(self, record: Record) -> float:
        """About how many of the held-out items are truly protected."""
        return record.n0

    def summary_noise(self, record: Record) -> AuditCounts | NoiseLevels:
        """What is best known of the noise in the classes that the summary counts by."""
        return record.audit or NoiseLevels(record.m0, record.m1)

    def type1_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        """The true error at the summary's cutoffs, with bounds that each miss with chance `risk`."""
        summary = record.summary
        above0, above1 = (counts[at] for counts in summary.counts())
        if not summary.n1:
            return share(above0, summary.n0, risk)
        weight = self.summary_noise(record).type1_weight(risk)
        return unmix(share(above0, summary.n0, risk), share(above1, summary.n1, risk), weight)

    def type2_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        summary = record.summary
        above0, above1 = (counts[at] for counts in summary.counts())
        own, opposite = (
            share(summary.n1 - above1, summary.n1, risk),
            share(summary.n0 - above0, summary.n0, risk),
        )
        return unmix(own, opposite, self.summary_noise(record).type2_weight(risk))

    def assumed_type1(self, record: Record) -> float:
        """The type I error at the threshold, as the rule reckons it."""
        return record.summary.above0[record.threshold_position()] / record.summary.n0


def choice_at(threshold: float, scores: Floats, is_protected: NDArray[np.bool_]) -> Choice:
    summary = summarise_sides(scores, is_protected, threshold)
    return Choice(threshold, summary.n0, summary)


def find_rule(name: str) -> Rule:
    if name not in RULES:
        raise CalibrationError(f"{named('rule')} must be one of {', '.join(map(repr, RULES))}, not {name!r}.")
    return import_module(f"{__package__}.{name}").RULE


def min_sample_size(alpha: float, delta: float, rule: RuleName = "original") -> int:
    """The fewest held-out items labelled protected from which `rule` can take a threshold.

    `"umbrella"` needs twice as many as the other rules, since it takes its threshold from half of them.
    For `"audited"`, the figure counts audited items that are truly protected.

    Returns:
        That number. Several hundred give a much lower type II error.

    Raises:
        CalibrationError: If alpha or delta is not between 0 and 1, or the rule is unknown.

    Examples:
        >>> min_sample_size(0.05, 0.05), min_sample_size(0.05, 0.05, rule="umbrella")
        (59, 118)
    """
    alpha = check_share("alpha", alpha, ends_allowed=False)
    delta = check_share("delta", delta, ends_allowed=False)
    return find_rule(rule).min_items(alpha, delta)
