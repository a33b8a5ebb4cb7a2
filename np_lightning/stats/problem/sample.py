"""What is known of one head's items without any score, and so before training."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.problem.checked_items import CheckedItems
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.rates import Sampling
from np_lightning.stats.records.audit_design import WHOLE_GROUPS, AuditDesign
from np_lightning.stats.records.coding import Coding, Label


@dataclass(frozen=True)
class NoiseClaim:
    """What the user says of the wrong labels. By default, nothing.

    Attributes:
        m0, m1: The truly protected share of the items labelled protected, and of the others.
        by_subgroup: Both levels by the subgroup's name, if they were given so. The pooled ones are then those
            of clean labels.
    """

    m0: float = 1.0
    m1: float = 0.0
    by_subgroup: Mapping[str, tuple[float, float]] | None = None

    def in_subgroup(self, name: str) -> "NoiseClaim":
        """Return a subgroup's own levels. Pooled ones do not apply: they move with its prevalence."""
        return NoiseClaim(*(self.by_subgroup or {}).get(name, CLEAN))

    def arguments(self) -> dict[str, Any]:
        """Return `m0` and `m1` as a user would give them."""
        if not self.by_subgroup:
            return {"m0": self.m0, "m1": self.m1}
        return {
            "m0": {name: m0 for name, (m0, _) in self.by_subgroup.items()},
            "m1": {name: m1 for name, (_, m1) in self.by_subgroup.items()},
        }


@dataclass(frozen=True)
class Sample:
    """The items that count: those whose label is not ignored.

    Attributes:
        label_map: The classes, and the direction of the scores.
        labels, is_protected: Each item's label as the user spells it, and whether that is a protected one.
        checked: What the re-checkers said, if there is an audit.
        group: Each item's group, as a number.
        subgroup: Each item's subgroup, as its place in `subgroup_names`.
        sampling: The rates at which the items were drawn.
        sizes: How many pixels each entry stands for, where the items are the parts of masks.
        positions: Of these items among those that the user gave, if some were left out.
        n_ignored: How many were left out for their label.
        own_scales: How many of the population each item stands for, where each has a sampling rate.
        pool: How many unlabelled items these were drawn from, if their labels are an audit's answers.
        noise: What the user says of the wrong labels.
    """

    label_map: LabelMap
    labels: NDArray
    is_protected: NDArray[np.bool_]
    checked: CheckedItems | None = None
    group: Ints | None = None
    subgroup: Ints | None = None
    subgroup_names: tuple[str, ...] = ()
    sampling: Sampling = field(default_factory=Sampling)
    sizes: Floats | None = None
    positions: Ints | None = None
    n_ignored: int = 0
    own_scales: Floats | None = None
    pool: int = 0
    noise: NoiseClaim = field(default_factory=NoiseClaim)

    @cached_property
    def n0(self) -> int:
        """How many items are labelled protected."""
        return int(np.count_nonzero(self.is_protected))

    @property
    def n1(self) -> int:
        """How many items have another label."""
        return len(self.labels) - self.n0

    @property
    def coding(self) -> Coding:
        return self.label_map.coding

    @property
    def design(self) -> AuditDesign | None:
        """The design of its audit, if that was planned."""
        return self.checked.design if self.checked else None

    @property
    def is_audited_by_group(self) -> bool:
        """Whether each group was re-checked whole or not at all."""
        if self.checked is None or self.group is None:
            return False
        if len(self.checked.rows) == len(self.group):
            return True
        return self.design is not None and self.design.kind == WHOLE_GROUPS

    @property
    def is_audited_across_groups(self) -> bool:
        """Whether single items were re-checked, though some groups have several."""
        if self.checked is None or self.group is None:
            return False
        n_groups = self.group.max() + 1
        return n_groups < len(self.group) and not self.is_audited_by_group

    def pointing(self, mirrored: bool) -> "Sample":
        """Return the same items, for scores in the given direction."""
        coding = replace(self.coding, mirrored=mirrored)
        return replace(self, label_map=replace(self.label_map, coding=coding))

    def among(self, is_chosen: NDArray[np.bool_]) -> "Sample":
        """Return the sample of the chosen items."""

        def chosen(values: NDArray | None) -> Any:
            return None if values is None else values[is_chosen]

        return replace(
            self,
            labels=self.labels[is_chosen],
            is_protected=self.is_protected[is_chosen],
            checked=self.checked.among(is_chosen) if self.checked else None,
            group=None if self.group is None else numbered(self.group[is_chosen])[0],
            subgroup=chosen(self.subgroup),
            sizes=chosen(self.sizes),
            positions=np.flatnonzero(is_chosen) if self.positions is None else self.positions[is_chosen],
            n_ignored=0,
            own_scales=chosen(self.own_scales),
        )

    def oriented(self, given_scores: Floats) -> Floats:
        """Pick these items' scores from all that were given, and make them low for the protected class."""
        scores = given_scores if self.positions is None else given_scores[self.positions]
        return self.coding.orient(scores)

    def as_given(self, positions: Ints) -> list[int]:
        """Turn positions among these items into positions among all that the user gave."""
        if self.positions is None:
            return positions.tolist()
        return self.positions[positions].tolist()

    def in_subgroup(self, index: int) -> NDArray[np.bool_]:
        return np.asarray(self.subgroup == index)

    def of_subgroup(self, index: int) -> "Sample":
        """Return a subgroup's items, with its own noise, and the chances of a check planned for it."""
        part = self.among(self.in_subgroup(index))
        part = replace(part, noise=self.noise.in_subgroup(self.subgroup_names[index]))
        if part.checked is not None and part.design is not None:
            checked = replace(part.checked, design=part.design.in_subgroup(index))
            return replace(part, checked=checked)
        if self.pool:  # it is sampled evenly within each subgroup
            return replace(part, own_scales=None, sampling=Sampling())
        return part

    def class_counts(self) -> dict[Label, int]:
        if not self.coding.grouped:
            protected, other = self.coding.decisions
            return {protected: self.n0, other: self.n1}
        classes, counts = np.unique(self.labels, return_counts=True)
        return dict(zip(classes.tolist(), counts.tolist(), strict=True))

    def independent_counts(self) -> tuple[float, float]:
        """Return what `n0` and `n1` are worth at worst, when each group is as good as one item."""
        if self.group is None:
            return self.n0, self.n1
        protected_by_group = np.bincount(self.group[self.is_protected])
        others_by_group = np.bincount(self.group[~self.is_protected])
        return self.n0**2 / np.sum(protected_by_group**2.0), self.n1**2 / np.sum(others_by_group**2.0)

    def item_scales(self) -> Floats:
        """Return each item's *scale*: how many of the population it stands for, up to a common factor."""
        scales = np.ones(len(self.labels))
        for label, scale in self.sampling.scales().items():
            scales[self.labels == label] = scale
        if self.own_scales is not None:
            scales *= self.own_scales
        return scales

    def scales_of_side(self, is_protected: bool) -> list[float]:
        """List the distinct scales of the protected labels, or of the others, in rising order."""
        protected = self.label_map.protected
        by_label = self.sampling.scales()
        scales = {scale for label, scale in by_label.items() if (label in protected) == is_protected}
        return sorted(scales) or [1.0]

    def largest_scales(self) -> Floats:
        """Return the largest scale that an item labelled protected can have, and that any other can."""
        by_side = [self.scales_of_side(is_protected)[-1] for is_protected in (True, False)]
        return np.array(by_side) * self.sampling.largest_item_scale


def numbered(keys: NDArray) -> tuple[Ints, list[Any]]:
    """Number the keys by first appearance. Return each item's number, and the keys in that order."""
    distinct, first_rows, sorted_numbers = np.unique(keys, return_index=True, return_inverse=True)
    by_appearance = np.argsort(first_rows)
    numbers = np.argsort(by_appearance)[sorted_numbers]
    return numbers.astype(np.int64), distinct[by_appearance].tolist()
