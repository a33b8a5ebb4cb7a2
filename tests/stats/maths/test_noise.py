"""The noise model: its levels, its flip rates, and labels corrupted by it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import np_lightning as npl
from tests.draws import sampling_error


def test_flip_rates_match_the_paper():
    assert npl.flip_rates(0.95, 0.05, 0.606) == pytest.approx((0.032, 0.078), abs=5e-4)


@given(st.floats(0.001, 0.45), st.floats(0.001, 0.45), st.floats(0.01, 0.99))
def test_conversions_are_inverse(r0, r1, share):
    assert npl.flip_rates(*npl.noise_levels(r0, r1, share), share) == pytest.approx((r0, r1))


def test_impossible_levels():
    with pytest.raises(ValueError, match="between m1 and m0"):
        npl.flip_rates(0.9, 0.1, 0.05)


def test_corruption_reaches_the_levels_even_with_the_datas_own_seed():
    true = np.where(np.random.default_rng(0).random(200_000) < 0.3, "ill", "healthy")
    noisy = npl.corrupt_labels(true, 0.8, 0.1, protected="ill", seed=0)
    for label, level in (("ill", 0.8), ("healthy", 0.1)):
        given_label = true[noisy == label]
        assert abs(np.mean(given_label == "ill") - level) < sampling_error(level, len(given_label))
    assert np.array_equal(noisy, npl.corrupt_labels(true, 0.8, 0.1, protected="ill", seed=0))
    assert not np.array_equal(noisy, npl.corrupt_labels(true, 0.8, 0.1, protected="ill", seed=1))
