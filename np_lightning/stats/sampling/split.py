"""Split one labelled data set into a training part and a held-out part."""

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
    train: Ints
    held_out: Ints


class Split(_Sides):
    """Unpacks to the two sides. `sampling_rates` is the share of each label that was held out."""

    sampling_rates: dict[Label, float] | None = None
    method: SplitMethod | None = "stratified"
    shares: tuple[float, ...] | None = (
        None  # those that it aimed at: of the protected items, and of the others
    )

    def with_sides(self, train: Ints, held_out: Ints) -> "Split":
        other = Split(train, held_out)
        vars(other).update(vars(self))
        return other


def split_indices(
    labels: LabelsLike,
    *,
    protected: OneOrMoreLabels = 0,
    held_out: float | tuple[float, float] = PAPER_SHARES,
    groups: Keys | None = None,
    seed: int = 0,
    split_method: SplitMethod = "stratified",
) -> Split:
    """Positions to train on (the paper's b) and to hold out (its t and e).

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
        own = protected_among(distinct(labels), protected_labels(protected))
        warn(biased_group_split(labels, own, _group_numbers(groups, len(labels)), split.sampling_rates))
    return split


def draw_split(
    labels: NDArray, protected: Any, held_out: Any, groups: Any, seed: int, method: SplitMethod
) -> Split:
    if method not in SPLIT_METHODS:
        raise CalibrationError(
            f"{named('split_method')} must be one of {', '.join(map(repr, SPLIT_METHODS))}, not {method!r}."
        )
    own = protected_among(distinct(labels), protected_labels(protected))
    shares = _shares(held_out, method, groups is not None)
    classes, stratum = np.unique(labels, return_inverse=True)
    counts, rates = np.bincount(stratum), np.where(is_among(classes, own), *shares)
    group = None if groups is None else _group_numbers(groups, len(labels))
    rng = generator(seed, "split")
    if method == "chronological":
        unit = np.arange(len(labels)) if group is None else numbered(group)[0]
        held = unit >= unit.max() + 1 - round(shares[0] * (unit.max() + 1))
    elif method == "random":
        coins = rng.random(len(labels)) if group is None else rng.random(group.max() + 1)[group]
        held = coins < rates[stratum]
    else:
        held, rates = _stratified(stratum, counts * rates, group, rng)
    if held.all() or not held.any():
        raise CalibrationError("There are too few items, or groups, to put some on each side of the split.")
    if method == "chronological" and len(np.unique(np.isin(labels[~held], own))) < len(
        np.unique(np.isin(labels, own))
    ):
        raise CalibrationError(
            f"{arg('split_method', method)} would leave only one class to train on. Are the rows sorted by "
            "class? Put them in the order of time."
        )
    split = Split(np.flatnonzero(~held), np.flatnonzero(held))
    split.sampling_rates = rates_of_split(classes.tolist(), rates.tolist(), method)
    split.method, split.shares = method, shares
    return split


def _shares(held_out: Any, method: SplitMethod, has_groups: bool) -> tuple[float, ...]:
    pair = held_out if isinstance(held_out, tuple | list) else (held_out, held_out)
    if len(pair) != 2:
        raise CalibrationError(f"{named('held_out')} must be a share or a pair of shares, not {held_out!r}.")
    shares = tuple(check_share("held_out", value, ends_allowed=False) for value in pair)
    # A chance that went by a group's labels would prefer some groups, which no rate by label undoes.
    if method == "chronological" or (method == "random" and has_groups):
        return (sum(shares) / 2,) * 2
    return shares


def _group_numbers(groups: Any, n_items: int) -> Ints:
    """In the order of their keys, so that the order of the rows does not matter."""
    keys = to_numpy(groups)
    if keys.shape != (n_items,):
        raise CalibrationError(f"groups must have one key per item: {n_items}, not shape {keys.shape}.")
    return np.unique(sortable(keys), return_inverse=True)[1]


def _stratified(
    stratum: Ints, wanted: NDArray, group: Ints | None, rng: np.random.Generator
) -> tuple[NDArray[np.bool_], Floats]:
    """Which items are held out, and at what rate for each class."""
    counts = np.bincount(stratum)
    if group is None:
        held = np.zeros(len(stratum), dtype=bool)
        for index, count in enumerate(np.round(wanted).astype(int)):
            held[rng.choice(np.flatnonzero(stratum == index), count, replace=False)] = True
        return held, wanted / counts
    held = _hold_out_groups(stratum, wanted, group, rng)
    reached = np.bincount(stratum, held)  # whole groups may leave a label far from its share
    return held, np.where(reached > 0, reached, wanted) / counts


def _hold_out_groups(
    stratum: Ints, wanted: NDArray, group: Ints, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Visit the groups in random order, taking each that brings the classes nearer to their shares."""
    sizes = np.zeros((group.max() + 1, len(wanted)))
    np.add.at(sizes, (group, stratum), 1)
    missing, taken = wanted.copy(), np.zeros(len(sizes), dtype=bool)
    for index in rng.permutation(len(sizes)):
        if np.sum((missing - sizes[index]) ** 2 / wanted) < np.sum(missing**2 / wanted):
            missing -= sizes[index]
            taken[index] = True
    return taken[group]
