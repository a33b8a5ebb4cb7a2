"""A plain sample, and ways to sort and audit its rows."""

import numpy as np

import np_lightning as npl
from tests.stats.goals import TARGET


def plain(seed, n=3000, gap=2.0, share=0.3):
    rng = np.random.default_rng(seed)
    labels = (rng.random(n) > share).astype(int)
    return rng.normal(gap * labels), labels


def by_score(scores, labels):
    return np.sort(scores), labels[np.argsort(scores)]


def by_class_and_score(scores, labels):
    order = np.lexsort([scores, labels])
    return scores[order], labels[order]


def audited(scores, labels, seed, with_scores=False):
    audit = {
        at: labels[at]
        for at in npl.choose_audit(labels, 400, seed=seed, scores=scores if with_scores else None)
    }
    return npl.calibrate(scores, labels, **TARGET, rule="audited", audit=audit, seed=seed)
