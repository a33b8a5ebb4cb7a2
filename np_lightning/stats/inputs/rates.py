"""Read the sampling rates into a `Sampling`, which says how the held-out items were drawn.

A rate is the chance that an item of the population became a held-out item. Only the ratios of rates count.
They come from up to three places:

- the user's `sampling_rates`, by label or with one for each item;
- one of our splits, by label, which multiply the user's;
- the plan of an audit, which remembers the rates that it was made for.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from np_lightning.stats.inputs.arrays import flatten_single_column, label_set
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function, named
from np_lightning.stats.problem.rates import OwnSplit, Rates, Sampling, SplitRate, are_even, are_proportional
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditDesign
from np_lightning.stats.records.coding import Label

# Rates by label may name labels that no item has. With many more keys than this, they were meant by item.
_MOST_ABSENT_LABELS = 50


def are_by_item(rates: Any, n_items: int | None = None) -> bool:
    """Tell whether the user's rates are one for each item, as against one for each label.

    A Series is a mapping by label, as a dict is, unless it has an entry for each of the items. A long dict
    with an entry for each of them is refused.
    """
    if hasattr(rates, "iloc"):
        return len(rates) == n_items
    if isinstance(rates, Mapping) and len(rates) == n_items and len(rates) > _MOST_ABSENT_LABELS:
        raise CalibrationError(
            f"A mapping of {named('sampling_rates')} goes by label. Give a rate per item as a list.",
            code="bad-rates",
        )
    if isinstance(rates, list | tuple):
        return True
    if hasattr(rates, "items"):
        return False
    return np.ndim(rates) > 0


def require_by_label(rates: Any, taker: str) -> None:
    """Refuse a rate per item, which the function or class named `taker` cannot use."""
    if are_by_item(rates):
        raise only_by_label(taker)


def only_by_label(taker: str) -> CalibrationError:
    """Make the refusal of a rate per item, for the function or class named `taker`."""
    return CalibrationError(
        f"{taker} takes {named('sampling_rates')} by label, such as {{0: 1, 1: 0.1}}. For a rate per item, "
        f"pass held-out scores to {function('calibrate')}, with no audit or a uniform one.",
        code="rates-by-item-unsupported",
    )


def item_scales(rates: Any, n_items: int) -> Floats:
    """Turn a rate per item into how many of the population each stands for. The likeliest stands for one."""
    try:
        item_rates = to_numpy(rates).astype(np.float64)
    except (TypeError, ValueError):
        raise CalibrationError(
            f"{named('sampling_rates')} must be numbers, one per item.", code="bad-rates"
        ) from None
    item_rates = flatten_single_column(item_rates)
    if item_rates.shape != (n_items,):
        raise CalibrationError(
            f"{named('sampling_rates')} must have one rate per item: {n_items}, not shape "
            f"{item_rates.shape}. For a rate per label, give a mapping such as {{0: 1, 1: 0.1}}.",
            code="bad-rates",
        )
    is_usable = np.isfinite(item_rates) & (item_rates > 0)
    if not is_usable.all():
        position = is_usable.argmin()
        raise CalibrationError(
            f"{named('sampling_rates')} has {item_rates[position]:g} at position {position}. Every rate "
            "must be above 0: of items that could not be sampled, nothing can be learned.",
            code="bad-rates",
        )
    return item_rates.max() / item_rates


def check_rates(rates: Any) -> dict[Label, float] | None:
    """Check the user's rates by label, and return them as a dict. Return None for none, or one per item."""
    if rates is None or are_by_item(rates):
        return None
    entries = list(rates.items()) if hasattr(rates, "items") else []
    if not entries or not all(_is_rate(rate) for _, rate in entries):
        raise CalibrationError(
            f"{named('sampling_rates')} must map each label to a number above 0, such as {{0: 1, 1: 0.1}}, "
            f"or give one per item; not {rates!r}.",
            code="bad-rates",
        )
    # The rates keep their type, since a `SplitRate` says where it came from.
    return {label_set(label, "A key of sampling_rates")[0]: rate for label, rate in entries}


def _is_rate(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


def read_sampling(
    given: Any, of_split: OwnSplit, classes: list[Label], design: AuditDesign | None
) -> Sampling:
    """Combine the user's rates by label with those of our split, or take those of the audit's plan.

    Args:
        given: The user's `sampling_rates` by label, or None.
        of_split: How one of our splits held the items out.
        classes: The items' distinct labels.
        design: How the audit was planned, if it was.
    """
    typed_rates = check_rates(given) or {}
    user_rates = _by_class(typed_rates, classes)
    split_rates = _by_class(of_split.rates or {}, classes)
    if hasattr(given, "iloc"):
        _require_few_enough_for_labels(user_rates, classes)

    passed_on = [rate for rate in typed_rates.values() if isinstance(rate, SplitRate)]
    split_method = passed_on[0].method if passed_on else of_split.method
    if passed_on and len(passed_on) == len(typed_rates):  # they are a split's, passed on by hand
        split_rates = user_rates
        user_rates = {}
    else:
        _require_not_given_twice(user_rates, split_rates)

    unmatched_split: tuple[Label, ...] = ()
    split_has_other_coding = bool(split_rates) and not set(classes) <= set(split_rates)
    if split_has_other_coding and not user_rates:
        if not are_even(split_rates):
            unmatched_split = tuple(split_rates)
        split_rates = {}

    rates = _multiplied(user_rates, split_rates)
    sampling = Sampling(rates=rates or None, own=user_rates or None, split_method=split_method)
    if design is not None and design.sampling_rates:
        planned_rates = _by_class(dict(design.sampling_rates), classes)
        sampling = _as_planned(sampling, planned_rates, design.fixed_counts)
    if user_rates or sampling.rates:
        _require_a_rate_each(classes, sampling.rates or {})
    return replace(sampling, unmatched_split=unmatched_split)


def _by_class(rates: Rates, classes: Collection[Label]) -> dict[Label, float]:
    """Spell the rates' labels as the classes are spelled.

    A label that no item has keeps its rate, which may be the lowest.
    """
    rate_by_class = {}
    for label, rate in rates.items():
        matches = matching(label, classes)
        if not matches:
            rate_by_class[label] = float(rate)
        for matched_class in matches:
            rate_by_class[matched_class] = float(rate)
    return rate_by_class


def _require_few_enough_for_labels(series_rates: Rates, classes: list[Label]) -> None:
    """Refuse a Series that is too long to go by label, and so was meant by item but has the wrong rows."""
    if len(series_rates) > 2 * len(classes) + _MOST_ABSENT_LABELS:
        raise CalibrationError(
            f"{named('sampling_rates')} has {len(series_rates):,} entries, which is neither one per item nor "
            "one per label. Take the same rows as for the scores, or give a dict by label.",
            code="bad-rates",
        )


def _require_not_given_twice(user_rates: Rates, split_rates: Rates) -> None:
    """Refuse a copy of the split's uneven rates, which would be applied twice."""
    if user_rates and user_rates == split_rates and not are_even(user_rates):
        raise CalibrationError(
            f"{named('sampling_rates')} equal those of the split, which are applied without being given. "
            "Leave them out; or if your own rates really are the same, halve them, since only their ratio "
            "counts.",
            code="bad-rates",
        )


def _multiplied(user_rates: Rates, split_rates: Rates) -> Rates:
    """Multiply the rates of the labels that both have. If either has none, return the other's."""
    if not split_rates:
        return user_rates
    if not user_rates:
        return split_rates
    return {label: rate * user_rates[label] for label, rate in split_rates.items() if label in user_rates}


def _as_planned(sampling: Sampling, planned: Rates, fixed_counts: bool) -> Sampling:
    """Take the rates that the audit was planned for if there are no others, and refuse others that differ.

    `fixed_counts` says that the planned rates come from one of our stratified splits.
    """
    if sampling.rates is None:
        if fixed_counts:
            return Sampling(rates=planned, split_method="stratified")
        return Sampling(rates=planned, own=planned)
    if not are_proportional(sampling.rates, planned):
        raise CalibrationError(
            f"The audit was planned for the sampling rates {planned}, but here they come to "
            f"{sampling.rates}. Give the same ones to both; one of our splits multiplies yours by its own.",
            code="audit-other-data",
        )
    if fixed_counts:
        return replace(sampling, split_method="stratified")
    return sampling


def _require_a_rate_each(classes: list[Label], rates: Rates) -> None:
    without_rate = [label for label in classes if label not in rates]
    if without_rate:
        raise CalibrationError(
            f"{named('sampling_rates')} has no rate for {without_rate[:5]}. Give one for each of "
            f"{classes[:12]}.",
            code="bad-rates",
        )
