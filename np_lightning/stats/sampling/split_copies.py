"""Split so that copies of an item do the promise no harm."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import as_labels, key_indices, sortable, to_numpy
from np_lightning.stats.inputs.labels import protected_among, protected_labels
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.label_map import distinct, is_among
from np_lightning.stats.sampling.split import Split, split_indices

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
        np.arange(len(labels)), originals, labelled_protected(labels, options.get("protected", 0))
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


def labelled_protected(labels: NDArray, protected: Any) -> NDArray[np.bool_]:
    return is_among(labels, protected_among(distinct(labels), protected_labels(protected)))


def found_copies(
    originals: Ints, labels: NDArray, names: Sequence[str] | None = None
) -> Iterator[Diagnostic]:
    """With `names` for files; other items are given by their position."""
    is_copy = originals != np.arange(len(originals))
    first = int(np.argmax(is_copy))
    copy, original = (f"item {at}" if names is None else names[at] for at in (first, originals[first]))
    yield diagnose("copies", copies=is_copy.sum(), items=len(originals), copy=copy, original=original)
    if labels.ndim == 1 and (differing := np.count_nonzero(labels != labels[originals])):
        yield diagnose("copies-with-other-labels", count=differing)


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
