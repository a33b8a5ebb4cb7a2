"""Split so that copies of an item do the promise no harm."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Ints
from np_lightning.stats.labels import as_labels, key_indices, to_numpy
from np_lightning.stats.split import Split, split_indices

# Fewer copies than this, in every class, move the type I error by less than its rounding.
_HARMLESS_SHARE = 0.02


def _copies_matter(originals: Ints, labels: NDArray) -> bool:
    classes = np.unique(labels, return_inverse=True)[1]
    is_copy = originals != np.arange(len(originals))
    return is_copy.sum() >= 5 and bool(
        np.any(np.bincount(classes, is_copy) > _HARMLESS_SHARE * np.bincount(classes))
    )


def split_apart_from_copies(
    labels: Any, originals: Ints, groups: Any = None, **options: Any
) -> tuple[Split, list[str]]:
    """As `split_indices`, but an item's copies train with it or are held out as one.

    Also a note if there are any.
    """
    labels = as_labels(labels)
    if not _copies_matter(originals, labels):
        return split_indices(labels, groups=groups, **options), []
    own = np.flatnonzero(originals == np.arange(len(labels)))
    inner = split_indices(
        labels[own], groups=None if groups is None else _linked(groups, originals)[own], **options
    )
    split = Split(np.flatnonzero(np.isin(originals, own[inner.train])), own[inner.held_out])
    split.sampling_rates = inner.sampling_rates
    return split, [copies_note(originals)]


def copies_note(originals: Ints) -> str:
    copy = int(np.argmax(originals != np.arange(len(originals))))
    return (
        f"{np.sum(originals != np.arange(len(originals))):,} of the {len(originals):,} items are copies of "
        f"others (item {copy} of item {originals[copy]}, for one), as after oversampling. Each was kept to "
        "one side of the split and is counted once, so the promise is about distinct items. Altered copies "
        "cannot be seen: split before you oversample or augment."
    )


def apart_from_training(split: Split, originals: Ints) -> Split:
    """A split that cannot be made anew, less its held-out copies."""
    held_out = split.held_out[np.sort(np.unique(originals[split.held_out], return_index=True)[1])]
    pruned = Split(split.train, held_out[~np.isin(originals[held_out], originals[split.train])])
    pruned.sampling_rates = split.sampling_rates
    return pruned


def _linked(groups: Any, originals: Ints) -> Ints:
    """Groups that share a copy become one."""
    from scipy.sparse import coo_array, csgraph

    group = key_indices(to_numpy(groups), len(originals), "groups")[0]
    links = coo_array((np.ones(len(group)), (group, group[originals])), shape=(group.max() + 1,) * 2)
    return csgraph.connected_components(links, directed=False)[1][group]
