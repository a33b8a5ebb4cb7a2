"""For each label, the chance that an item of the population became a held-out item."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from np_lightning.stats.records.coding import Label

Rates = Mapping[Label, float]


class FixedCountRate(float):
    """A rate from one of our splits, which fixes the count of each label rather than tossing coins.

    Users pass a split's rates on by hand, and nothing else in that call says how they came about. So each
    rate says it, in any copy of their mapping. The reader turns this into a `Sampling`.
    """


@dataclass(frozen=True)
class Sampling:
    """How the items were drawn. Without `rates`, they are a plain sample.

    Attributes:
        rates: The user's `own`, times those of our split if there was one.
        fixed_counts: Whether a split fixed how many items of each label there are.
    """

    rates: Rates | None = None
    own: Rates | None = None
    fixed_counts: bool = False

    @property
    def is_uneven(self) -> bool:
        return self.rates is not None and not are_even(self.rates)

    def scales(self) -> dict[Label, float]:
        """How many of the population an item of each label stands for, up to a common factor."""
        rates = self.rates or {}
        return {label: max(rates.values()) / rate for label, rate in rates.items()}


def fixed_count_rates(labels: Iterable[Label], rates: Iterable[float]) -> dict[Label, float]:
    return {label: FixedCountRate(rate) for label, rate in zip(labels, rates, strict=True)}


def are_even(rates: Rates) -> bool:
    return max(rates.values()) <= 1.001 * min(rates.values())


def are_proportional(first: Rates, second: Rates) -> bool:
    ratios = {label: rate / second[label] for label, rate in first.items() if label in second}
    return bool(ratios) and are_even(ratios)
