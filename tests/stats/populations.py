"""Populations for the weighted rule: items with noisy labels, and patients with several items each."""

import numpy as np
from scipy.special import expit

NOISE = {
    "hard items": lambda s, true, rng: (
        rng.random(len(s)) < np.where(true, 0.2 * expit(-2 * s), 0.6 * expit(3 * (s - 1.2)))
    ),
    "every miss is hidden": lambda s, true, rng: ~true & (s > 1.0),
    "the surest misses are hidden": lambda s, true, rng: ~true & (s > 1.6),
    "the surest labels are false": lambda s, true, rng: true & (s < 1.2),
}


def population(rng, n, noise, share=0.25, shift=2.5):
    true = rng.random(n) > share
    scores = rng.normal(shift * true)
    return scores, (true ^ NOISE[noise](scores, true, rng)).astype(int), true.astype(int)


def patients(rng, count, size, correlation=0.5):
    """`count` patients of each class; each item is N(0, 1) or N(2, 1)."""
    group = np.repeat(np.arange(2 * count), size)
    true = group % 2
    own = np.sqrt(correlation) * rng.normal(size=2 * count)[group]
    return 2 * true + own + np.sqrt(1 - correlation) * rng.normal(size=len(group)), true, group
