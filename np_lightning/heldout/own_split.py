"""What a calibration takes over from a split that one of our data modules made."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.heldout.sampling import item_sampler, known_indices
from np_lightning.runtime.compat import Loader
from np_lightning.stats.inputs.arrays import as_labels
from np_lightning.stats.inputs.labels import known_labels, protected_labels
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.rates import NO_SPLIT, OwnSplit, Rates, are_even
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import SPLIT, ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import MULTILABEL, PER_ITEM_KEYS, is_unstated

# Whole groups leave the classes that a label merges at slightly different rates.
_HARMLESS_SPREAD, _MOST_SPREAD = 0.01, 0.25


def _in_loader(keys: NDArray, loader: Loader) -> Any:
    indices = known_indices(item_sampler(loader)) if isinstance(loader, DataLoader) else None
    return keys if indices is None else keys[indices]


def _split_rates(
    loader: Loader, dataset: SplitPart, labels: Any, ignore: tuple[Label, ...]
) -> tuple[Rates | None, list[Diagnostic]]:
    """The rates of one of our splits, by the `labels` that the batches gave, if those decide them."""
    if not dataset.sampling_rates:
        return None, []
    rates = dataset.sampling_rates
    if dataset.split_by is None:
        return rates, []
    split_by = as_labels(_in_loader(dataset.split_by, loader))
    read, known = known_labels(labels, ignore)
    if len(split_by) != len(read) or np.array_equal(split_by, read):
        return rates, []
    counted = slice(None) if known is None else known
    by_label = defaultdict[Label, list[float]](list)
    for label, old in sorted(set(zip(read[counted].tolist(), split_by[counted].tolist(), strict=True))):
        by_label[label].append(rates[old])
    spread = max(max(own) / min(own) for own in by_label.values()) - 1
    if spread > _MOST_SPREAD:
        return None, [diagnose("split-by-other-labels")]
    merged = {label: sum(own) / len(own) for label, own in by_label.items()}
    return merged, [diagnose("guessed-merged-rates", spread=spread)] if spread > _HARMLESS_SPREAD else []


def own_split(loader: Loader, labels: Any, ignore: tuple[Label, ...]) -> tuple[OwnSplit, list[Diagnostic]]:
    """How one of our splits held out the loader's items. Without `labels`, as for heads, it has no rates."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, SplitPart):
        return NO_SPLIT, []
    rates, diagnostics = (None, []) if labels is None else _split_rates(loader, dataset, labels, ignore)
    return OwnSplit(rates, dataset.split_method), diagnostics


def has_several_classes(loader: Loader) -> bool:
    """Whether one of our splits was given labels that differ, which its batches need not show."""
    split_by = getattr(getattr(loader, "dataset", None), "split_by", None)
    return split_by is not None and bool(np.any(split_by != split_by[:1]))


def allow_for_split(loader: Loader, settings: ResolvedSettings) -> ResolvedSettings:
    """Let one of our splits offer its keys and its class. Refuse one made for another rule or class."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, SplitPart):
        return settings
    offer = {}
    for name in PER_ITEM_KEYS:
        keys = getattr(dataset, name)
        if keys is not None and isinstance(loader, DataLoader):
            offer[name] = _in_loader(keys, loader)

    if settings["task"] == MULTILABEL:
        if dataset.sampling_rates and not are_even(dataset.sampling_rates):
            raise CalibrationError(
                "The data was split by one label, which biases the other heads. Give the data module a row "
                "of labels per item, or equal held_out shares.",
                code="uneven-split",
            )
        return settings.with_offer(SPLIT, offer)

    find_rule(settings["rule"]).check_split(dataset.held_out_shares)
    split_for = protected_labels(dataset.protected)
    calibrated_for = protected_labels(settings["protected"])
    if calibrated_for == (0,) and split_for != (0,):
        raise CalibrationError(
            f"The data was split to protect {list(split_for)}, but the calibration would protect class 0. "
            f"Pass the same {arg('protected')} to both.",
            code="conflicting-settings",
        )
    if split_for == calibrated_for and not is_unstated(dataset.protected):
        offer["protected"] = dataset.protected  # naming the class to either one confirms it
    return settings.with_offer(SPLIT, offer)
