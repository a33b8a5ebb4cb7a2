"""Refuse held-out data that voids the promise, and warn of data that may."""

from typing import Any

from torch.utils.data import DataLoader

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.heldout.overlap import Items, count_repeats, count_shared, visible_items
from np_lightning.heldout.sampling import held_out_indices
from np_lightning.heldout.stability import random_items, redrawn_split, subset_identity
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.messages.diagnostic import Diagnostic, as_diagnostics
from np_lightning.stats.messages.errors import CalibrationError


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
) -> tuple[Items, list[Diagnostic]]:
    """Refuse a loader that voids the promise; else give its items, and warnings about them."""
    indices = held_out_indices(loader, ranks)
    items = visible_items(loader, indices)
    _require_distinct(items, ranks)
    _require_unseen(items, training, ranks)
    _require_same_subset(loader, ranks)
    if indices is None or not isinstance(loader, DataLoader):
        return items, []
    found = ranks.on_first(lambda: random_items(loader, indices) + redrawn_split(earlier_subset, loader))
    return items, [
        *found,
        *as_diagnostics(loader.dataset.notes if isinstance(loader.dataset, SplitPart) else ()),
    ]
