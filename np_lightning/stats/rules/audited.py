"""The original umbrella rule, on the items of a uniform audit that proved to be protected."""

from typing import Any

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import summarise_sides
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.draws import require_uniform
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Rule


class Audited(Rule):
    name = "audited"
    title = "the audited rule"
    needs_audit = True

    def check_split(self, held_out_shares: Any) -> None:
        """Refuse unequal shares: this rule takes the held-out items for a plain sample."""
        if isinstance(held_out_shares, tuple | list) and len(set(held_out_shares)) > 1:
            raise CalibrationError(
                f"{arg('rule', 'audited')} needs the same share of each label held out, not "
                f"{held_out_shares[0]:.3g} and {held_out_shares[1]:.3g}: otherwise mislabelled items are "
                f"under- or over-represented. Split with equal {named('held_out')} shares, or use "
                f"{arg('rule', 'weighted')}, which allows for the split.",
                code="uneven-split",
            )

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        assert sample.checked is not None
        require_uniform(sample, target.seed, arg("rule", self.name))
        rates = sample.sampling.rates
        are_the_splits = not sample.sampling.own and sample.group is None
        if rates and are_the_splits:
            shares = {round(rate, 3) for rate in rates.values()}
            self.check_split(sorted(shares, reverse=True))
        noise = NoiseLevels(sample.noise.m0, sample.noise.m1)
        n_protected = int(sample.checked.truly.sum())
        counting.require_items(self, n_protected, "audited items that are truly protected", target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        assert sample.checked is not None
        checked_scores = scores[sample.checked.positions]
        protected = counting.sorted_where(checked_scores, sample.checked.truly)
        other = counting.sorted_where(checked_scores, ~sample.checked.truly)
        threshold = counting.order_statistic(protected, counting.misses_to_test(target, noise))
        return counting.choice_among(threshold, [protected], other, target)

    def summarise_at(self, threshold: float, scores: Floats, sample: Sample, target: Target) -> Choice:
        assert sample.checked is not None
        summary = summarise_sides(scores[sample.checked.positions], sample.checked.truly, threshold)
        return Choice(threshold, summary.n0, summary)


RULE = Audited()
