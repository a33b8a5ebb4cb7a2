"""Warnings about a threshold and the scores around it."""

import numpy as np
import pytest
from scipy import special

import np_lightning as npl
from np_lightning.stats.messages.about_data import TIES_ADVICE
from tests.draws import draw, example, has_warning
from tests.expect import CHANCE, MAJORITY, OVERSTATED, TIES, UNRELIABLE, may_warn
from tests.stats.goals import EXACT
from tests.stats.row_orders import plain


def firing_rate(code, n0, n1, noise, claim=None, shift=2, alpha=0.1, repeats=200):
    rng, (m0, m1) = np.random.default_rng(5), claim or noise
    results = (
        npl.calibrate(*draw(rng, n0, n1, *noise, shift)[:2], alpha=alpha, delta=alpha, m0=m0, m1=m1)
        for _ in range(repeats)
    )
    return np.mean([has_warning(c, code) for c in results])


@pytest.mark.parametrize(
    ("n0", "n1", "noise"), [(666, 500, (0.7, 0.3)), (666, 500, (0.6, 0.4)), (4000, 100, (0.8, 0.2))]
)
@may_warn(UNRELIABLE, *CHANCE)
@may_warn(MAJORITY)
def test_names_the_exact_rule_where_the_papers_fails(n0, n1, noise):
    assert firing_rate(UNRELIABLE, n0, n1, noise) == 1


@pytest.mark.parametrize("n", [200, 500, 1000, 2000])
@pytest.mark.parametrize("alpha", [0.05, 0.1])
@may_warn(*CHANCE)
def test_is_quiet_in_the_papers_simulations(n, alpha):
    assert firing_rate(UNRELIABLE, 2 * n // 3, n // 2, (0.95, 0.05), alpha=alpha, repeats=50) == 0


@may_warn(OVERSTATED)
def test_catches_overstated_noise_at_cifar_sizes():
    assert firing_rate(OVERSTATED, 1333, 5000, (0.95, 0.05), (0.85, 0.15), shift=2.8) == 1


@pytest.mark.parametrize("shift", [1, 3, 20])
@pytest.mark.parametrize(
    ("n0", "n1", "noise"), [(133, 100, (0.95, 0.05)), (1333, 5000, (0.95, 0.05)), (3000, 300, (0.7, 0.3))]
)
@may_warn(OVERSTATED, UNRELIABLE)
@may_warn(MAJORITY)
@pytest.mark.slow_but("noise0-3", "noise1-3")
def test_rarely_doubts_an_honest_claim(n0, n1, noise, shift):
    assert firing_rate(OVERSTATED, n0, n1, noise, shift=shift, repeats=400) <= 0.05


@may_warn(*CHANCE)
def test_chance_level():
    assert firing_rate("chance-level", 500, 500, (1, 0), shift=0) > 0.95
    assert firing_rate("chance-level", 500, 500, (1, 0), shift=0.5) == 0


@may_warn(*CHANCE)
def test_a_model_that_is_good_overall_but_not_at_the_threshold():
    rng = np.random.default_rng(0)
    scores, labels = np.r_[rng.normal(0, 2, 2000), rng.normal(1.5, 0.5, 2000)], np.repeat([0, 1], 2000)
    assert has_warning(npl.calibrate(scores, labels, alpha=0.05, delta=0.1), "chance-level-at-threshold")


@may_warn(TIES)
def test_ties():
    scores, labels = example()
    assert has_warning(npl.calibrate(scores.round(), labels, alpha=0.1, delta=0.1), "ties")
    assert npl.calibrate(scores, labels, alpha=0.1, delta=0.1).warnings == ()


def test_ties_are_named_only_where_they_keep_other_items():
    scores, labels = plain(0, gap=9)
    assert not npl.calibrate(np.where(labels, scores, scores.round()), labels, **EXACT).warnings


@may_warn(TIES, "chance-level-at-threshold")
@pytest.mark.parametrize(
    ("cause", "transform"),
    [
        ("steps", lambda scores: np.round(special.expit(scores - 1) * 7) / 7),
        ("saturated", lambda scores: special.expit(40 * scores)),
        ("other", lambda scores: (scores + 2000).astype(np.float16)),
    ],
)
def test_the_advice_on_ties_fits_their_cause(cause, transform):
    scores, labels = plain(0)
    assert has_warning(npl.calibrate(transform(scores), labels, **EXACT), TIES, advice=TIES_ADVICE[cause])
