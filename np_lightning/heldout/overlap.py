"""Which items two loaders share, as far as that can be seen without reading them."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from torch.utils import data

from np_lightning.heldout.sampling import item_sampler, known_indices
from np_lightning.runtime.compat import Loader, classes
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.host import to_numpy

Items = dict[Hashable, Ints]


def each_loader(loaders: Loader | None) -> list[Loader]:
    """The loaders in any nesting that Lightning accepts. A list of batches counts as one loader."""
    if loaders is None:
        return []
    if isinstance(loaders, classes("utilities", "CombinedLoader")):
        return list(loaders.flattened)
    if isinstance(loaders, Mapping | list | tuple):
        inner = loaders.values() if isinstance(loaders, Mapping) else loaders
        found = [loader for part in inner for loader in each_loader(part)]
        if any(isinstance(loader, data.DataLoader) for loader in found):
            return found
    return [loaders]


def _trace(dataset: Any, indices: Ints) -> Iterator[tuple[Hashable, Ints]]:
    """Follow items through wrappers to a source, and to numbers that identify them within it."""
    if isinstance(dataset, data.Subset):
        yield from _trace(dataset.dataset, to_numpy(dataset.indices).astype(np.int64)[indices])
    elif isinstance(dataset, data.ConcatDataset):
        starts = [0, *dataset.cumulative_sizes]
        for part, start, end in zip(dataset.datasets, starts, starts[1:], strict=False):
            yield from _trace(part, indices[(indices >= start) & (indices < end)] - start)
    elif (
        type(dataset) is data.TensorDataset
        and not dataset.tensors[0].is_sparse
        and dataset.tensors[0].stride(0)
    ):
        inputs = dataset.tensors[0]  # slices of one tensor share addresses
        yield inputs.device, inputs.data_ptr() + indices * inputs.stride(0) * inputs.element_size()
    elif hasattr(dataset, "class_to_idx") and hasattr(dataset, "samples"):
        # torchvision's data sets are often opened twice, with and without augmentation.
        yield "files", np.array([hash(str(dataset.samples[index][0])) for index in indices], dtype=np.int64)
    elif type(dataset).__module__.startswith("torchvision.datasets") and hasattr(dataset, "train"):
        yield (type(dataset).__name__, str(dataset.root), dataset.train, len(dataset)), indices
    else:
        yield id(dataset), indices % max(len(dataset), 1)


def visible_items(loaders: Loader | None, indices: Ints | None = None) -> Items:
    """The items of some loaders, by source. `indices` stands in for the sampler of a single loader."""
    items: Items = {}
    for loader in each_loader(loaders):
        dataset = getattr(loader, "dataset", loader)
        if not isinstance(loader, data.DataLoader) or isinstance(dataset, data.IterableDataset):
            items[id(dataset)] = np.zeros(1, dtype=np.int64)
            continue
        drawn = known_indices(item_sampler(loader)) if indices is None else indices
        for source, numbers in _trace(dataset, drawn) if drawn is not None else ():
            items[source] = np.concatenate([items.get(source, numbers[:0]), numbers])
    return items


def overlap(first: Items, second: Items) -> bool:
    return any(np.intersect1d(first[source], second[source]).size for source in first.keys() & second.keys())


def count_repeats(items: Items) -> int:
    return sum(len(numbers) - len(np.unique(numbers)) for numbers in items.values())
