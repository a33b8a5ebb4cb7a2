"""A population, and reviews that read each of its items at a rate that follows the score."""

import numpy as np
from scipy import stats

import np_lightning as npl
from tests.stats.goals import EXACT


def population(seed, n=4000, share=0.3, shift=0.0):
    """Protected items are N(shift, 1), and the others N(2.5, 1)."""
    rng = np.random.default_rng(seed)
    labels = (rng.random(n) > share).astype(int)
    return rng.normal(np.where(labels, 2.5, shift)), labels


def reviewed(seed, rate_of, n=20_000, **options):
    scores, labels = population(seed, n, **options)
    read = np.random.default_rng([seed, 1]).random(n) < rate_of(scores)
    return scores[read], labels[read], rate_of(scores[read])


def by_side(cut):
    return lambda scores: np.where(scores <= cut, 1, 0.05)


def smooth(scores):
    return 0.1 + 0.9 * stats.norm.sf(scores)


CALIBRATION = npl.calibrate(*population(0), **EXACT)
