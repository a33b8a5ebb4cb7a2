"""Split so that copies of an item do the promise no harm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Ints
from np_lightning.stats.labels import as_labels, is_among, key_indices, protected_labels, sortable, to_numpy
from np_lightning.stats.split import Split, split_indices

# Fewer copies than this, in every class, move the type I error by less than its rounding.
_HARMLESS_SHARE = 0.02


def classes_at_stake(labels: NDArray, subgroups: Any = None) -> list[Ints]:
    """The positions of each class's items, or of each head's ones; and of those within each subgroup."""
    if labels.ndim == 2 and labels.shape[1] > 1:
        found = [np.flatnonzero(column == 1) for column in labels.T]
    else:
        found = _positions_by_key(np.arange(len(labels)), np.ravel(labels))
    if subgroups is None:
        return found
    subgroup = key_indices(subgroups, len(labels), "subgroups")[0]
    return found + [part for own in found for part in _positions_by_key(own, subgroup[own])]


def _positions_by_key(positions: Ints, keys: NDArray) -> list[Ints]:
    codes = np.unique(sortable(keys), return_inverse=True)[1]
    return np.split(positions[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])


def _copies_matter(originals: Ints, classes: Sequence[Ints]) -> bool:
    is_copy = originals != np.arange(len(originals))
    return is_copy.sum() >= 5 and any(is_copy[own].sum() > _HARMLESS_SHARE * len(own) for own in classes)


def split_apart_from_copies(
    labels: Any, originals: Ints, at_stake: Sequence[Ints], groups: Any = None, **options: Any
) -> tuple[Split, bool]:
    """As `split_indices`, but an item's copies train with it or are held out as one; and whether any did.

    `at_stake` are the `classes_at_stake`, which `labels` alone may not give.
    """
    labels = as_labels(labels)
    if not _copies_matter(originals, at_stake):
        return split_indices(labels, groups=groups, **options), False
    own = one_of_each(
        np.arange(len(labels)), originals, is_among(labels, protected_labels(options.get("protected", 0)))
    )
    inner = split_indices(
        labels[own], groups=None if groups is None else _linked(groups, originals)[own], **options
    )
    split = Split(np.flatnonzero(np.isin(originals, originals[own[inner.train]])), own[inner.held_out])
    split.sampling_rates = inner.sampling_rates
    return split, True


def one_of_each(items: Ints, originals: Ints, is_protected: NDArray[np.bool_]) -> Ints:
    """The first copy; but one labelled protected if there is one, since items in doubt are the hard ones."""
    ordered = items[np.argsort(~is_protected[items], kind="stable")]
    return np.sort(ordered[np.unique(originals[ordered], return_index=True)[1]])


def copies_note(
    originals: Ints, labels: NDArray, names: Sequence[str] | None = None, is_given: bool = False
) -> str:
    """With `names` for files; other items are given by their position. The split `is_given`, or was ours."""
    is_copy = originals != np.arange(len(originals))
    copy = int(np.argmax(is_copy))
    pair = (f"item {at}" if names is None else names[at] for at in (copy, originals[copy]))
    differing = np.count_nonzero(labels != labels[originals]) if labels.ndim == 1 else 0
    in_doubt = "such items count as protected" + ", but are left out if one was trained on" * is_given
    return (
        f"{is_copy.sum():,} of the {len(originals):,} items are copies of others ({' of '.join(pair)}, for "
        "one), as after oversampling. Each was kept to one side of the split and is counted once, so the "
        "promise is about distinct items. Altered copies cannot be seen: split before you oversample or "
        "augment."
        + f" {differing:,} have another label than their original; {in_doubt}." * bool(differing)
        + " If future items will repeat as these do, pass find_copies=False." * (names is None)
    )


def apart_from_training(split: Split, originals: Ints, is_protected: NDArray[np.bool_]) -> Split:
    """A split that cannot be made anew, less its held-out copies."""
    held_out = one_of_each(split.held_out, originals, is_protected)
    pruned = Split(split.train, held_out[~np.isin(originals[held_out], originals[split.train])])
    pruned.sampling_rates = split.sampling_rates
    return pruned


def _linked(groups: Any, originals: Ints) -> Ints:
    """Groups that share a copy become one."""
    from scipy.sparse import coo_array, csgraph

    group = key_indices(to_numpy(groups), len(originals), "groups")[0]
    links = coo_array((np.ones(len(group)), (group, group[originals])), shape=(group.max() + 1,) * 2)
    return csgraph.connected_components(links, directed=False)[1][group]
