"""What is known of one head's items without any score, and so before training."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.problem.audit import Audit
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.rates import Sampling
from np_lightning.stats.records.audit_design import WHOLE_GROUPS, AuditDesign
from np_lightning.stats.records.coding import Coding, Label


@dataclass(frozen=True)
class Sample:
    """The items that count: those whose label is not ignored.

    Attributes:
        group: Each item's group, as a number.
        subgroup: Each item's subgroup, as its place in `subgroup_names`.
        sizes: How many pixels each entry stands for, where the items are the parts of masks.
        own_scales: How many of the population each item stands for, where each has a sampling rate.
        positions: Of these items among those that the user gave, if some were left out.
        pool: How many unlabelled items these were drawn from, if their labels are an audit's answers.
    """

    label_map: LabelMap
    labels: NDArray
    is_protected: NDArray[np.bool_]
    audit: Audit | None = None
    group: Ints | None = None
    subgroup: Ints | None = None
    subgroup_names: tuple[str, ...] = ()
    sampling: Sampling = field(default_factory=Sampling)
    sizes: Floats | None = None
    positions: Ints | None = None
    n_ignored: int = 0
    own_scales: Floats | None = None
    pool: int = 0

    @cached_property
    def n0(self) -> int:
        """How many items are labelled protected."""
        return int(np.count_nonzero(self.is_protected))

    @property
    def n1(self) -> int:
        return len(self.labels) - self.n0

    @property
    def coding(self) -> Coding:
        return self.label_map.coding

    @property
    def design(self) -> AuditDesign | None:
        """That of a planned audit."""
        return self.audit.design if self.audit else None

    @property
    def is_audited_by_group(self) -> bool:
        """Whether each group was re-checked whole or not at all."""
        if self.audit is None or self.group is None:
            return False
        asked = len(self.audit.rows)
        return asked == len(self.group) or (self.design is not None and self.design.kind == WHOLE_GROUPS)

    def pointing(self, mirrored: bool) -> "Sample":
        """The same items, for scores in the given direction."""
        return replace(
            self, label_map=replace(self.label_map, coding=replace(self.coding, mirrored=mirrored))
        )

    def among(self, chosen: NDArray[np.bool_]) -> "Sample":
        return replace(
            self,
            labels=self.labels[chosen],
            is_protected=self.is_protected[chosen],
            audit=self.audit.among(chosen) if self.audit else None,
            group=None if self.group is None else numbered(self.group[chosen])[0],
            subgroup=None if self.subgroup is None else self.subgroup[chosen],
            sizes=None if self.sizes is None else self.sizes[chosen],
            positions=np.flatnonzero(chosen) if self.positions is None else self.positions[chosen],
            n_ignored=0,
            own_scales=None if self.own_scales is None else self.own_scales[chosen],
        )

    def oriented(self, scores: Floats) -> Floats:
        """From the scores of all the items that were given, those of these: low for the protected class."""
        return self.coding.orient(scores if self.positions is None else scores[self.positions])

    def as_given(self, positions: Ints) -> list[int]:
        """Positions among these items, as positions among all that the user gave."""
        return (positions if self.positions is None else self.positions[positions]).tolist()

    def in_subgroup(self, index: int) -> NDArray[np.bool_]:
        return np.asarray(self.subgroup == index)

    def of_subgroup(self, index: int) -> "Sample":
        """Its items, with the chances of a check that were planned for it."""
        own = self.among(self.in_subgroup(index))
        if own.audit is not None and own.design is not None:
            return replace(own, audit=replace(own.audit, design=own.design.in_subgroup(index)))
        # A pool is sampled evenly within each subgroup.
        return replace(own, own_scales=None, sampling=Sampling()) if self.pool else own

    def class_counts(self) -> dict[Label, int]:
        if not self.coding.grouped:
            return dict(zip(self.coding.decisions, (self.n0, self.n1), strict=True))
        return dict(zip(*(part.tolist() for part in np.unique(self.labels, return_counts=True)), strict=True))

    def independent_counts(self) -> tuple[float, float]:
        """What `n0` and `n1` are worth at worst, when each group is as good as one item."""
        if self.group is None:
            return self.n0, self.n1
        own, other = (np.bincount(self.group[side]) for side in (self.is_protected, ~self.is_protected))
        return self.n0**2 / np.sum(own**2.0), self.n1**2 / np.sum(other**2.0)

    def scales_of_side(self, side: int) -> list[float]:
        """The distinct scales of the protected labels (side 0), or of the others."""
        protected = self.label_map.protected
        return sorted(
            {s for label, s in self.sampling.scales().items() if (label not in protected) == side}
        ) or [1.0]

    def largest_scale(self) -> Floats:
        return np.array([self.scales_of_side(side)[-1] for side in (0, 1)]) * self.sampling.largest_item_scale

    def item_scales(self) -> Floats:
        scales = np.ones(len(self.labels))
        for label, scale in self.sampling.scales().items():
            scales[self.labels == label] = scale
        return scales if self.own_scales is None else scales * self.own_scales


def numbered(keys: NDArray) -> tuple[Ints, list[Any]]:
    """Each key as a number, by first appearance, and the keys in that order."""
    found, first, index = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[index].astype(np.int64), found[order].tolist()
