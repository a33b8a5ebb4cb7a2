"""Items with several findings each, for a threshold per head."""

import numpy as np

NAMES = ["mass", "nodule", "hernia"]


def findings(rng, n=3000, heads=3, m0=1.0):
    """Scores, labels and the truth: N(2.5, 1) for a true 1, against N(0, 1)."""
    labels = (rng.random((n, heads)) < 0.3).astype(int)
    true = labels * (rng.random((n, heads)) < m0)
    return rng.normal(2.5 * true), labels, true


SCORES, LABELS, _ = findings(np.random.default_rng(0))
