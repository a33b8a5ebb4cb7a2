"""What is known of the held-out items without any score, and so before training."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.audit import Audit, read_audit
from np_lightning.stats.binomial import Floats, Ints
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import (
    Coding,
    Label,
    distinct,
    find_coding,
    is_among,
    key_indices,
    key_text,
    known_labels,
)
from np_lightning.stats.sampling_rates import SplitRates, are_even, are_proportional, require_every_label
from np_lightning.stats.settings import Settings
from np_lightning.stats.weighting.design import PLANNED_RULE, pilot_units


@dataclass(frozen=True)
class HeldOutLabels:
    """Which items are labelled protected (`n0` of them, beside `n1` others), and what else is known of them.

    Attributes:
        values: The labels themselves.
        group: Each item's group, as a number.
        sizes: How many pixels each entry stands for, where the items are the parts of masks.
        subgroup: Each item's subgroup, as its place in `subgroup_names`.
        positions: Of these items among those that the user gave, if some were left out.
    """

    coding: Coding
    values: NDArray
    is_protected: NDArray[np.bool_]
    n0: int
    n1: int
    audit: Audit | None = None
    group: Ints | None = None
    sampling_rates: Mapping[Label, float] | None = None
    sizes: Floats | None = None
    positions: Ints | None = None
    subgroup: Ints | None = None
    subgroup_names: tuple[str, ...] = ()

    def among(self, chosen: NDArray[np.bool_]) -> "HeldOutLabels":
        is_protected = self.is_protected[chosen]
        n0 = int(np.count_nonzero(is_protected))
        return replace(
            self,
            values=self.values[chosen],
            is_protected=is_protected,
            n0=n0,
            n1=len(is_protected) - n0,
            audit=self.audit.among(chosen) if self.audit else None,
            group=None
            if self.group is None
            else key_indices(self.group[chosen], len(is_protected), "groups")[0],
            sizes=None if self.sizes is None else self.sizes[chosen],
            subgroup=None if self.subgroup is None else self.subgroup[chosen],
            positions=np.flatnonzero(chosen) if self.positions is None else self.positions[chosen],
        )

    def counted(self, given: NDArray) -> NDArray:
        """From a value for each item that the user gave, those of these items."""
        return given if self.positions is None else given[self.positions]

    def independent_counts(self) -> tuple[float, float]:
        """What `n0` and `n1` are worth at worst, when each group is as good as one item."""
        if self.group is None:
            return self.n0, self.n1
        own, other = (np.bincount(self.group[side]) for side in (self.is_protected, ~self.is_protected))
        return self.n0**2 / np.sum(own**2.0), self.n1**2 / np.sum(other**2.0)

    def with_subgroups(self, keys: Any, n_items: int, item: Ints | slice = slice(None)) -> "HeldOutLabels":
        """`keys` has one for each of `n_items`, and `item` says which of those each entry belongs to."""
        if keys is None:
            return self
        index, names = key_indices(keys, n_items, "subgroups")
        return replace(self, subgroup=index[item], subgroup_names=tuple(map(key_text, names)))

    def in_subgroup(self, index: int) -> NDArray[np.bool_]:
        return np.asarray(self.subgroup == index)

    def _scales(self) -> dict[Label, float]:
        """How many of the population an item of each label stands for, up to a common factor."""
        rates = self.sampling_rates or {}
        return {label: max(rates.values()) / rate for label, rate in rates.items()}

    def scales_of_side(self, side: int) -> list[float]:
        """The distinct scales of the protected labels (side 0), or of the others."""
        found = {s for label, s in self._scales().items() if (label not in self.coding.protected) == side}
        return sorted(found) or [1.0]

    def largest_scale(self) -> Floats:
        return np.array([self.scales_of_side(side)[-1] for side in (0, 1)])

    def item_scales(self) -> Floats:
        scales = np.ones(len(self.values))
        for label, scale in self._scales().items():
            scales[self.values == label] = scale
        return scales


def read_held_out_labels(
    given: Any,
    settings: Settings,
    columns: int | None,
    needs_others: bool = True,
    coding: Coding | None = None,
) -> HeldOutLabels:
    """`coding` is that of an earlier calibration, where these are new items."""
    if set(settings.ignore) & set(settings.protected):
        raise CalibrationError(f"A protected label cannot be ignored, but ignore is {list(settings.ignore)}.")
    labels, known = known_labels(given, settings.ignore)
    used = labels if known is None else labels[known]
    coding = coding or find_coding(used, settings.protected, settings.higher, columns, needs_others)
    is_protected = is_among(labels, coding.protected)
    n0 = int(np.count_nonzero(is_protected))
    audit = (
        None
        if settings.audit is None
        else read_audit(settings.audit, labels, coding.protected, settings.ignore)
    )
    group = None if settings.groups is None else key_indices(settings.groups, len(labels), "groups")[0]
    found = HeldOutLabels(
        coding, labels, is_protected, n0, len(labels) - n0, audit, group, settings.sampling_rates
    ).with_subgroups(settings.subgroups, len(labels))
    if known is not None and not known.all():
        found = found.among(known)
    if found.audit is not None and found.audit.design is not None:
        found = _as_planned(found, found.audit, settings)
    return found if found.sampling_rates is None else _with_rates(found, distinct(used), settings)


def _with_rates(labels: HeldOutLabels, classes: list[Label], settings: Settings) -> HeldOutLabels:
    rates = labels.sampling_rates
    assert rates is not None
    # A split may have seen the labels in another coding than the batches have.
    if isinstance(rates, SplitRates) and not rates.own and not set(classes) <= set(rates):
        labels_weigh = labels.audit is not None or len(labels.coding.protected) > 1
        if are_even(rates) or not (labels_weigh and settings.rule == PLANNED_RULE):
            return replace(labels, sampling_rates=None)
        raise CalibrationError(
            f"The split held out the labels {list(rates)[:12]} at different rates, but here the labels are "
            f"{classes[:12]}, so the rates cannot be undone. Give the split the labels in this coding."
        )
    require_every_label(rates, classes)
    return labels


def _as_planned(labels: HeldOutLabels, audit: Audit, settings: Settings) -> HeldOutLabels:
    """Check that a planned audit belongs to these labels, and take over what its plan knew."""
    design = audit.design
    assert design is not None
    design.data.require_labels(labels.is_protected)
    design.data.require_groups(labels.group)
    design.data.require_same_ignored(labels.positions)
    if settings.higher is not None and design.mirrored != labels.coding.mirrored:
        raise CalibrationError("The audit was planned for scores that point the other way. Check `higher`.")
    unit = labels.group if design.data.groups else None
    pilot = pilot_units(
        design.data.n_items if unit is None else int(unit.max()) + 1, design.pilot_draws, design.seed
    )
    if unit is not None:
        pilot = np.flatnonzero(np.isin(unit, pilot))

    rates, planned = labels.sampling_rates, dict(design.sampling_rates)
    if rates and planned and not are_proportional(rates, planned):
        raise CalibrationError(
            f"The audit was planned for the sampling rates {planned}, but here they come to "
            f"{dict(rates)}. Give the same ones to both; one of our splits multiplies yours by its own."
        )
    if planned and not rates:
        rates = SplitRates(planned) if design.fixed_counts else planned
    coding = replace(labels.coding, mirrored=design.mirrored)
    return replace(labels, coding=coding, audit=replace(audit, pilot=pilot), sampling_rates=rates)
