"""Read each held-out item exactly once, in data set order, whatever the user's loader was set to do.

A map-style loader reads its data set by index, so it can be rebuilt, and its items shared out among the
processes, or ranks. A stream can only be read as it is. Under a sharded model, a replica is a run of
neighbouring ranks that must be given the same batches.
"""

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
_WORKER_OPTIONS = ("num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout")


def item_sampler(loader: data.DataLoader) -> Any:
    """Find what picks the loader's items: its sampler, or its batch sampler if that is a custom one."""
    sampler: Any = loader.batch_sampler
    if sampler is None:
        sampler = loader.sampler
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    return sampler_before_ddp(sampler)


def known_indices(sampler: Any) -> Ints | None:
    """List the items that a standard sampler may draw, without drawing any. Return None for any other."""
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
        return _sorted_indices(sampler)
    return None


def _sorted_indices(draws: Iterable[Any]) -> Ints:
    """Put a sampler's draws, each an index or a batch of them, into one sorted array."""
    arrays = [np.zeros(0, dtype=np.int64)]  # since there may be no draws
    arrays += [to_numpy(draw).ravel() for draw in draws]
    indices = np.concatenate(arrays)
    if indices.dtype.kind not in "iu":
        raise CalibrationError(f"The sampler's indices are not whole numbers. {_FIX}", code="bad-loader")
    return np.sort(indices)


def held_out_indices(loader: Loader, ranks: Ranks) -> Ints | None:
    """Find the sorted indices of a map-style loader's items, over all ranks. Return None for a stream."""
    if not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return None
    sampler = item_sampler(loader)
    n_items = len(loader.dataset)  # type: ignore[arg-type]
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        raise CalibrationError(
            f"The held-out loader's {type(sampler).__name__} draws with replacement or by weight, so items "
            f"would repeat or be favoured, which voids the promise. {_FIX}",
            code="repeated-items",
        )

    indices_by_rank = ranks.gather(lambda: _distinct_indices(sampler, n_items))
    sizes = ranks.gather(lambda: n_items)
    if len(set(sizes)) > 1:
        raise CalibrationError(
            f"The processes see held-out data sets of different sizes ({sizes}). Give each the whole data "
            "set; the callback shares out the work.",
            code="bad-loader",
        )
    if ranks.size == 1:
        return indices_by_rank[0]
    return np.unique(np.concatenate(indices_by_rank))  # a sampler may shard by itself, and pad


def _distinct_indices(sampler: Any, n_items: int) -> Ints:
    """Find the sorted indices that a sampler draws on this rank, and refuse any repeat."""
    indices = known_indices(sampler)
    if indices is None:  # one draw more than there are items is enough to show a repeat
        indices = _sorted_indices(islice(sampler, n_items + 1))
    if np.any(indices[1:] == indices[:-1]):
        raise CalibrationError(
            f"The held-out loader draws some items twice, as with replacement. {_FIX}", code="repeated-items"
        )
    return indices


@same_random_state()  # looking at a sampler draws from it
def single_pass(loader: Loader, ranks: Ranks, replica_size: int = 0) -> RankBatches:
    """Give this rank its batches of one pass over the held-out items.

    Args:
        replica_size: 0 unless the model is sharded. Then this many ranks get the same batches, and all
            ranks get as many.
    """
    if isinstance(loader, Iterator) or not isinstance(loader, Iterable) or isinstance(loader, data.Dataset):
        raise CalibrationError(
            "The held-out data must be batches that can be read more than once, not a "
            f"{type(loader).__name__}. {_FIX}",
            code="bad-loader",
        )
    indices = held_out_indices(loader, ranks)
    if not isinstance(loader, data.DataLoader):
        return RankBatches(loader)
    if type(loader).__iter__ is not data.DataLoader.__iter__:
        return RankBatches(loader)  # a subclass that changes its batches cannot be rebuilt
    if indices is None:
        return RankBatches(_stream_without_workers(loader))

    if not replica_size:  # a sharded model's work is shared out by the batch instead
        indices = np.array_split(indices, ranks.size)[ranks.rank]
    if loader.batch_sampler is None:
        unbatched = _without_automatic_batching(loader, indices.tolist())
        return RankBatches(unbatched, shared_out=not replica_size)

    batches = data.BatchSampler(indices.tolist(), _batch_size(loader), drop_last=False)
    if not replica_size or len(indices) == 0:
        return RankBatches(_rebuilt(loader, batch_sampler=batches), shared_out=True, n_items=len(indices))

    rank_batches, counted = _in_step(list(batches), ranks, replica_size)
    n_items = sum(len(rank_batches[position]) for position in counted)
    return RankBatches(
        _rebuilt(loader, batch_sampler=rank_batches), shared_out=True, n_items=n_items, counted=counted
    )


def _stream_without_workers(loader: data.DataLoader) -> data.DataLoader:
    """Rebuild a stream's loader without workers, since each would repeat one that does not shard itself."""
    return data.DataLoader(
        loader.dataset,
        batch_size=loader.batch_size,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
    )


def _rebuilt(loader: data.DataLoader, **sampling_options: Any) -> data.DataLoader:
    """Make a loader that reads and collates as this one does, but picks other items."""
    options: dict[str, Any] = {"collate_fn": loader.collate_fn, "pin_memory": loader.pin_memory}
    if loader.num_workers:
        for name in _WORKER_OPTIONS:
            options[name] = getattr(loader, name)
    return data.DataLoader(loader.dataset, **sampling_options, **options)


def _without_automatic_batching(loader: data.DataLoader, indices: list[int]) -> data.DataLoader:
    """Rebuild a loader whose data set makes each batch itself, from an index or from a list of them."""
    first_draw: Any = next(iter(loader.sampler), 0)
    if to_numpy(first_draw).ndim == 0:
        return _rebuilt(loader, batch_size=None, sampler=indices)
    index_lists = data.BatchSampler(indices, len(first_draw), drop_last=False)
    return _rebuilt(loader, batch_size=None, sampler=index_lists)


def _batch_size(loader: data.DataLoader) -> int:
    """Find the batch size that the loader or its batch sampler states, or else that of its first batch."""
    assert loader.batch_sampler is not None
    stated_size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None)
    if stated_size:
        return int(stated_size)
    return len(next(iter(loader.batch_sampler)))


def _in_step(batches: list[list[int]], ranks: Ranks, replica_size: int) -> tuple[list[list[int]], range]:
    """Pick this rank's batches under a sharded model, and the positions of those that count.

    All start with the first batch, so that it settles the same calls, and repeat it until the last is done.
    """
    replica, rank_in_replica = divmod(ranks.rank, replica_size)
    n_replicas = ranks.size // replica_size
    shares = np.array_split(np.arange(1, len(batches)), n_replicas)
    share = shares[replica]
    n_repeats = len(shares[0]) - len(share)  # the first share is the longest

    rank_batches = [batches[0]]
    rank_batches += [batches[number] for number in share]
    rank_batches += [batches[0]] * n_repeats

    if rank_in_replica > 0:  # the replica's first rank has the same scores
        return rank_batches, range(0)
    first_counted = 0 if replica == 0 else 1  # the batch that all start with counts once
    return rank_batches, range(first_counted, 1 + len(share))
