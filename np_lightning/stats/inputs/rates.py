"""From the user's `sampling_rates`, and those of our split and of an audit's plan, to a `Sampling`."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from np_lightning.stats.inputs.arrays import label_set
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function, named
from np_lightning.stats.problem.rates import OwnSplit, Rates, Sampling, SplitRate, are_even, are_proportional
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditDesign
from np_lightning.stats.records.coding import Label

_MOST_ABSENT_LABELS = 50


def are_by_item(rates: Any, n_items: int | None = None) -> bool:
    """A Series is a mapping by label, as a dict is, unless it has an entry for each of the items."""
    if hasattr(rates, "iloc"):
        return len(rates) == n_items
    if isinstance(rates, Mapping) and _MOST_ABSENT_LABELS < len(rates) == n_items:
        raise CalibrationError(
            f"A mapping of {named('sampling_rates')} goes by label. Give a rate per item as a list.",
            code="bad-rates",
        )
    return isinstance(rates, list | tuple) or (not hasattr(rates, "items") and np.ndim(rates) > 0)


def require_by_label(rates: Any, taker: str) -> None:
    """Refuse a rate per item, which `taker` cannot use."""
    if are_by_item(rates):
        raise only_by_label(taker)


def only_by_label(taker: str) -> CalibrationError:
    return CalibrationError(
        f"{taker} takes {named('sampling_rates')} by label, such as {{0: 1, 1: 0.1}}. For a rate per item, "
        f"pass held-out scores to {function('calibrate')}, with no audit or a uniform one.",
        code="rates-by-item-unsupported",
    )


def item_scales(rates: Any, n_items: int) -> Floats:
    """How many of the population each item stands for, when the likeliest stands for one."""
    try:
        values = to_numpy(rates).astype(np.float64)
    except (TypeError, ValueError):
        raise CalibrationError(
            f"{named('sampling_rates')} must be numbers, one per item.", code="bad-rates"
        ) from None
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (n_items,):
        raise CalibrationError(
            f"{named('sampling_rates')} must have one rate per item: {n_items}, not shape {values.shape}. "
            "For a rate per label, give a mapping such as {0: 1, 1: 0.1}.",
            code="bad-rates",
        )
    if (unfit := ~(np.isfinite(values) & (values > 0))).any():
        raise CalibrationError(
            f"{named('sampling_rates')} has {values[unfit][0]:g} at position {unfit.argmax()}. Every rate "
            "must be above 0: of items that could not be sampled, nothing can be learned.",
            code="bad-rates",
        )
    return values.max() / values


def check_rates(rates: Any) -> dict[Label, float] | None:
    """The rates by label, if they are such."""
    if rates is None or are_by_item(rates):
        return None
    values = [rate for _, rate in rates.items()] if hasattr(rates, "items") else []
    if not values or not all(isinstance(rate, Real) and 0 < float(rate) < math.inf for rate in values):
        raise CalibrationError(
            f"{named('sampling_rates')} must map each label to a number above 0, such as {{0: 1, 1: 0.1}}, "
            f"or give one per item; not {rates!r}.",
            code="bad-rates",
        )
    return {label_set(label, "A key of sampling_rates")[0]: rate for label, rate in rates.items()}


def _by_class(rates: Rates | None, classes: Collection[Label]) -> dict[Label, float]:
    """Under the classes' own spelling. A label that no item has keeps its rate, which may be the lowest."""
    return {
        own: float(rate) for key, rate in (rates or {}).items() for own in matching(key, classes) or [key]
    }


def read_sampling(
    given: Any, of_split: OwnSplit, classes: list[Label], design: AuditDesign | None
) -> Sampling:
    """Combine the user's rates by label with those of our split, or take those of the audit's plan."""
    checked = check_rates(given) or {}
    methods = [rate.method for rate in checked.values() if isinstance(rate, SplitRate)]
    own, split = _by_class(checked, classes), _by_class(of_split.rates, classes)
    if hasattr(given, "iloc") and len(own) > 2 * len(classes) + _MOST_ABSENT_LABELS:
        raise CalibrationError(
            f"{named('sampling_rates')} has {len(own):,} entries, which is neither one per item nor one per "
            "label. Take the same rows as for the scores, or give a dict by label.",
            code="bad-rates",
        )
    if checked and len(methods) == len(checked):  # the split's, passed on by hand
        own, split = {}, own
    elif own == split and own and not are_even(own):
        raise CalibrationError(
            f"{named('sampling_rates')} equal those of the split, which are applied without being given. "
            "Leave them out; or if your own rates really are the same, halve them, since only their ratio "
            "counts.",
            code="bad-rates",
        )
    unmatched: tuple[Label, ...] = ()
    if split and not own and not set(classes) <= set(split):  # it saw the labels in another coding
        unmatched = () if are_even(split) else tuple(split)
        split = {}
    both = {label: rate * own[label] for label, rate in split.items() if label in own}
    sampling = Sampling(
        (both if own and split else own or split) or None, own or None, next(iter(methods), of_split.method)
    )
    if design is not None and design.sampling_rates:
        sampling = _as_planned(sampling, _by_class(dict(design.sampling_rates), classes), design.fixed_counts)
    absent = [label for label in classes if label not in (sampling.rates or ())]
    if absent and (own or sampling.rates):
        raise CalibrationError(
            f"{named('sampling_rates')} has no rate for {absent[:5]}. Give one for each of {classes[:12]}.",
            code="bad-rates",
        )
    return replace(sampling, unmatched_split=unmatched)


def _as_planned(sampling: Sampling, planned: Rates, fixed_counts: bool) -> Sampling:
    if sampling.rates is None:
        return Sampling(planned, None, "stratified") if fixed_counts else Sampling(planned, planned)
    if not are_proportional(sampling.rates, planned):
        raise CalibrationError(
            f"The audit was planned for the sampling rates {planned}, but here they come to "
            f"{sampling.rates}. Give the same ones to both; one of our splits multiplies yours by its own.",
            code="audit-other-data",
        )
    return replace(sampling, split_method="stratified") if fixed_counts else sampling
