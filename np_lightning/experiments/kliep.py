"""KLIEP (Sugiyama et al., 2008), with the defaults of its authors' program, for density ratios."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

_KERNELS, _FOLDS, _WIDEST, _DIGITS = 100, 5, 10.0, 6
_STEP_SIZES, _MOST_STEPS = 10.0 ** np.arange(3, -4, -1), 100


def _kernel_weights(numerator: NDArray, mean_denominator: NDArray) -> NDArray:
    """Projected gradient ascent on the mean log ratio. Each step size is kept until it stops helping."""

    def feasible(weights: NDArray) -> tuple[NDArray, NDArray, float]:
        shortfall = (1 - mean_denominator @ weights) / (mean_denominator @ mean_denominator)
        weights = np.maximum(weights + shortfall * mean_denominator, 0)
        weights /= mean_denominator @ weights
        ratio = numerator @ weights
        return weights, ratio, np.log(ratio).sum()

    weights, ratio, likelihood = feasible(np.ones(len(mean_denominator)))
    gradient = (1 / ratio) @ numerator
    for size in _STEP_SIZES:
        for _ in range(_MOST_STEPS):
            moved = feasible(weights + size * gradient)
            if not moved[2] > likelihood:
                break
            weights, ratio, likelihood = moved
            gradient = (1 / ratio) @ numerator
    return weights


def density_ratio(x: NDArray, is_numerator: NDArray, rng: np.random.Generator) -> NDArray:
    """p(x | numerator) / p(x | the rest), at every row of `x`."""
    rows = np.flatnonzero(is_numerator)
    distances = cdist(x, x[rng.permutation(rows)[:_KERNELS]], "sqeuclidean")

    def kernels(width: float) -> tuple[NDArray, NDArray]:
        values = np.exp(distances / (-2 * width**2))
        return values, values[~is_numerator].mean(axis=0)

    def cross_validated(width: float) -> float:
        values, mean = kernels(width)
        folds = np.array_split(rng.permutation(rows), _FOLDS)
        return sum(
            np.log(values[fold] @ _kernel_weights(values[np.setdiff1d(rows, fold)], mean)).mean()
            for fold in folds
        )

    # The width shrinks one decimal digit at a time, for as long as that helps.
    width, best = _WIDEST, -np.inf
    with np.errstate(all="ignore"):  # a width that is too narrow gives ratios of 0, and loses
        for digit in range(_DIGITS):
            for _ in range(9):
                if not (likelihood := cross_validated(width - 10.0**-digit)) > best:
                    break
                width, best = width - 10.0**-digit, likelihood
        values, mean = kernels(width)
        return values @ _kernel_weights(values[rows], mean)
