"""Settings of the goal that may be meant as they are, but more often are a slip."""

from collections.abc import Iterator

from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.goal import Goal
from np_lightning.stats.promise.guarantee import Guarantee


def check_goal(goal: Goal) -> Iterator[Diagnostic]:
    """Warn of a level or a delta so large that its complement was probably meant."""
    if goal.level > 0.5:
        yield diagnose("alpha-like-recall", given=goal.level, complement=1 - goal.level)
    if goal.delta > 0.5:
        yield diagnose("delta-like-confidence", given=goal.delta, complement=1 - goal.delta)


def unused_plan_rule(sample: Sample, guarantee: Guarantee, is_rule_stated: bool) -> Iterator[Diagnostic]:
    """Warn where a plan's answers go to the default rule, only because nobody named the plan's."""
    if sample.design is not None and not is_rule_stated and not guarantee.allows_for_design:
        yield diagnose("plan-rule-unused", rule=guarantee.rule)
