"""Refuse held-out data that voids the promise, and warn of data that may.

The promise needs items that each count once, and that the model was not trained on. A subset's identity is a
short list that tells one `Subset` from another, across processes and from a checkpoint's run to a later one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.heldout.overlap import Items, count_repeats, overlap, visible_items
from np_lightning.heldout.sampling import held_out_indices
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.randomness import same_random_state
from np_lightning.runtime.ranks import Ranks
from np_lightning.scoring.batches import tensors_in
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic, as_diagnostics, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.sampling.split_copies import split_digest

_ITEMS_READ_TWICE = 8  # to see whether they are augmented


def check_held_out(
    loader: Loader, training: Loader | None, earlier_subset: list[Any] | None, ranks: Ranks
) -> tuple[Items, list[Diagnostic]]:
    """Refuse a loader that voids the promise; else give its items, and warnings about them.

    Args:
        training: The training loaders, if they are known.
        earlier_subset: The identity of the subset that a checkpoint's run held out, if any.
    """
    indices = held_out_indices(loader, ranks)
    items = visible_items(loader, indices)
    _refuse_repeats(items, ranks)
    _refuse_training_items(items, training, ranks)
    subset = _subset_of_all_ranks(loader, ranks)
    if indices is None or not isinstance(loader, DataLoader):
        return items, []

    diagnostics = []
    if ranks.on_first(lambda: _is_augmented(loader, indices)):
        diagnostics.append(diagnose("augmented-items"))
    if _is_redrawn(earlier_subset, subset):
        diagnostics.append(diagnose("split-redrawn"))
    if isinstance(loader.dataset, SplitPart):
        diagnostics += as_diagnostics(loader.dataset.notes)
    return items, diagnostics


def _refuse_repeats(items: Items, ranks: Ranks) -> None:
    n_repeats = max(ranks.gather(lambda: count_repeats(items)))
    if n_repeats:
        raise CalibrationError(
            f"{n_repeats} held-out items are repeats of others, as after oversampling, which voids the "
            "promise. Hold out each item once.",
            code="repeated-items",
        )


def _refuse_training_items(items: Items, training: Loader | None, ranks: Ranks) -> None:
    overlap_by_rank = ranks.gather(lambda: overlap(items, visible_items(training)))
    if any(overlap_by_rank):
        raise CalibrationError(
            "Some held-out items are also in the training loader. A model scores its training items too "
            "well, which voids the promise. Split the data first, for example with "
            "np_lightning.split_indices.",
            code="trained-on-held-out",
        )


def _subset_of_all_ranks(loader: Loader, ranks: Ranks) -> list[Any] | None:
    """Return the identity of the loader's subset, which must be the same on every rank."""
    subsets = ranks.gather(lambda: subset_identity(loader))
    if any(subset != subsets[0] for subset in subsets):
        raise CalibrationError(
            "The processes hold out different items, so each trains on the others' held-out data. Seed the "
            "split, as in random_split(..., generator=...).",
            code="trained-on-held-out",
        )
    return subsets[0]


def _is_redrawn(earlier_subset: list[Any] | None, subset: list[Any] | None) -> bool:
    """Tell whether a subset has the same sizes as in training but other items, as from an unseeded split."""
    if not earlier_subset or not subset:
        return False
    has_same_sizes = earlier_subset[:2] == subset[:2]
    return has_same_sizes and earlier_subset != subset


@same_random_state()
def _is_augmented(loader: DataLoader, indices: Ints) -> bool:
    """Tell whether reading an item twice gives two inputs, as under training augmentation."""
    if loader.batch_sampler is None:  # an index need not stand for one item
        return False
    if loader.num_workers and loader.worker_init_fn:  # the data set may not be ready in this process
        return False
    for index in indices[:_ITEMS_READ_TWICE].tolist():
        first_reading = _comparable_tensors(loader.dataset[index])
        second_reading = _comparable_tensors(loader.dataset[index])
        if not all(map(torch.equal, first_reading, second_reading)):
            return True
    return False


def _comparable_tensors(item: Any) -> list[Tensor]:
    """List an item's dense tensors, without NaN, which would not equal itself."""
    dense = [tensor for tensor in tensors_in(item) if tensor.layout == torch.strided]
    return [tensor.as_subclass(Tensor).nan_to_num() for tensor in dense]


def subset_identity(loader: Loader) -> list[Any] | None:
    """Identify a loader's `Subset` by the whole data set's size, its own, and a digest of its indices."""
    subset = getattr(loader, "dataset", None)
    if type(subset) is not Subset:
        return None
    whole_size = len(subset.dataset)  # type: ignore[arg-type]
    sorted_indices = np.sort(to_numpy(subset.indices)).tolist()
    return [whole_size, len(subset), split_digest(sorted_indices)]


def identity_in(checkpoint: Mapping[str, Any]) -> list[Any] | None:
    """Read the subset's identity that the first of our callbacks left in a checkpoint."""
    for callback_key, state in checkpoint.get("callbacks", {}).items():
        if "NoisyNPCalibration" in str(callback_key):
            return state.get("subset")
    return None
