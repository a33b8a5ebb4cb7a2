"""A problem: where the data, which is read without any goal, meets the goal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from np_lightning.stats.inputs.given_items import FROM_USER, GivenItems, Origin, gather
from np_lightning.stats.inputs.held_out import HeldOutHead, read_held_out
from np_lightning.stats.inputs.pool import keep_those_asked
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.records.audit_design import UNIFORM, is_of_a_pool
from np_lightning.stats.resolving.goals import Goals, read_goals
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import MULTILABEL, PLANNED_RULE, HeadName

Result = TypeVar("Result")


@dataclass(frozen=True)
class Problem:
    """Held-out items, and what is to be promised about them.

    Attributes:
        given: The items as the user gave them.
        items: Those that are calibrated on: the same, or of an unlabelled pool, those that the audit drew.
    """

    settings: ResolvedSettings
    given: GivenItems
    items: GivenItems
    goals: Goals

    def held_out(self, name: HeadName) -> HeldOutHead:
        """Read a head's items, and refuse those that its rule cannot use."""
        items = self.items
        rule = find_rule(self.goals.targets[name].rule)
        rule.check_audit_use(has_audit=items.heads[name].audit is not None)
        has_item_rates = items.item_scales is not None
        if has_item_rates and not rule.uses_weights:
            raise CalibrationError(
                f"Only {arg('rule', PLANNED_RULE)} allows for a sampling rate per item. Use that.",
                code="rule-needs-even-rates",
            )
        may_lack_others = rule.takes_protected_alone(has_design=has_item_rates or items.group is not None)
        head = read_held_out(items, name, needs_others=not may_lack_others)
        design = head.sample.design
        if design is not None and design.kind != UNIFORM and not rule.uses_weights:
            raise CalibrationError(
                f"This audit was planned for {arg('rule', PLANNED_RULE)}. It is not uniform, so "
                f"{arg('rule', rule.name)} cannot use it.",
                code="audit-needs-weighted",
            )
        return head

    def each_head(self, step: Callable[[HeadName], Result]) -> dict[HeadName, Result]:
        """Run `step` for each head that is not left out. A refusal names every head that fails."""
        delta = self.goals.delta
        delta_each = next(iter(self.goals.targets.values())).goal.delta
        advice = ""
        if delta_each < delta:
            advice = (
                f"Each head gets {delta_each:.3g} of {arg('delta', delta)}; with {arg('joint', False)}, all "
                "of it."
            )
        return self.items.each_head(step, if_too_few=advice)

    def arguments(self) -> dict[str, Any]:
        """Return plain arguments that ask the same again, for a plan or a checkpoint to keep.

        With heads, one that may differ is a mapping by their names.
        """
        labels = self.items.label_settings
        shared = {"delta": self.goals.delta, "seed": self.goals.seed, "ignore": list(labels.ignore)}
        by_head = {name: self._arguments_of_head(name) for name in self.goals.targets}
        if not self.items.has_heads:
            return shared | by_head[None] | {"protected": list(labels.protected), "higher": labels.higher}
        for setting in next(iter(by_head.values())):
            shared[setting] = {name: arguments[setting] for name, arguments in by_head.items()}
        return shared | {
            "head_names": list(self.items.names),
            "leave_out": [name for name in self.items.names if name not in by_head],
            "joint": self.goals.joint,
            "task": MULTILABEL,
        }

    def _arguments_of_head(self, name: HeadName) -> dict[str, Any]:
        target = self.goals.targets[name]
        noise = self.items.heads[name].noise.arguments()
        return {"alpha": target.goal.level, **noise, "epsilon": target.epsilon, "rule": target.rule}


def pose(scores: Any, labels: Any, settings: ResolvedSettings, origin: Origin = FROM_USER) -> Problem:
    """Read what all heads share, and give each its target. Every way in starts here.

    `scores` are None before training, when the labels alone are checked.
    """
    given = gather(scores, labels, settings.data, origin)
    left_out = [position for position, name in enumerate(given.names) if name not in given.heads]
    goals = read_goals(settings.goal, given.names, left_out)
    if not is_of_a_pool(settings["audit"]):
        return Problem(settings, given, given, goals)
    if not all(find_rule(target.rule).uses_weights for target in goals.targets.values()):
        raise CalibrationError(
            f"An audit that was planned without labels needs {arg('rule', PLANNED_RULE)}.",
            code="audit-needs-weighted",
        )
    return Problem(settings, given, keep_those_asked(given), goals)
