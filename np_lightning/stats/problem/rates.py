"""The chance that an item of the population became a held-out item."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import SplitMethod

Rates = Mapping[Label, float]


class SplitRate(float):
    """A rate from one of our splits, with that split's `method`.

    Users pass a split's rates on by hand, and nothing else in that call says how they came about. So each
    rate says it, in any copy of their mapping. The reader turns this into a `Sampling`.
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
        rates: The user's `own`, times those of our split if there was one.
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
        return self.split_method == "stratified"

    @property
    def by_item(self) -> bool:
        return self.largest_item_scale > 1

    @property
    def is_uneven(self) -> bool:
        return self.by_item or (self.rates is not None and not are_even(self.rates))

    def scales(self) -> dict[Label, float]:
        """How many of the population an item of each label stands for, up to a common factor."""
        rates = self.rates or {}
        return {label: max(rates.values()) / rate for label, rate in rates.items()}


def rates_of_split(
    labels: Iterable[Label], rates: Iterable[float], method: SplitMethod
) -> dict[Label, float]:
    marked = [SplitRate(rate) for rate in rates]
    for rate in marked:
        rate.method = method
    return dict(zip(labels, marked, strict=True))


def are_even(rates: Rates) -> bool:
    return max(rates.values()) <= 1.001 * min(rates.values())


def are_proportional(first: Rates, second: Rates) -> bool:
    ratios = {label: rate / second[label] for label, rate in first.items() if label in second}
    return bool(ratios) and are_even(ratios)
