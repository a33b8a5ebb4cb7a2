"""Split so that copies of an item do the promise no harm."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import key_indices, sortable
from np_lightning.stats.inputs.labels import protected_among, protected_labels
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import distinct, is_among
from np_lightning.stats.sampling.split import SPLIT_METHODS, Split, draw_split
from np_lightning.stats.settings import SplitMethod

# Fewer copies than this, in every class, move the type I error by less than its rounding.
_HARMLESS_SHARE = 0.02


def classes_at_stake(labels: NDArray, subgroups: Any) -> list[Ints]:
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


def copies_matter(originals: Ints, labels: NDArray, subgroups: Any = None) -> bool:
    is_copy, classes = originals != np.arange(len(originals)), classes_at_stake(labels, subgroups)
    return is_copy.sum() >= 5 and any(is_copy[own].sum() > _HARMLESS_SHARE * len(own) for own in classes)


@dataclass(frozen=True)
class Splitter:
    """Splits as `split_indices` does, but an item's copies train with it or are held out as one.

    Attributes:
        originals: For each item, the position of its first copy.
        has_copies: Whether there are enough of those to matter, as `copies_matter` tells.
        names: What a checkpoint knows the items by, if not by their positions.
    """

    labels: NDArray
    originals: Ints
    has_copies: bool
    protected: Any
    held_out: Any
    groups: Any
    seed: int
    method: SplitMethod | None
    names: Sequence[str] | None = None
    sees_labels: bool = True

    def blind_to_labels(self) -> "Splitter":
        """A split wants two classes. These say nothing of any label, and are alike for a group or copy."""
        n_items = len(self.originals)
        units = self.originals if self.groups is None else key_indices(self.groups, n_items, "groups")[0]
        strata = generator(self.seed, "heads").permutation(n_items)[units] % 2
        share = 0.5 if np.ndim(self.held_out) else self.held_out
        return replace(self, labels=strata, protected=0, held_out=share, sees_labels=False)

    def split(self, method: SplitMethod | None = None) -> Split:
        """By default, groups go by coin, since fixed counts of each label would prefer some of them."""
        method = self.method if method is None else method
        if method is None:
            method = "stratified" if self.groups is None else "random"
        if not self.has_copies:
            return self._draw(self.labels, self.groups, method)
        originals = self.originals
        own = one_of_each(np.arange(len(originals)), originals, self._is_protected())
        groups = None if self.groups is None else _linked(self.groups, originals)[own]
        inner = self._draw(self.labels[own], groups, method)
        train = np.flatnonzero(np.isin(originals, originals[own[inner.train]]))
        return inner.with_sides(train, own[inner.held_out])

    def as_trained(self, digest: Any) -> Split | None:
        """The split that a checkpoint was trained on, by whichever method, if it was of these items."""
        for method in SPLIT_METHODS:
            with suppress(CalibrationError):  # this method cannot split these items
                if digest == split_digest((split := self.split(method)).train, self.names):
                    return split
                # It may have been trained on a split that took no notice of copies.
                plain = self._draw(self.labels, self.groups, method)
                if digest == split_digest(plain.train, self.names):
                    return apart_from_training(plain, self.originals, self._is_protected())
        return None

    def _draw(self, labels: NDArray, groups: Any, method: SplitMethod) -> Split:
        split = draw_split(labels, self.protected, self.held_out, groups, self.seed, method)
        if not self.sees_labels:  # so it fixed no label's count
            split.sampling_rates, split.method = None, None if method == "stratified" else method
        return split

    def _is_protected(self) -> NDArray[np.bool_]:
        return is_among(self.labels, protected_among(distinct(self.labels), protected_labels(self.protected)))


def split_digest(train: Ints, names: Sequence[str] | None = None) -> str:
    items = train if names is None else (names[index] for index in train)
    return hashlib.sha256("\n".join(map(str, items)).encode(errors="backslashreplace")).hexdigest()


def one_of_each(items: Ints, originals: Ints, is_protected: NDArray[np.bool_]) -> Ints:
    """The first copy; but one labelled protected if there is one, since items in doubt are the hard ones."""
    ordered = items[np.argsort(~is_protected[items], kind="stable")]
    return np.sort(ordered[np.unique(originals[ordered], return_index=True)[1]])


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
    return split.with_sides(split.train, held_out[~np.isin(originals[held_out], originals[split.train])])


def _linked(groups: Any, originals: Ints) -> Ints:
    """Groups that share a copy become one."""
    from scipy.sparse import coo_array, csgraph

    group = key_indices(to_numpy(groups), len(originals), "groups")[0]
    links = coo_array((np.ones(len(group)), (group, group[originals])), shape=(group.max() + 1,) * 2)
    return csgraph.connected_components(links, directed=False)[1][group]
