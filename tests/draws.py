"""Simulated scores whose true errors are known in closed form."""

import numpy as np


def draw(rng, n0, n1, m0=0.95, m1=0.05, shift=2.0):
    """Scores, noisy labels and true classes: N(0, 1) for true class 0 against N(shift, 1)."""
    labels = np.repeat([0, 1], [n0, n1])
    true = (rng.random(n0 + n1) >= np.where(labels == 0, m0, m1)).astype(int)
    return rng.normal(shift * true), labels, true


def example(n0=600, n1=500, **options):
    return draw(np.random.default_rng(0), n0, n1, **options)[:2]


def sampling_error(rate, repeats):
    """3.5 standard errors of a Monte Carlo rate."""
    return 3.5 * (rate * (1 - rate) / repeats) ** 0.5


def has_warning(result, code, **figures):
    return any(own.code == code and figures.items() <= own.figures.items() for own in result.diagnostics)
