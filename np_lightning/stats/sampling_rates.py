"""For each label, the chance that an item of the population became a held-out item."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label, label_set


class SplitRates(dict[Label, float]):
    """Rates that one of our splits had a part in.

    It fixes the count of each label, rather than tossing coins.

    Attributes:
        own: The rates that the user gave beside them, if any.
    """

    own: Mapping[Label, float] | None = None


def check_rates(rates: Any) -> Mapping[Label, float] | None:
    if rates is None or isinstance(rates, SplitRates):
        return rates
    valid = hasattr(rates, "items") and len(rates) > 0
    if not valid or not all(
        isinstance(rate, Real) and 0 < float(rate) < math.inf for _, rate in rates.items()
    ):
        raise CalibrationError(
            "sampling_rates must map each label to a number above 0, such as {0: 1, 1: 0.1}; not "
            f"{rates!r}."
        )
    return {label_set(label, "A key of sampling_rates")[0]: float(rate) for label, rate in rates.items()}


def require_every_label(rates: Mapping[Label, float], classes: list[Label]) -> None:
    absent = [label for label in classes if label not in rates]
    if absent:
        raise CalibrationError(
            f"sampling_rates has no rate for {absent[:5]}. Give one for each of {classes[:12]}."
        )


def then_split(own: Mapping[Label, float] | None, split: Mapping[Label, float]) -> SplitRates:
    """The rates of items that were sampled at `own` rates, and then held out by one of our splits."""
    if isinstance(own, SplitRates):  # the split's were passed on by hand already
        return own
    given = own or dict.fromkeys(split, 1)  # a label that `own` lacks is refused later, unless it is ignored
    rates = SplitRates({label: rate * given[label] for label, rate in split.items() if label in given})
    rates.own = own
    return rates


def are_even(rates: Mapping[Label, float]) -> bool:
    return max(rates.values()) <= 1.001 * min(rates.values())


def are_proportional(first: Mapping[Label, float], second: Mapping[Label, float]) -> bool:
    ratios = {label: rate / second[label] for label, rate in first.items() if label in second}
    return bool(ratios) and are_even(ratios)
