"""Split one labelled data set into a training part and a held-out part.

A share is what the caller asks to hold out, of the protected items or of the others. A rate is the share of
one label that a split is taken to have held out. A group is a set of items that must stay on one side.
Classes and groups are numbered from 0.
"""

from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.diagnostics.sampling import biased_group_split
from np_lightning.stats.inputs.arrays import as_labels, sortable
from np_lightning.stats.inputs.labels import protected_among, protected_labels
from np_lightning.stats.inputs.types import Keys, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.label_map import distinct, is_among
from np_lightning.stats.problem.rates import rates_of_split
from np_lightning.stats.problem.sample import numbered
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import SplitMethod

PAPER_SHARES = (2 / 3, 1 / 2)
SPLIT_METHODS: tuple[SplitMethod, ...] = get_args(SplitMethod)


class _Sides(NamedTuple):
    """The pair alone. A named tuple can have further attributes only in a subclass."""

    train: Ints
    held_out: Ints


class Split(_Sides):
    """The positions of the training and the held-out items. It unpacks to those two.

    Attributes:
        sampling_rates: The share of each label that was held out.
        method: How the items were picked.
        shares: Those that it aimed at: of the protected items, and of the others.
    """

    sampling_rates: dict[Label, float] | None = None
    method: SplitMethod | None = "stratified"
    shares: tuple[float, ...] | None = None

    def with_sides(self, train: Ints, held_out: Ints) -> "Split":
        """Make a split of other positions, with this one's rates, method and shares."""
        split = Split(train, held_out)
        vars(split).update(vars(self))
        return split


def split_indices(
    labels: LabelsLike,
    *,
    protected: OneOrMoreLabels = 0,
    held_out: float | tuple[float, float] = PAPER_SHARES,
    groups: Keys | None = None,
    seed: int = 0,
    split_method: SplitMethod = "stratified",
) -> Split:
    """Choose the positions to train on (the paper's b) and to hold out (its t and e).

    Args:
        held_out: The share to hold out, or a pair: of the protected items, and of the others. The default
            is the paper's. The umbrella rule halves the protected ones into t and e0 itself.
            For `rule="audited"`, give a single share: unequal ones void its promise. For
            `rule="weighted"`, pass on the result's `sampling_rates`.
        groups: One key per item, such as a patient. Items that share a key stay on one side.
        split_method: `"stratified"` holds out a fixed count of each label. `"random"` tosses a coin for each
            item or group, which the proof of every rule covers. `"chronological"` holds out the last rows,
            or the groups that appear last. Groups by coin, and the last rows, go by one share: a pair's mean.

    Returns:
        A pair of arrays, `train` and `held_out`, which also has the `sampling_rates`.

    Raises:
        CalibrationError: If the labels, groups or shares cannot be read.

    Examples:
        >>> train, held_out = split_indices([0] * 300 + [1] * 200)
        >>> len(train), len(held_out)
        (200, 300)
        >>> split_indices([0, 1, 1, 0, 1], held_out=0.4, split_method="chronological").held_out.tolist()
        [3, 4]
    """
    labels = as_labels(labels)
    split = draw_split(labels, protected, held_out, groups, seed, split_method)
    if groups is not None and split.method == "stratified":
        assert split.sampling_rates is not None
        protected_classes = protected_among(distinct(labels), protected_labels(protected))
        group_of_item = _group_numbers(groups, len(labels))
        warn(biased_group_split(labels, protected_classes, group_of_item, split.sampling_rates))
    return split


def draw_split(
    labels: NDArray, protected: Any, held_out: Any, groups: Any, seed: int, method: SplitMethod
) -> Split:
    """Split labels that are an array already, without warnings. `split_indices` explains the arguments."""
    if method not in SPLIT_METHODS:
        raise CalibrationError(
            f"{named('split_method')} must be one of {', '.join(map(repr, SPLIT_METHODS))}, not {method!r}.",
            code="bad-setting",
        )
    protected_classes = protected_among(distinct(labels), protected_labels(protected))
    protected_share, other_share = _shares(held_out, method, has_groups=groups is not None)
    classes, class_of_item = np.unique(labels, return_inverse=True)
    class_sizes = np.bincount(class_of_item)
    class_rates = np.where(is_among(classes, protected_classes), protected_share, other_share)
    group_of_item = None if groups is None else _group_numbers(groups, len(labels))

    rng = generator(seed, "split")
    if method == "chronological":
        is_held_out = _hold_out_last(len(labels), protected_share, group_of_item)  # the shares are equal
    elif method == "random":
        is_held_out = _hold_out_by_coin(class_rates[class_of_item], group_of_item, rng)
    else:
        wanted_counts = class_sizes * class_rates
        is_held_out, class_rates = _stratified(class_of_item, wanted_counts, group_of_item, rng)

    if is_held_out.all() or not is_held_out.any():
        raise CalibrationError(
            "There are too few items, or groups, to put some on each side of the split.", code="too-few-items"
        )
    if method == "chronological":
        _require_both_classes_in_training(np.isin(labels, protected_classes), is_held_out)

    split = Split(np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out))
    split.sampling_rates = rates_of_split(classes.tolist(), class_rates.tolist(), method)
    split.method = method
    split.shares = (protected_share, other_share)
    return split


def _shares(held_out: Any, method: SplitMethod, has_groups: bool) -> tuple[float, float]:
    """Read the shares to hold out: of the protected items, and of the others."""
    pair = held_out if isinstance(held_out, tuple | list) else (held_out, held_out)
    if len(pair) != 2:
        raise CalibrationError(
            f"{named('held_out')} must be a share or a pair of shares, not {held_out!r}.", code="bad-setting"
        )
    protected_share = check_share("held_out", pair[0], ends_allowed=False)
    other_share = check_share("held_out", pair[1], ends_allowed=False)
    # A chance that went by a group's labels would prefer some groups, which no rate by label undoes.
    if method == "chronological" or (method == "random" and has_groups):
        mean_share = (protected_share + other_share) / 2
        return mean_share, mean_share
    return protected_share, other_share


def _group_numbers(groups: Any, n_items: int) -> Ints:
    """Number the groups in the order of their keys, so that the order of the rows does not matter."""
    keys = to_numpy(groups)
    if keys.shape != (n_items,):
        raise CalibrationError(
            f"groups must have one key per item: {n_items}, not shape {keys.shape}.", code="length-mismatch"
        )
    _, group_of_item = np.unique(sortable(keys), return_inverse=True)
    return group_of_item


def _hold_out_last(n_items: int, share: float, group_of_item: Ints | None) -> NDArray[np.bool_]:
    """Mark the last `share` of the rows, or of the groups in the order in which they first appear."""
    if group_of_item is None:
        place_in_time = np.arange(n_items)
    else:
        place_in_time, _ = numbered(group_of_item)
    n_places = place_in_time.max() + 1
    first_held_out = n_places - round(share * n_places)
    return place_in_time >= first_held_out


def _require_both_classes_in_training(
    is_protected: NDArray[np.bool_], is_held_out: NDArray[np.bool_]
) -> None:
    """Refuse a split by time that holds out all the protected items, or all the others."""
    n_classes = len(np.unique(is_protected))
    n_classes_in_training = len(np.unique(is_protected[~is_held_out]))
    if n_classes_in_training < n_classes:
        raise CalibrationError(
            f"{arg('split_method', 'chronological')} would leave only one class to train on. Are the rows "
            "sorted by class? Put them in the order of time.",
            code="one-class-to-train-on",
        )


def _hold_out_by_coin(
    chances: Floats, group_of_item: Ints | None, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Mark each item with its chance. The items of a group share one toss."""
    if group_of_item is None:
        return rng.random(len(chances)) < chances
    toss_of_group = rng.random(group_of_item.max() + 1)
    return toss_of_group[group_of_item] < chances


def _stratified(
    class_of_item: Ints, wanted_counts: NDArray, group_of_item: Ints | None, rng: np.random.Generator
) -> tuple[NDArray[np.bool_], Floats]:
    """Mark about the wanted count of each class, and give the rate at which each was held out."""
    class_sizes = np.bincount(class_of_item)
    if group_of_item is None:
        return _hold_out_items(class_of_item, wanted_counts, rng), wanted_counts / class_sizes
    is_held_out = _hold_out_groups(class_of_item, wanted_counts, group_of_item, rng)
    # Whole groups may leave a label far from its share.
    reached_counts = np.bincount(class_of_item, weights=is_held_out)
    counts = np.where(reached_counts > 0, reached_counts, wanted_counts)
    return is_held_out, counts / class_sizes


def _hold_out_items(
    class_of_item: Ints, wanted_counts: NDArray, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Mark the wanted count of each class's items, rounded, at random."""
    is_held_out = np.zeros(len(class_of_item), dtype=bool)
    whole_counts = np.round(wanted_counts).astype(int)
    for class_number, count in enumerate(whole_counts):
        members = np.flatnonzero(class_of_item == class_number)
        is_held_out[rng.choice(members, count, replace=False)] = True
    return is_held_out


def _hold_out_groups(
    class_of_item: Ints, wanted_counts: NDArray, group_of_item: Ints, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Visit the groups in random order, taking each that brings the classes nearer to their shares."""
    n_groups = group_of_item.max() + 1
    counts_by_group = np.zeros((n_groups, len(wanted_counts)))  # with a column for each class
    np.add.at(counts_by_group, (group_of_item, class_of_item), 1)

    is_taken = np.zeros(n_groups, dtype=bool)
    missing = wanted_counts
    for group in rng.permutation(n_groups):
        missing_if_taken = missing - counts_by_group[group]
        distance = np.sum(missing**2 / wanted_counts)
        distance_if_taken = np.sum(missing_if_taken**2 / wanted_counts)
        if distance_if_taken < distance:
            missing = missing_if_taken
            is_taken[group] = True
    return is_taken[group_of_item]
