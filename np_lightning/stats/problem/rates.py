"""How the held-out items were drawn from the population.

A rate is the chance that an item of the population became a held-out item. Only the ratios of rates count.
An item's scale is how many of the population it stands for, which goes as one over its rate. "Our split" is
one that this library made, so that it knows the rates without being told.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import SplitMethod

Rates = Mapping[Label, float]

_LARGEST_EVEN_RATIO = 1.001  # rates that are this close count as equal


class SplitRate(float):
    """A rate from one of our splits, with that split's `method`.

    Users pass a split's rates on by hand, and nothing else in that call says how they came about. So each
    rate says it, in any copy of their mapping. `read_sampling` turns this into a `Sampling`.
    """

    method: SplitMethod = "stratified"


class OwnSplit(NamedTuple):
    """How one of our splits held the items out. It has no `rates` if it took no notice of the labels."""

    rates: Rates | None = None
    method: SplitMethod | None = None


NO_SPLIT = OwnSplit()


@dataclass(frozen=True)
class Sampling:
    """How the items were drawn. Without `rates`, they are a plain sample.

    Attributes:
        rates: By label: the user's, times those of our split if there was one.
        own: The user's rates by label, without those of our split.
        split_method: How one of our splits held the items out, if one did.
        largest_item_scale: Where each item has a rate of its own: the highest over the lowest.
        unmatched_split: The labels by which our split held items out unevenly, if they are coded otherwise
            than these items' labels. Its rates are then unknown.
    """

    rates: Rates | None = None
    own: Rates | None = None
    split_method: SplitMethod | None = None
    largest_item_scale: float = 1.0
    unmatched_split: tuple[Label, ...] = ()

    @property
    def fixed_counts(self) -> bool:
        """Whether our split fixed how many items of each label were held out."""
        return self.split_method == "stratified"

    @property
    def by_item(self) -> bool:
        """Whether each item has a rate of its own, and they are not all the same."""
        return self.largest_item_scale > 1

    @property
    def is_uneven(self) -> bool:
        """Whether some items were likelier to be drawn than others."""
        if self.by_item:
            return True
        return self.rates is not None and not are_even(self.rates)

    def scales(self) -> dict[Label, float]:
        """Return how many of the population an item of each label stands for, up to a common factor."""
        if not self.rates:
            return {}
        highest_rate = max(self.rates.values())
        return {label: highest_rate / rate for label, rate in self.rates.items()}


def rates_of_split(
    labels: Iterable[Label], rates: Iterable[float], method: SplitMethod
) -> dict[Label, float]:
    """Map each label to its rate, as a `SplitRate` that remembers the split's `method`."""
    rate_by_label: dict[Label, float] = {}
    for label, rate in zip(labels, rates, strict=True):
        split_rate = SplitRate(rate)
        split_rate.method = method
        rate_by_label[label] = split_rate
    return rate_by_label


def are_even(rates: Rates) -> bool:
    """Tell whether all labels have the same rate, or nearly."""
    return max(rates.values()) <= _LARGEST_EVEN_RATIO * min(rates.values())


def are_proportional(first: Rates, second: Rates) -> bool:
    """Tell whether the rates differ by one factor on the labels that both have. False if they share none."""
    ratios = {label: rate / second[label] for label, rate in first.items() if label in second}
    if not ratios:
        return False
    return are_even(ratios)
