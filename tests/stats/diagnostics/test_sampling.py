"""The warning that a sample was thinned by its scores."""

import pytest
from scipy import stats

import np_lightning as npl
from tests.stats.goals import EXACT
from tests.stats.reviews import population


@pytest.mark.parametrize("gap", [2.5, 4, 6])
def test_probabilities_that_pile_up_are_not_taken_for_a_thinned_sample(gap):
    def probabilities(seed):
        scores, labels = population(seed, 1500, shift=2.5 - gap)
        return stats.logistic.cdf(gap * (scores - 2.5 + gap / 2)), labels

    for seed in range(20):
        assert not npl.evaluate(
            npl.calibrate(*probabilities(seed), **EXACT), *probabilities(seed + 20)
        ).warnings
