"""Split one labelled data set into a training part and a held-out part."""

from typing import Any, NamedTuple

import numpy as np

from np_lightning.stats.inputs.arrays import as_labels, sortable, to_numpy
from np_lightning.stats.inputs.labels import protected_among, protected_labels
from np_lightning.stats.inputs.types import Keys, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.label_map import distinct, is_among
from np_lightning.stats.problem.rates import fixed_count_rates
from np_lightning.stats.records.coding import Label

PAPER_SHARES = (2 / 3, 1 / 2)


class _Sides(NamedTuple):
    train: Ints
    held_out: Ints


class Split(_Sides):
    """Unpacks to the two sides. `sampling_rates` is the share of each label that was held out."""

    sampling_rates: dict[Label, float] | None = None


def split_indices(
    labels: LabelsLike,
    *,
    protected: OneOrMoreLabels = 0,
    held_out: float | tuple[float, float] = PAPER_SHARES,
    groups: Keys | None = None,
    seed: int = 0,
) -> Split:
    """Positions to train on (the paper's b) and to hold out (its t and e), stratified by label.

    Args:
        held_out: The share to hold out, or a pair: of the protected items, and of the others. The default
            is the paper's. The umbrella rule halves the protected ones into t and e0 itself.
            For `rule="audited"`, give a single share: unequal ones void its promise. For
            `rule="weighted"`, pass on the result's `sampling_rates`.
        groups: One key per item, such as a patient. Items that share a key stay on one side.

    >>> train, held_out = split_indices([0] * 300 + [1] * 200)
    >>> len(train), len(held_out)
    (200, 300)
    """
    labels = as_labels(labels)
    own = protected_among(distinct(labels), protected_labels(protected))
    pair = held_out if isinstance(held_out, tuple | list) else (held_out, held_out)
    if len(pair) != 2:
        raise CalibrationError(f"{named('held_out')} must be a share or a pair of shares, not {held_out!r}.")
    shares = np.array([check_share("held_out", value, ends_allowed=False) for value in pair])
    classes, stratum = np.unique(labels, return_inverse=True)
    wanted = np.bincount(stratum) * np.where(is_among(classes, own), *shares)
    rng = generator(seed, "split")
    if groups is None:
        held = np.zeros(len(labels), dtype=bool)
        for index, count in enumerate(np.round(wanted).astype(int)):
            held[rng.choice(np.flatnonzero(stratum == index), count, replace=False)] = True
    else:
        held = _hold_out_groups(stratum, wanted, groups, rng)
    if held.all() or not held.any():
        raise CalibrationError("There are too few items, or groups, to put some on each side of the split.")
    split = Split(np.flatnonzero(~held), np.flatnonzero(held))
    reached = np.bincount(stratum, held) / np.bincount(stratum)
    # Whole groups may leave a label far from the share that was asked for.
    rates = np.where((reached > 0) & (groups is not None), reached, wanted / np.bincount(stratum))
    split.sampling_rates = fixed_count_rates(classes.tolist(), rates.tolist())
    return split


def _hold_out_groups(stratum: Ints, wanted: np.ndarray, groups: Any, rng: np.random.Generator) -> np.ndarray:
    """Visit the groups in random order, taking each that brings the classes nearer to their shares."""
    keys = to_numpy(groups)
    if keys.shape != stratum.shape:
        raise CalibrationError(f"groups must have one key per item: {len(stratum)}, not shape {keys.shape}.")
    _, group = np.unique(sortable(keys), return_inverse=True)
    sizes = np.zeros((group.max() + 1, len(wanted)))
    np.add.at(sizes, (group, stratum), 1)
    missing, taken = wanted.copy(), np.zeros(len(sizes), dtype=bool)
    for index in rng.permutation(len(sizes)):
        if np.sum((missing - sizes[index]) ** 2 / wanted) < np.sum(missing**2 / wanted):
            missing -= sizes[index]
            taken[index] = True
    return taken[group]
