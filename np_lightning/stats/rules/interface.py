"""What a rule provides, and how one is found by its name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audit import AuditCounts
from np_lightning.stats.binomial import Floats, Ints, fewest_items
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import Estimate, share, unmix
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.noise import check_share, type1_weight, type2_weight
from np_lightning.stats.record import Record, Subgroup, Weighting
from np_lightning.stats.rules import RULES
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import ScoreSummary, summarise_sides

CLASS_CONDITIONAL = (
    "The chance of a wrong label depends only on whether an item is truly protected.{levels} At the "
    "threshold, the model is no worse than chance."
)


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
    """A rule's threshold, chosen among `n_threshold` items, with the protected class on the low side."""

    threshold: float
    n_threshold: int
    summary: ScoreSummary
    warnings: tuple[str, ...]
    weighting: Weighting | None = None
    subgroups: tuple[Subgroup, ...] = ()

    def warned(self, *warnings: str) -> "Choice":
        return replace(self, warnings=(*self.warnings, *warnings))


class Rule(ABC):
    """One way to choose a threshold.

    Attributes:
        title: Its name in a sentence.
        corrects_noise: Whether `m0` and `m1` move its threshold.
        needs_audit: Whether it cannot work without re-checked labels.
        needs_others: Whether it cannot work with protected items alone.
        uses_weights: Whether it allows for groups, sampling rates and aimed audits.
        summary_classes: Whether the stored summary counts items as they are "labelled" or "truly" are.
    """

    title: str
    corrects_noise = False
    needs_audit = False
    needs_others = True
    uses_weights = False
    summary_classes = "labelled"

    @abstractmethod
    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        """Refuse labels from which no promise can be made. This runs before training too."""

    @abstractmethod
    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        """The threshold for scores that are low for the protected class, with the rule's own warnings."""

    @abstractmethod
    def choose_audit(self, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
        """The positions to re-check."""

    @abstractmethod
    def assumptions(self, record: Record) -> str:
        """What the promise takes for granted about the labels, in words."""

    def summarise_at(
        self, threshold: float, scores: Floats, labels: HeldOutLabels, settings: Settings
    ) -> Choice:
        """What a threshold that was chosen elsewhere does to these items, as this rule counts them."""
        return choice_at(threshold, scores, labels.is_protected)

    def check_settings(self, settings: Settings) -> None:  # noqa: B027
        """Refuse settings that the rule cannot work with."""

    def check_split(self, held_out_shares: Any) -> None:  # noqa: B027
        """Refuse a split, by the `held_out` of `split_indices`, that would void the promise."""

    def min_items(self, alpha: float, delta: float) -> int:
        return fewest_items(alpha, delta)

    def is_proved(self, record: Record) -> bool:
        """Whether the promise holds at every sample size, rather than approximately."""
        return True

    def condition(self, record: Record) -> str:
        """What must be true of the labels, to begin the promise's own sentence; empty if nothing need be."""
        return "If the chance of a wrong label depends only on the true class"

    def cost_condition(self, record: Record) -> str:
        """What the estimate of the type II error assumes, if anything."""
        if record.audit:
            return "if wrong labels depend only on the true class"
        exact = "the labels are right" if (record.m0, record.m1) == (1, 0) else "m0 and m1 are exactly right"
        return f"if {exact}; further wrong labels make the true figure lower"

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


@dataclass(frozen=True)
class Prepared:
    """A rule that has accepted the labels."""

    rule: Rule
    noise: NoiseLevels
    settings: Settings

    def choose(self, scores: Floats, labels: HeldOutLabels) -> Choice:
        return self.rule.choose(scores, labels, self.noise, self.settings)


def choice_at(threshold: float, scores: Floats, is_protected: NDArray[np.bool_]) -> Choice:
    summary = summarise_sides(scores, is_protected, threshold)
    return Choice(threshold, summary.n0, summary, ())


def find_rule(name: str) -> Rule:
    if name not in RULES:
        raise CalibrationError(f"rule must be one of {', '.join(map(repr, RULES))}, not {name!r}.")
    return import_module(f"{__package__}.{name}").RULE


def min_sample_size(alpha: float, delta: float, rule: str = "original") -> int:
    """The fewest held-out items labelled protected from which `rule` can take a threshold.

    `"umbrella"` needs twice as many as the other rules, since it takes its threshold from half of them.
    For `"audited"`, the figure counts audited items that are truly protected.

    >>> min_sample_size(0.05, 0.05), min_sample_size(0.05, 0.05, rule="umbrella")
    (59, 118)
    """
    alpha = check_share("alpha", alpha, ends_allowed=False)
    delta = check_share("delta", delta, ends_allowed=False)
    return find_rule(rule).min_items(alpha, delta)
