"""Read each held-out item exactly once, in data set order, whatever the user's loader was set to do."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from torch.utils import data

from np_lightning.runtime.compat import Loader, sampler_before_ddp
from np_lightning.runtime.randomness import same_random_state
from np_lightning.runtime.ranks import Ranks
from np_lightning.scoring.full_pass import RankBatches
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError

_FIX = "Give the held-out data a plain DataLoader."


def item_sampler(loader: data.DataLoader) -> Any:
    """What picks the loader's items: its sampler, or its batch sampler if that is a custom one."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return sampler_before_ddp(sampler.sampler if type(sampler) is data.BatchSampler else sampler)


def known_indices(sampler: Any) -> Ints | None:
    """The items that a standard sampler may draw, found without drawing any."""
    kind = type(sampler)
    if kind in (data.SequentialSampler, data.RandomSampler):
        return np.arange(len(sampler.data_source))
    if kind is data.DistributedSampler:
        return np.arange(len(sampler.dataset))
    if kind is data.SubsetRandomSampler:
        return np.sort(to_numpy(sampler.indices).astype(np.int64))
    if kind is data.WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.cpu().numpy())
    if kind in (list, tuple, range, np.ndarray):
        return _flat(sampler)
    return None


def _flat(draws: Iterable[Any]) -> Ints:
    flat = np.concatenate([np.zeros(0, dtype=np.int64), *(to_numpy(draw).ravel() for draw in draws)])
    if flat.dtype.kind not in "iu":
        raise CalibrationError(f"The sampler's indices are not whole numbers. {_FIX}")
    return np.sort(flat)


def held_out_indices(loader: Loader, ranks: Ranks) -> Ints | None:
    """The sorted indices of a map-style loader's items; None for a stream."""
    if not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return None
    sampler, n_items = item_sampler(loader), len(loader.dataset)  # type: ignore[arg-type]
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        raise CalibrationError(
            f"The held-out loader's {type(sampler).__name__} draws with replacement or by weight, so items "
            f"would repeat or be favoured, which voids the promise. {_FIX}"
        )

    def own_indices() -> Ints:
        indices = known_indices(sampler)
        if indices is None:  # one draw more than there are items is enough to show a repeat
            indices = _flat(islice(sampler, n_items + 1))
        if np.any(indices[1:] == indices[:-1]):
            raise CalibrationError(f"The held-out loader draws some items twice, as with replacement. {_FIX}")
        return indices

    per_rank = ranks.gather(own_indices)
    sizes = ranks.gather(lambda: n_items)
    if len(set(sizes)) > 1:
        raise CalibrationError(
            f"The processes see held-out data sets of different sizes ({sizes}). Give each the whole data "
            "set; the callback shares out the work."
        )
    # A sampler may shard by itself, and pad.
    return per_rank[0] if ranks.size == 1 else np.unique(np.concatenate(per_rank))


@same_random_state()  # looking at a sampler draws from it
def single_pass(loader: Loader, ranks: Ranks, replica_size: int = 0) -> RankBatches:
    """For a sharded model, `replica_size` ranks get the same batches, and all ranks get as many."""
    if isinstance(loader, Iterator) or not isinstance(loader, Iterable) or isinstance(loader, data.Dataset):
        raise CalibrationError(
            "The held-out data must be batches that can be read more than once, not a "
            f"{type(loader).__name__}. {_FIX}"
        )
    indices = held_out_indices(loader, ranks)
    if not isinstance(loader, data.DataLoader):
        return RankBatches(loader)
    if type(loader).__iter__ is not data.DataLoader.__iter__:
        return RankBatches(loader)  # a subclass that changes its batches cannot be rebuilt
    options: dict[str, Any] = {"collate_fn": loader.collate_fn, "pin_memory": loader.pin_memory}
    if indices is None:
        # No workers: each would repeat a stream that does not shard itself.
        return RankBatches(data.DataLoader(loader.dataset, batch_size=loader.batch_size, **options))

    if loader.num_workers:
        names = "num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout"
        options.update({name: getattr(loader, name) for name in names})
    own = (indices if replica_size else np.array_split(indices, ranks.size)[ranks.rank]).tolist()
    if loader.batch_sampler is not None:
        size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None)
        size = size or len(next(iter(loader.batch_sampler)))
        batches = data.BatchSampler(own, int(size), drop_last=False)
        if replica_size and own:
            in_step, counted = _in_step(list(batches), ranks, replica_size)
            n_items = sum(len(in_step[at]) for at in counted)
            return RankBatches(
                data.DataLoader(loader.dataset, batch_sampler=in_step, **options), True, n_items, counted
            )
        return RankBatches(data.DataLoader(loader.dataset, batch_sampler=batches, **options), True, len(own))
    # Without automatic batching, the data set makes a batch from an index or from a list of them.
    first: Any = next(iter(loader.sampler), 0)
    sampler = data.BatchSampler(own, len(first), drop_last=False) if to_numpy(first).ndim else own
    return RankBatches(
        data.DataLoader(loader.dataset, batch_size=None, sampler=sampler, **options), not replica_size
    )


def _in_step(batches: list[list[int]], ranks: Ranks, replica_size: int) -> tuple[list[list[int]], range]:
    """This rank's batches, and which of them count.

    All start with the first batch, so that it settles the same calls, and repeat it until the last is done.
    """
    replica, place = divmod(ranks.rank, replica_size)
    shares = np.array_split(np.arange(1, len(batches)), ranks.size // replica_size)
    order = [0, *shares[replica], *[0] * (len(shares[0]) - len(shares[replica]))]
    return [batches[at] for at in order], range(min(replica, 1), 0 if place else 1 + len(shares[replica]))
