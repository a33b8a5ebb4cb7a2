"""Items whose labeller errs on the hard ones, from one site or from two."""

import numpy as np

SHIFT, HARDER = 2.5, 0.7


def items(rng, n, share=0.25, offset=0.0):
    """The labeller clears most of the hard protected items, so the labels alone would break the promise."""
    true = (rng.random(n) > share).astype(int)
    scores = rng.normal(np.where(true, SHIFT, offset))
    is_wrong = rng.random(n) < np.where(true, 0.02, 0.7 * (scores - offset > 0.9))
    return scores, true ^ is_wrong, true


def sites(rng, n=4000):
    site = np.where(rng.random(n) < 0.15, "small", "large")
    return *items(rng, n, offset=HARDER * (site == "small")), site
