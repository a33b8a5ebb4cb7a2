"""A rule that has accepted a sample's labels, and waits for its scores."""

from dataclasses import dataclass

from np_lightning.stats.diagnostics.audits import check_audit
from np_lightning.stats.diagnostics.threshold import check_choice
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule


@dataclass(frozen=True)
class Prepared:
    rule: Rule
    noise: NoiseLevels
    target: Target

    @classmethod
    def of(cls, rule: Rule, sample: Sample, target: Target) -> "Prepared":
        return cls(rule, rule.prepare(sample, target), target)

    def choose(self, scores: Floats, sample: Sample) -> tuple[Choice, list[Diagnostic]]:
        """`scores` are low for the protected class."""
        choice = self.rule.choose(scores, sample, self.noise, self.target)
        return choice, [
            *check_choice(choice, self.rule, self.noise, self.target),
            *check_audit(scores, sample, self.rule, self.target),
        ]
