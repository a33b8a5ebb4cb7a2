"""Refuse held-out data that voids the promise, and warn of data that may."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.heldout.overlap import Items, count_repeats, count_shared, visible_items
from np_lightning.heldout.sampling import held_out_indices, item_sampler, known_indices
from np_lightning.heldout.stability import random_items, redrawn_split, subset_identity
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import EACH_HEAD, Label, as_labels, is_left_at_default, known_labels
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import are_even, then_split
from np_lightning.stats.settings import PER_ITEM_KEYS, Settings


def _require_distinct(items: Items, ranks: Ranks) -> None:
    repeats = max(ranks.gather(lambda: count_repeats(items)))
    if repeats:
        raise CalibrationError(
            f"{repeats} held-out items are repeats of others, as after oversampling, which voids the "
            "promise. Hold out each item once."
        )


def _require_unseen(items: Items, training: Loader | None, ranks: Ranks) -> None:
    if any(ranks.gather(lambda: count_shared(items, visible_items(training)))):
        raise CalibrationError(
            "Some held-out items are also in the training loader. A model scores its training items too "
            "well, which voids the promise. Split the data first, for example with "
            "np_lightning.split_indices."
        )


def _require_same_subset(loader: Loader, ranks: Ranks) -> None:
    subsets = ranks.gather(lambda: subset_identity(loader))
    if any(subset != subsets[0] for subset in subsets):
        raise CalibrationError(
            "The processes hold out different items, so each trains on the others' held-out data. Seed the "
            "split, as in random_split(..., generator=...)."
        )


def check_held_out(
    loader: Loader, training: Loader | None, earlier_subset: list[Any] | None, ranks: Ranks
) -> tuple[Items, list[str]]:
    """Refuse a loader that voids the promise; else give its items, and warnings about them."""
    indices = held_out_indices(loader, ranks)
    items = visible_items(loader, indices)
    _require_distinct(items, ranks)
    _require_unseen(items, training, ranks)
    _require_same_subset(loader, ranks)
    if indices is None or not isinstance(loader, DataLoader):
        return items, []
    notes = ranks.on_first(lambda: random_items(loader, indices) + redrawn_split(earlier_subset, loader))
    return items, [*notes, *(loader.dataset.notes if isinstance(loader.dataset, SplitPart) else ())]


def _in_loader(keys: NDArray, loader: Loader) -> Any:
    indices = known_indices(item_sampler(loader)) if isinstance(loader, DataLoader) else None
    return keys if indices is None else keys[indices]


def _split_rates(loader: Loader, labels: Any, ignore: tuple[Label, ...]) -> Mapping[Label, float] | None:
    """A split's rates, by the `labels` that the batches gave. None if those do not decide them."""
    dataset: SplitPart = loader.dataset  # type: ignore[union-attr,assignment]
    rates = dataset.sampling_rates
    if not rates or labels is None or dataset.split_by is None or np.ndim(labels) != 1:
        return rates
    split_by, (read, known) = (
        as_labels(_in_loader(dataset.split_by, loader)),
        known_labels(labels, ignore),
    )
    if len(split_by) != len(read):
        return rates
    pairs = set(
        zip(*(own[slice(None) if known is None else known].tolist() for own in (read, split_by)), strict=True)
    )
    by_label = {
        label: [rates[old] for own, old in pairs if own == label] for label in sorted({p[0] for p in pairs})
    }
    # Whole groups leave the classes that a label merges at slightly different rates.
    if any(max(own) > 1.25 * min(own) for own in by_label.values()):
        return None
    return {label: sum(own) / len(own) for label, own in by_label.items()}


def split_doubts(loader: Loader, labels: Any, ignore: tuple[Label, ...]) -> list[str]:
    dataset = getattr(loader, "dataset", None)
    if (
        not isinstance(dataset, SplitPart)
        or not dataset.sampling_rates
        or _split_rates(loader, labels, ignore)
    ):
        return []
    return [
        "The data was split by other labels than those that are calibrated, and at different rates, so the "
        "held-out items are not drawn like future ones. Give the data module one held_out share, or these "
        "as its labels=...."
    ]


def allow_for_split(loader: Loader, settings: Settings, labels: Any = None) -> Settings:
    """Take over the groups and rates of one of our own splits; refuse one made for another rule or class."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, SplitPart):
        return settings
    for name in PER_ITEM_KEYS:
        keys = getattr(dataset, name)
        if getattr(settings, name) is None and keys is not None and isinstance(loader, DataLoader):
            settings = settings._replace(**{name: _in_loader(keys, loader)})
    if settings.protected == EACH_HEAD:
        if dataset.sampling_rates and not are_even(dataset.sampling_rates):
            raise CalibrationError(
                "The data was split by one label, which biases the other heads. Give the data module a row "
                "of labels per item, or equal held_out shares."
            )
        return settings
    find_rule(settings.rule).check_split(dataset.held_out_shares)
    if settings.protected == (0,) != dataset.protected:
        raise CalibrationError(
            f"The data was split to protect {list(dataset.protected)}, but the calibration would protect "
            "class 0. Pass the same protected=... to both."
        )
    rates = settings.sampling_rates
    if of_split := _split_rates(loader, labels, settings.ignore):
        rates = then_split(rates, of_split)
    protected = (
        dataset.protected
        if settings.protected == dataset.protected and is_left_at_default(settings.protected)
        else settings.protected
    )
    return settings._replace(protected=protected, sampling_rates=rates)
