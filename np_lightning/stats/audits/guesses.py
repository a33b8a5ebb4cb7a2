"""Guess how likely each item is to be truly protected, from scores and labels alone.

The chance is a logistic curve in the scores' normal ranks, seen through flipped labels. Labels alone cannot
tell a flat curve from heavy noise, so a grid of curves is averaged, each by how well it fits. No promise
rests on a guess; a poor one only raises the type II error. Scores are low for the protected class.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import Floats

_STEEPNESS = np.geomspace(0.7, 12, 12)
_MIDPOINTS = np.linspace(-3.2, 2, 40)
_BIN_EDGES = np.linspace(-3, 3, 49)  # of the normal ranks
_N_BINS = len(_BIN_EDGES) + 1
_USUAL_FLIP_RATE = 0.03
_PRIOR_ITEMS = 10  # how much belief in that rate
_FITTING_STEPS = 15


def chances_of_protected(
    sorted_scores: Floats, is_protected: NDArray[np.bool_], scales: Floats
) -> tuple[Floats, Floats]:
    """Return each item's chance of being truly protected: given its score, and given its label too.

    Each item stands for as many as its scale.
    """
    weights = scales / scales.mean()
    normal_ranks = _normal_ranks(sorted_scores, weights)
    bins = np.digitize(normal_ranks, _BIN_EDGES)
    counts = np.array([np.bincount(bins, weights * side, _N_BINS) for side in (is_protected, ~is_protected)])
    bin_centres = np.bincount(bins, weights * normal_ranks, _N_BINS) / np.maximum(counts.sum(axis=0), 1e-9)

    # Arrays go by curve, by label (protected first), and by bin.
    curves = special.expit(np.multiply.outer(_STEEPNESS, _MIDPOINTS[:, None] - bin_centres))
    curves = curves.reshape(-1, 1, _N_BINS)
    label_chances, given_label = _fit_flip_rates(curves, counts)
    fit = special.softmax((counts * np.log(label_chances)).sum(axis=(1, 2)))
    sides = (~is_protected).astype(int)
    return np.tensordot(fit, curves, 1)[0, bins], np.tensordot(fit, given_label, 1)[sides, bins]


def likely_protected(scores: Floats, is_protected: NDArray[np.bool_], scales: Floats) -> Floats:
    """Return each item's chance of being truly protected given its score and label, in any order."""
    chances = np.empty(len(scores))
    if len(scores):
        order = np.argsort(scores)
        _, chances[order] = chances_of_protected(scores[order], is_protected[order], scales[order])
    return chances


def _normal_ranks(sorted_scores: Floats, weights: Floats) -> Floats:
    """Map the scores to a standard normal distribution. Ties share the middle of their ranks."""
    weight_before = np.append(0, np.cumsum(weights))
    first_tie = sorted_scores.searchsorted(sorted_scores)
    past_last_tie = sorted_scores.searchsorted(sorted_scores, "right")
    ranks = (weight_before[first_tie] + weight_before[past_last_tie]) / 2
    return special.ndtri(ranks / weight_before[-1])


def _fit_flip_rates(curves: Floats, counts: NDArray) -> tuple[Floats, Floats]:
    """Fit each curve's two flip rates, by expectation-maximisation.

    Returns the chance of each label, and the chance of being truly protected given that label.
    """

    def flip_rate(class_counts: Floats, wrong_label: int) -> Floats:
        n_flipped = class_counts[:, [wrong_label]].sum(axis=2, keepdims=True)
        n_in_class = class_counts.sum(axis=(1, 2), keepdims=True)
        return (n_flipped + _PRIOR_ITEMS * _USUAL_FLIP_RATE) / (n_in_class + _PRIOR_ITEMS)

    protected_flip = other_flip = np.full((len(curves), 1, 1), 0.1)
    for _ in range(_FITTING_STEPS):
        as_protected = curves * np.concatenate([1 - protected_flip, protected_flip], axis=1)
        as_other = (1 - curves) * np.concatenate([other_flip, 1 - other_flip], axis=1)
        label_chances = as_protected + as_other
        given_label = as_protected / label_chances
        protected_flip = flip_rate(counts * given_label, wrong_label=1)
        other_flip = flip_rate(counts * (1 - given_label), wrong_label=0)
    return label_chances, given_label
