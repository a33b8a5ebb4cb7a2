"""Signs that held-out data is not what it was, or not what serving will see."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.utils import data

from np_lightning.heldout.datamodule import split_digest
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.randomness import same_random_state
from np_lightning.scoring.batches import tensors_in
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose


def random_items(loader: data.DataLoader, indices: Ints) -> list[Diagnostic]:
    """Warn if reading an item twice gives two inputs, as under training augmentation."""

    def tensors(index: int) -> list[torch.Tensor]:
        found = tensors_in(loader.dataset[index])
        return [
            tensor.as_subclass(torch.Tensor).nan_to_num()
            for tensor in found
            if tensor.layout == torch.strided
        ]

    # With workers, a data set may not be ready for use in this process.
    if loader.batch_sampler is None or (loader.num_workers and loader.worker_init_fn):
        return []
    with same_random_state():
        pairs = (
            pair
            for index in indices[:8].tolist()
            for pair in zip(tensors(index), tensors(index), strict=False)
        )
        if all(torch.equal(*pair) for pair in pairs):
            return []
    return [diagnose("augmented-items")]


def subset_identity(loader: Loader) -> list[Any] | None:
    """For a `Subset`: the whole data set's size, its own, and a digest of its indices."""
    subset = getattr(loader, "dataset", None)
    if type(subset) is not data.Subset:
        return None
    return [len(subset.dataset), len(subset), split_digest(np.sort(np.asarray(subset.indices)).tolist())]  # type: ignore[arg-type]


def identity_in(checkpoint: Mapping[str, Any]) -> list[Any] | None:
    states = checkpoint.get("callbacks", {}).items()
    return next((state.get("subset") for key, state in states if "NoisyNPCalibration" in str(key)), None)


def redrawn_split(earlier: list[Any] | None, loader: Loader) -> list[Diagnostic]:
    """Warn of a subset with the same sizes as in training but other items, as from an unseeded split."""
    now = subset_identity(loader)
    return (
        [diagnose("split-redrawn")] if earlier and now and earlier[:2] == now[:2] and earlier != now else []
    )
