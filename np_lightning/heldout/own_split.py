"""What a calibration takes over from a split that one of our data modules made."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.heldout.sampling import item_sampler, known_indices
from np_lightning.runtime.compat import Loader
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import EACH_HEAD, Label, as_labels, is_left_at_default, known_labels
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import are_even, then_split
from np_lightning.stats.settings import PER_ITEM_KEYS, Settings


def _in_loader(keys: NDArray, loader: Loader) -> Any:
    indices = known_indices(item_sampler(loader)) if isinstance(loader, DataLoader) else None
    return keys if indices is None else keys[indices]


def _split_rates(loader: Loader, labels: Any, ignore: tuple[Label, ...]) -> Mapping[Label, float] | None:
    """A split's rates, by the `labels` that the batches gave. None if those do not decide them."""
    dataset: SplitPart = loader.dataset  # type: ignore[union-attr,assignment]
    rates = dataset.sampling_rates
    if not rates or labels is None or dataset.split_by is None or np.ndim(labels) != 1:
        return rates
    split_by = as_labels(_in_loader(dataset.split_by, loader))
    read, known = known_labels(labels, ignore)
    if len(split_by) != len(read) or np.array_equal(split_by, read):
        return rates
    counted = slice(None) if known is None else known
    by_label = defaultdict[Label, list[float]](list)
    for label, old in sorted(set(zip(read[counted].tolist(), split_by[counted].tolist(), strict=True))):
        by_label[label].append(rates[old])
    # Whole groups leave the classes that a label merges at slightly different rates.
    if any(max(own) > 1.25 * min(own) for own in by_label.values()):
        return None
    return {label: sum(own) / len(own) for label, own in by_label.items()}


def has_several_classes(loader: Loader) -> bool:
    """Whether one of our splits was given labels that differ, which its batches need not show."""
    split_by = getattr(getattr(loader, "dataset", None), "split_by", None)
    return split_by is not None and bool(np.any(split_by != split_by[:1]))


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
