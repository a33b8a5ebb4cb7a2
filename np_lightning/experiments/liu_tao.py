"""Liu and Tao's (2016) estimator of flip rates."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from np_lightning.experiments.kliep import density_ratio
from np_lightning.stats.maths.noise import noise_levels

_CENTRES, _ITERATIONS = 100, 40
_WIDTHS = (0.25, 0.5, 1.0, 2.0)


def _fit_ratio(kernel: NDArray, rows: NDArray) -> NDArray:
    """KLIEP (Sugiyama et al., 2008): the likeliest kernel mixture for `rows` with an overall mean of 1."""
    basis = kernel / kernel.mean(axis=0)
    own, weights = basis[rows], np.full(kernel.shape[1], 1 / kernel.shape[1], dtype=kernel.dtype)
    for _ in range(_ITERATIONS):  # expectation-maximisation keeps the weights on the simplex
        weights *= (1 / (own @ weights)) @ own / len(own)
    return basis @ weights


def label_chance(
    x: NDArray, has_label: NDArray, rng: np.random.Generator, width: float | None = None
) -> NDArray:
    """P(label | x), as P(label) times the density ratio p(x | label) / p(x).

    The kernels' `width` is in standard deviations. By default a fifth of the items choose it.
    """
    scaled, rows = x / x.std(axis=0), rng.permutation(np.flatnonzero(has_label))
    fitting, checking = np.split(rows, [len(rows) * 4 // 5])
    distances = cdist(scaled, scaled[fitting[:_CENTRES]], "sqeuclidean").astype(np.float32)
    kernels = [np.exp(-np.minimum(distances / (2 * w**2), 30)) for w in ([width] if width else _WIDTHS)]
    best = max(kernels, key=lambda kernel: np.log(_fit_ratio(kernel, fitting)[checking]).mean())
    return has_label.mean() * _fit_ratio(best, rows)


def estimate_flip_rates(
    x: NDArray, labels: NDArray, rng: np.random.Generator, width: float | None = None
) -> tuple[float, float]:
    """Each flip rate is the least chance, over the sample, of the label that it leads to."""
    r0, r1 = (float(label_chance(x, labels == label, rng, width).min()) for label in (1, 0))
    return r0, r1


def flip_rates_by_default_kliep(x: NDArray, labels: NDArray, rng: np.random.Generator) -> tuple[float, float]:
    """The same least chances, from the largest ratio of one label's density to the other's."""
    odds = [np.mean(labels == label) / np.mean(labels != label) for label in (0, 1)]
    r0, r1 = (float(1 / (1 + odds[label] * density_ratio(x, labels == label, rng).max())) for label in (0, 1))
    return r0, r1


def levels_of(flip_rates: tuple[float, float], labels: NDArray) -> tuple[float, float]:
    r0, r1 = flip_rates
    true_share = (np.mean(labels == 0) - r1) / (1 - r0 - r1)
    return noise_levels(r0, r1, float(true_share))
