"""The umbrella rule of Tong, Feng and Li (2018), which takes the labels as they are."""

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Rule


class Original(Rule):
    name = "original"
    title = "the original umbrella rule"
    takes_audit = False

    def takes_protected_alone(self, has_design: bool) -> bool:
        return True

    def prepare(self, sample: Sample, target: Target) -> NoiseLevels:
        noise = NoiseLevels(sample.noise.m0, sample.noise.m1)
        counting.require_items(self, sample.n0, counting.LABELLED_PROTECTED, target, noise)
        return noise

    def choose(self, scores: Floats, sample: Sample, noise: NoiseLevels, target: Target) -> Choice:
        protected = counting.sorted_where(scores, sample.is_protected)
        other = counting.sorted_where(scores, ~sample.is_protected)
        threshold = counting.order_statistic(protected, counting.misses_to_test(target, noise))
        return counting.choice_among(threshold, [protected], other, target)


RULE = Original()
