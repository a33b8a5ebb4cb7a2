"""What a calibration takes over from a split that one of our data modules made.

The held-out side of such a split is a `SplitPart`. It knows its items' *keys* (their groups and subgroups),
the class that it was made to protect, and its *rates*: the share of each label's items that it held out. A
loader of any other data set has nothing to take over.
"""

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

# Whole groups leave the classes that a label merges at slightly different rates. Their spread is the share by
# which the highest exceeds the lowest.
_HARMLESS_SPREAD = 0.01
_MOST_SPREAD = 0.25


def own_split(loader: Loader, labels: Any, ignore: tuple[Label, ...]) -> tuple[OwnSplit, list[Diagnostic]]:
    """Say how one of our splits held out the loader's items, and list any warnings about its rates.

    `labels` are those that the batches gave. Without them, as for heads, the split has no rates.
    """
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, SplitPart):
        return NO_SPLIT, []
    if labels is None:
        return OwnSplit(None, dataset.split_method), []
    rates, diagnostics = _rates_by_batch_label(loader, dataset, labels, ignore)
    return OwnSplit(rates, dataset.split_method), diagnostics


def has_several_classes(loader: Loader) -> bool:
    """Tell whether one of our splits was given labels that differ, which its batches need not show."""
    dataset = getattr(loader, "dataset", None)
    split_labels = getattr(dataset, "split_by", None)
    if split_labels is None:
        return False
    return bool(np.any(split_labels != split_labels[:1]))


def allow_for_split(loader: Loader, settings: ResolvedSettings) -> ResolvedSettings:
    """Let one of our splits offer its keys and its class. Refuse one made for another rule or class."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, SplitPart):
        return settings
    offer = _offer_of_keys(loader, dataset)
    if settings["task"] == MULTILABEL:
        _require_even_rates(dataset)
    else:
        find_rule(settings["rule"]).check_split(dataset.held_out_shares)
        offer |= _offer_of_class(dataset, settings["protected"])
    return settings.with_offer(SPLIT, offer)


def _offer_of_keys(loader: Loader, dataset: SplitPart) -> dict[str, Any]:
    """Return the groups and subgroups that the split has, by the names of their settings."""
    offer = {}
    for name in PER_ITEM_KEYS:
        keys = getattr(dataset, name)
        if keys is not None and isinstance(loader, DataLoader):
            offer[name] = _in_loader_order(keys, loader)
    return offer


def _offer_of_class(dataset: SplitPart, protected: Any) -> dict[str, Any]:
    """Return the split's class if that confirms `protected`. Refuse class 0 if the split is for another."""
    split_for = protected_labels(dataset.protected)
    calibrated_for = protected_labels(protected)
    if calibrated_for == (0,) and split_for != (0,):
        raise CalibrationError(
            f"The data was split to protect {list(split_for)}, but the calibration would protect class 0. "
            f"Pass the same {arg('protected')} to both.",
            code="conflicting-settings",
        )
    if split_for == calibrated_for and not is_unstated(dataset.protected):
        return {"protected": dataset.protected}  # naming the class to either one confirms it
    return {}


def _require_even_rates(dataset: SplitPart) -> None:
    """Refuse, for several heads, a split that held out more of one label than of another."""
    if dataset.sampling_rates and not are_even(dataset.sampling_rates):
        raise CalibrationError(
            "The data was split by one label, which biases the other heads. Give the data module a row "
            "of labels per item, or equal held_out shares.",
            code="uneven-split",
        )


def _in_loader_order(values: NDArray, loader: Loader) -> Any:
    """Pick the values of the items that the loader gives, in its order; all, if that is not known."""
    if not isinstance(loader, DataLoader):
        return values
    indices = known_indices(item_sampler(loader))
    if indices is None:
        return values
    return values[indices]


def _rates_by_batch_label(
    loader: Loader, dataset: SplitPart, labels: Any, ignore: tuple[Label, ...]
) -> tuple[Rates | None, list[Diagnostic]]:
    """Restate the split's rates by the `labels` that the batches gave; None if those do not decide them.

    The batches may rename the labels that the split saw, or merge several into one.
    """
    rates = dataset.sampling_rates
    if not rates:
        return None, []
    if dataset.split_by is None:
        return rates, []
    split_labels = as_labels(_in_loader_order(dataset.split_by, loader))
    batch_labels, is_known = known_labels(labels, ignore)
    if len(split_labels) != len(batch_labels) or np.array_equal(split_labels, batch_labels):
        return rates, []
    if is_known is not None:
        split_labels = split_labels[is_known]
        batch_labels = batch_labels[is_known]
    return _merge_rates(rates, split_labels, batch_labels)


def _merge_rates(
    rates: Rates, split_labels: NDArray, batch_labels: NDArray
) -> tuple[Rates | None, list[Diagnostic]]:
    """Give each batch label the mean rate of the split's labels that it covers; None if they differ much."""
    label_pairs = set(zip(batch_labels.tolist(), split_labels.tolist(), strict=True))
    rates_by_label: dict[Label, list[float]] = defaultdict(list)
    for batch_label, split_label in sorted(label_pairs):
        rates_by_label[batch_label].append(rates[split_label])

    spread = max(max(covered) / min(covered) for covered in rates_by_label.values()) - 1
    if spread > _MOST_SPREAD:
        return None, [diagnose("split-by-other-labels")]
    mean_rates = {label: sum(covered) / len(covered) for label, covered in rates_by_label.items()}
    if spread > _HARMLESS_SPREAD:
        return mean_rates, [diagnose("guessed-merged-rates", spread=spread)]
    return mean_rates, []
