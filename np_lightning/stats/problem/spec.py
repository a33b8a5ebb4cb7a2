"""The settings of a calibration once they are checked, and resolved for each head and subgroup."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import MULTILABEL, RuleName

HeadName = str | None  # None where each item has a single label
CLEAN = (1.0, 0.0)  # m0 and m1


@dataclass(frozen=True)
class Target:
    """What one head's threshold is to promise, and by which rule.

    Attributes:
        delta: This head's share.
        subgroup_levels: `m0` and `m1` by the subgroup's name, if they were given so. The pooled ones are
            then those of clean labels.
    """

    alpha: float
    delta: float
    m0: float = 1.0
    m1: float = 0.0
    epsilon: float = 0.0
    rule: RuleName = "umbrella"
    seed: int = 0
    subgroup_levels: Mapping[str, tuple[float, float]] | None = None

    def in_subgroup(self, name: str) -> "Target":
        """Pooled levels do not apply: they move with a subgroup's prevalence."""
        m0, m1 = (self.subgroup_levels or {}).get(name, CLEAN)
        return replace(self, m0=m0, m1=m1, subgroup_levels=None)

    def arguments(self) -> dict[str, Any]:
        """Those that may differ by head, as a user would give them."""
        found: dict[str, Any] = {
            "alpha": self.alpha,
            "m0": self.m0,
            "m1": self.m1,
            "epsilon": self.epsilon,
            "rule": self.rule,
        }
        for at, level in enumerate(("m0", "m1") if self.subgroup_levels else ()):
            found[level] = {name: pair[at] for name, pair in (self.subgroup_levels or {}).items()}
        return found


@dataclass(frozen=True)
class Spec:
    """A single label is the case of one head, whose name is None.

    Attributes:
        targets: By head, in their order; None for one that is left out.
        joint: Whether the heads share `delta`, so that their promises hold together.
        protected, higher, ignore: Labels as they were typed. A `LabelMap` matches them to the classes.
        given: The names of the settings that the user gave, other than at their defaults.
    """

    targets: Mapping[HeadName, Target | None]
    delta: float
    joint: bool
    seed: int
    protected: tuple[Label, ...]
    higher: Label | None
    ignore: tuple[Label, ...]
    given: frozenset[str]

    @property
    def is_multilabel(self) -> bool:
        return None not in self.targets

    @property
    def head_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.targets if name is not None)

    def calibrated(self) -> dict[HeadName, Target]:
        return {name: target for name, target in self.targets.items() if target is not None}

    def arguments(self) -> dict[str, Any]:
        """Plain arguments that make this spec again."""
        by_head = {name: target.arguments() for name, target in self.calibrated().items()}
        found: dict[str, Any] = {"delta": self.delta, "seed": self.seed, "ignore": list(self.ignore)}
        if not self.is_multilabel:
            return found | by_head[None] | {"protected": list(self.protected), "higher": self.higher}
        for key in next(iter(by_head.values())):
            found[key] = {name: own[key] for name, own in by_head.items()}
        left_out = [name for name in self.head_names if name not in by_head]
        heads = {"head_names": list(self.head_names), "leave_out": left_out, "joint": self.joint}
        return found | heads | {"task": MULTILABEL}
