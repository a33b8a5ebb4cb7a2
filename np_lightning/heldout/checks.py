"""Refuse held-out data that voids the promise, and warn of data that may."""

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


def check_held_out(
    loader: Loader, training: Loader | None, earlier_subset: list[Any] | None, ranks: Ranks
) -> tuple[Items, list[Diagnostic]]:
    """Refuse a loader that voids the promise; else give its items, and warnings about them."""
    indices = held_out_indices(loader, ranks)
    items = visible_items(loader, indices)
    if repeats := max(ranks.gather(lambda: count_repeats(items))):
        raise CalibrationError(
            f"{repeats} held-out items are repeats of others, as after oversampling, which voids the "
            "promise. Hold out each item once."
        )
    if any(ranks.gather(lambda: overlap(items, visible_items(training)))):
        raise CalibrationError(
            "Some held-out items are also in the training loader. A model scores its training items too "
            "well, which voids the promise. Split the data first, for example with "
            "np_lightning.split_indices."
        )
    subset, *others = ranks.gather(lambda: subset_identity(loader))
    if any(other != subset for other in others):
        raise CalibrationError(
            "The processes hold out different items, so each trains on the others' held-out data. Seed the "
            "split, as in random_split(..., generator=...)."
        )
    if indices is None or not isinstance(loader, DataLoader):
        return items, []
    diagnostics = []
    if ranks.on_first(lambda: _is_augmented(loader, indices)):
        diagnostics.append(diagnose("augmented-items"))
    # The same sizes as in training but other items, as from an unseeded split.
    if earlier_subset and subset and earlier_subset[:2] == subset[:2] and earlier_subset != subset:
        diagnostics.append(diagnose("split-redrawn"))
    if isinstance(loader.dataset, SplitPart):
        diagnostics += as_diagnostics(loader.dataset.notes)
    return items, diagnostics


@same_random_state()
def _is_augmented(loader: DataLoader, indices: Ints) -> bool:
    """Whether reading an item twice gives two inputs, as under training augmentation."""

    def tensors(index: int) -> list[Tensor]:
        dense = [tensor for tensor in tensors_in(loader.dataset[index]) if tensor.layout == torch.strided]
        return [tensor.as_subclass(Tensor).nan_to_num() for tensor in dense]

    # With workers, a data set may not be ready for use in this process.
    if loader.batch_sampler is None or (loader.num_workers and loader.worker_init_fn):
        return False
    return not all(all(map(torch.equal, tensors(index), tensors(index))) for index in indices[:8].tolist())


def subset_identity(loader: Loader) -> list[Any] | None:
    """For a `Subset`: the whole data set's size, its own, and a digest of its indices."""
    subset = getattr(loader, "dataset", None)
    if type(subset) is not Subset:
        return None
    return [len(subset.dataset), len(subset), split_digest(np.sort(to_numpy(subset.indices)).tolist())]  # type: ignore[arg-type]


def identity_in(checkpoint: Mapping[str, Any]) -> list[Any] | None:
    states = checkpoint.get("callbacks", {}).items()
    return next((state.get("subset") for key, state in states if "NoisyNPCalibration" in str(key)), None)
