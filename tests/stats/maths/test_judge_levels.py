"""Noise levels from a judge's known errors."""

import numpy as np
import pytest

import np_lightning as npl
from tests.stats.reviews import population


def test_a_judge_s_sensitivity_and_specificity_give_its_levels():
    rng, true = np.random.default_rng(1), population(0, 400_000)[1] == 0
    called = rng.random(len(true)) < np.where(true, 0.8, 0.03)
    levels = npl.noise_levels(sensitivity=0.8, specificity=0.97, labelled_share=called.mean())
    assert levels == pytest.approx((true[called].mean(), true[~called].mean()), abs=0.003)
    assert npl.noise_levels(sensitivity=0.8, specificity=0.97, share=0.3) == pytest.approx(
        npl.noise_levels(0.2, 0.03, 0.3)
    )
    for arguments, cause in [
        ({"sensitivity": 0.8, "specificity": 0.97}, "either share or labelled_share"),
        ({"r0": 0.2, "sensitivity": 0.8, "r1": 0.03, "share": 0.3}, "either r0 or sensitivity"),
        ({"sensitivity": 0.8, "specificity": 0.97, "labelled_share": 0.02}, "between 0.03 and 0.8"),
        ({"sensitivity": 80, "specificity": 97, "labelled_share": 0.3}, "Write a share"),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            npl.noise_levels(**arguments)
