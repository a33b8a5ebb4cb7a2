"""The p-value K of Gaffke's test, against its exact recurrence and the binomial tail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from np_lightning.stats.rules.weighted.gaffke import p_value
from tests.draws import sampling_error
from tests.stats.rules.weighted.recurrence import exact_k


@given(
    st.lists(st.floats(-30, 1).map(lambda value: round(value, 3)), min_size=1, max_size=40), st.floats(1, 50)
)
def test_k_is_exact_and_never_too_small(z, bound):
    found, wanted = p_value(np.array(z), np.ones(len(z)), bound), exact_k(z, bound)
    assert wanted <= found
    assert found <= wanted + (1e-6 if np.count_nonzero(z) > 3 else 1e-3) or wanted > 0.94


@pytest.mark.parametrize(("n", "misses"), [(22, 0), (500, 40), (2_000_000, 199_400)])
def test_k_is_the_binomial_tail(n, misses):
    found = p_value(np.array([0.9, -0.1]), np.array([misses, n - misses]), 0.9)
    assert 0 <= found - stats.binom.cdf(misses, n, 0.1) < 1e-8


def test_many_values_are_rounded_up():
    z = np.random.default_rng(0).beta(1, 9, 5000) - 0.1025
    draws = np.random.default_rng(1).standard_exponential((2000, 5001), dtype=np.float32) @ np.append(z, 0.9)
    assert 0 < p_value(z, np.ones(5000), 0.9) - np.mean(draws >= 0) + sampling_error(0.1, 2000) < 0.1
