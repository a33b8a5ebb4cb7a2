"""The original umbrella rule on the truly protected items of a uniform audit."""

from typing import Any

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.records.record import Record
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule, choice_at
from np_lightning.stats.rules.uniform_audit import require_uniform


class Audited(Rule):
    title = "the audited rule"
    needs_audit = True
    summary_classes = "truly"

    def check_split(self, held_out_shares: Any) -> None:
        """This rule takes the held-out items for a plain sample; the others condition on the labels."""
        if isinstance(held_out_shares, tuple | list) and len(set(held_out_shares)) > 1:
            raise CalibrationError(
                f"{arg('rule', 'audited')} needs the same share of each label held out, not "
                f"{held_out_shares[0]:.3g} and {held_out_shares[1]:.3g}: otherwise mislabelled items are "
                f"under- or over-represented. Split with equal {named('held_out')} shares, or use "
                f"{arg('rule', 'weighted')}, which allows for the split."
            )

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        assert sample.audit is not None
        require_uniform(sample, target)
        sampling = sample.sampling
        if sampling.rates and not sampling.own and sample.group is None:  # they are a split's
            self.check_split(sorted({round(rate, 3) for rate in sampling.rates.values()}, reverse=True))
        noise, found = NoiseLevels(target.m0, target.m1), int(sample.audit.truly.sum())
        counting.require_items(self, found, "audited items that are truly protected", target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        audit = sample.audit
        assert audit is not None
        protected, other = (
            counting.sorted_where(scores[audit.positions], side) for side in (audit.truly, ~audit.truly)
        )
        threshold = counting.order_statistic(protected, *counting.remaining(target, noise))
        return counting.choice_among(threshold, [protected], other, target)

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        assert sample.audit is not None
        return choice_at(threshold, scores[sample.audit.positions], sample.audit.truly)

    def summary_noise(self, record: Record) -> NoiseLevels:
        return NoiseLevels(1.0, 0.0)


RULE = Audited()
