"""`epsilon`, the allowance for a re-checker's own mistakes."""

import numpy as np
import pytest
from scipy.stats import norm

import np_lightning as npl
from tests.draws import sampling_error
from tests.stats.goals import TARGET
from tests.stats.rechecking import LABELS, PLAN, RIGHT, SCORES, population, words


@pytest.mark.parametrize("repeats", [150, pytest.param(1500, marks=pytest.mark.slow)])
def test_epsilon_allows_for_a_rechecker_who_clears_the_hardest(repeats):
    rng, violations = np.random.default_rng(3), []
    for seed in range(repeats):
        scores, _, true = population(rng, 2000, share=0.5)
        answers = true | (scores > norm.isf(0.04))
        plan = npl.plan_audit(scores, None, 800, **TARGET, epsilon=0.04, seed=seed)
        allowed = npl.calibrate(scores, None, audit=plan.answer(answers[plan.positions]))
        plain = npl.calibrate(scores[plan.positions], answers[plan.positions], **TARGET, rule="original")
        violations.append(norm.sf([allowed.threshold, plain.threshold]) > 0.1)
    with_it, without = np.mean(violations, 0)
    assert with_it <= 0.1 + sampling_error(0.1, repeats) < without
    assert "misses at most 4% of the truly protected items" in words(allowed)
    assert "epsilon is the proved allowance" in words(npl.calibrate(SCORES, LABELS, audit=PLAN.answer(RIGHT)))
