"""What a rule provides, and how one is found by its name."""

from abc import ABC, abstractmethod
from functools import cache
from importlib import import_module
from typing import Any

from np_lightning.stats.maths.binomial import Floats, fewest_items
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.maths.summary import summarise_sides
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.problem.draws import Draw, draw_uniformly
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.settings import RULES, RuleName


class Rule(ABC):
    """One way to choose a threshold.

    Attributes:
        name, title: As it is typed, and in a sentence.
        corrects_noise: Whether `m0` and `m1` move its threshold.
        takes_audit, needs_audit: Whether it can use re-checked labels, and whether it counts nothing else.
        is_asymptotic: Whether its correction for noise holds only as the sample grows.
        uses_weights: Whether it allows for groups, sampling rates and aimed audits.
    """

    name: RuleName
    title: str
    corrects_noise = False
    takes_audit = True
    needs_audit = False
    is_asymptotic = False
    uses_weights = False

    @abstractmethod
    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        """Refuse labels from which no promise can be made, and settle the noise levels to work with.

        It sees no score, so it runs before training too.
        """

    @abstractmethod
    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        """Choose the threshold, for scores that are low for the protected class."""

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        """Count what a threshold that was chosen elsewhere does to these items, as this rule counts."""
        summary = summarise_sides(scores, sample.is_protected, threshold)
        return Choice(threshold, summary.n0, summary)

    def audit_draw(self) -> Draw:
        """Return the draw of the items to re-check, where there is no plan."""
        return draw_uniformly

    def check_split(self, held_out_shares: Any) -> None:  # noqa: B027
        """Refuse a split, by the `held_out` of `split_indices`, that would void the promise."""

    def min_items(self, level: float, delta: float) -> int:
        """Return the fewest items from which it can take a threshold."""
        return fewest_items(level, delta)

    def takes_protected_alone(self, has_design: bool) -> bool:
        """Tell whether it works with no item of another class. Groups, or a rate per item, are a design."""
        return self.uses_weights and has_design

    def check_audit_use(self, has_audit: bool) -> None:
        """Refuse an audit that it cannot use, or the lack of one that it needs."""
        if has_audit and not self.takes_audit:
            raise CalibrationError(
                f"{arg('rule', self.name)} has no use for an audit. Use {arg('rule', 'exact')} or "
                f"{arg('rule', 'audited')}.",
                code="audit-unused",
            )
        if self.needs_audit and not has_audit:
            raise CalibrationError(
                f"{arg('rule', self.name)} needs re-checked labels. Pick items with "
                f"{function('choose_audit')}, and pass their true labels as {arg('audit')}.",
                code="audit-missing",
            )


def find_rule(name: str) -> Rule:
    """Return the rule of that name, or refuse the name."""
    if name not in RULES:
        raise CalibrationError(
            f"{named('rule')} must be one of {', '.join(map(repr, RULES))}, not {name!r}.", code="bad-setting"
        )
    return _import_rule(str(name))


@cache
def _import_rule(name: str) -> Rule:
    return import_module(f"{__package__}.{name}").RULE


def min_sample_size(alpha: float, delta: float, rule: RuleName = "original") -> int:
    """Return the fewest held-out items labelled protected from which `rule` can take a threshold.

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
