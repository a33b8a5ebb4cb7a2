"""Noisy labels, a plan to re-check them, and its right answers."""

import numpy as np

import np_lightning as npl
from tests.stats.goals import TARGET


def flipped(rng, true, rate):
    return true ^ (rng.random(len(true)) < rate)


def population(rng, n=4000, share=0.25, noise=0.05):
    true = (rng.random(n) > share).astype(int)
    return rng.normal(3 * true), flipped(rng, true, noise), true


SCORES, LABELS, TRUE = population(np.random.default_rng(0))
PLAN = npl.plan_audit(SCORES, LABELS, 600, **TARGET)
RIGHT = TRUE[PLAN.positions]


def words(calibration):
    return " ".join(calibration.details().split())
