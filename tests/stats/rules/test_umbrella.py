import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import np_lightning as npl
from np_lightning.stats.rules.umbrella import random_half
from tests.draws import draw, example, sampling_error
from tests.expect import CHANCE, MAJORITY, OVERSTATED, TIES, UNRELIABLE, may_warn


def literal_bound(k, n, delta):
    """The paper's binary search for alpha_{k, delta}."""
    low, high = 0.0, 1.0
    for _ in range(45):
        middle = (low + high) / 2
        tail = sum(math.comb(n, j) * (1 - middle) ** j * middle ** (n - j) for j in range(k, n + 1))
        low, high = (middle, high) if tail > delta else (low, middle)
    return low


def literal_algorithm_1(t, e0, e1, alpha, delta, m0, m1, epsilon):
    for k, value in enumerate(sorted(t), 1):
        f0, f1 = (sum(score <= value for score in part) / len(part) for part in (e0, e1))
        if literal_bound(k, len(t), delta) - max((1 - m0) / (m0 - m1) * (f0 - f1), 0) <= alpha - epsilon:
            return value
    return None


scores = st.one_of(st.integers(-3, 3).map(float), st.floats(-3, 3))


@given(
    t=st.lists(scores, min_size=20, max_size=45),
    e0=st.lists(scores, min_size=1, max_size=30),
    e1=st.lists(scores, min_size=1, max_size=30),
    shift=st.sampled_from([0, 1, 4]),
    alpha=st.floats(0.15, 0.6),
    delta=st.floats(0.05, 0.6),
    m0=st.floats(0.55, 1),
    m1=st.floats(0, 0.45),
    epsilon=st.sampled_from([0, 1e-4, 0.14]),
)
@may_warn(TIES, *CHANCE, UNRELIABLE, OVERSTATED, "wrong-direction")
def test_equals_literal_algorithm(t, e0, e1, shift, **settings):
    e1 = [score + shift for score in e1]
    expected = literal_algorithm_1(t, e0, e1, **settings)
    if expected is None:
        with pytest.raises(ValueError, match="epsilon"):
            npl.umbrella(t, e0, e1, **settings)
    else:
        assert npl.umbrella(t, e0, e1, **settings).threshold == expected


@pytest.mark.parametrize("m0", [0.95, 0.6, 0.52])
@pytest.mark.parametrize("digits", [1, 9])
@may_warn(TIES, UNRELIABLE)
def test_block_search_equals_a_full_scan_at_large_n(m0, digits):
    n, rng = 8000, np.random.default_rng(1)
    bounds = stats.beta.ppf(0.9, n - np.arange(n), np.arange(1, n + 1))
    for _ in range(10):
        t, e0, e1 = np.sort(draw(rng, 2 * n, n, m0, 1 - m0)[0].round(digits).reshape(3, n))
        gap = (np.searchsorted(e0, t, "right") / n - np.searchsorted(e1, t, "right") / n) * (
            (1 - m0) / (2 * m0 - 1)
        )
        expected = t[np.argmax(bounds - np.maximum(gap, 0) <= 0.1)]
        assert npl.umbrella(t, e0, e1, alpha=0.1, delta=0.1, m0=m0, m1=1 - m0).threshold == expected


@pytest.mark.parametrize("n", [22, 23, 100, 1001])
@may_warn(MAJORITY)
def test_original_rule_is_the_binomial_order_statistic(n):
    scores, labels = example(n, 50)
    k = next(k for k in range(1, n + 1) if stats.binom.sf(k - 1, n, 0.9) <= 0.1)
    assert (
        npl.calibrate(scores, labels, alpha=0.1, delta=0.1, rule="original").threshold
        == np.sort(scores[:n])[k - 1]
    )


def test_calibrate_is_umbrella_on_a_seeded_half():
    scores, labels = example(601)
    in_t, settings = random_half(601, 7), {"alpha": 0.1, "delta": 0.1, "m0": 0.95, "m1": 0.05}
    direct = npl.umbrella(scores[:601][in_t], scores[:601][~in_t], scores[601:], **settings)
    assert (direct.n_threshold, direct.threshold) == (
        300,
        npl.calibrate(scores, labels, seed=7, **settings).threshold,
    )


def test_random_half_is_uniform():
    _, counts = np.unique([random_half(5, seed) for seed in range(4000)], axis=0, return_counts=True)
    assert len(counts) == math.comb(5, 2)
    assert stats.chisquare(counts).pvalue > 0.001


def simulation_1(n, alpha, rule, repeats):
    """The paper's Simulation 1, with LDA and the true errors in closed form."""
    shape, rng = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.random.default_rng(11)
    root, outcomes = np.linalg.cholesky(shape), []
    for _ in range(repeats):
        x0, x1 = (rng.normal(size=(n, 3)) @ root.T + (rng.random((n, 1)) > m) for m in (0.95, 0.05))
        (b0, held0), (b1, held1) = np.split(x0, [round(n / 3)]), np.split(x1, 2)
        weights = np.linalg.solve(
            np.cov(np.vstack([b0 - b0.mean(0), b1 - b1.mean(0)]).T), b1.mean(0) - b0.mean(0)
        )
        labels = np.repeat([0, 1], [len(held0), len(held1)])
        c = npl.calibrate(
            np.vstack([held0, held1]) @ weights, labels, alpha=alpha, delta=alpha, m0=0.95, m1=0.05, rule=rule
        )
        outcomes.append(
            np.array([-c.threshold, c.threshold - weights.sum()]) / (weights @ shape @ weights) ** 0.5
        )
    type1, type2 = stats.norm.cdf(outcomes).T
    return np.mean(type1 > alpha), type2.mean(), stats.sem(type2)


@pytest.mark.slow
def test_meets_the_papers_simulation_1():
    violations, type2, error = simulation_1(500, 0.1, "umbrella", 2000)
    assert abs(violations - 0.090) < 3 * math.hypot(0.00905, (0.09 * 0.91 / 2000) ** 0.5)
    assert abs(type2 - 0.249) < 3 * math.hypot(0.00194, error)


@pytest.mark.parametrize(("n", "alpha", "target"), [(200, 0.1, 0.275), (500, 0.05, 0.42)])
@pytest.mark.slow
def test_exact_rule_beats_the_paper_in_simulation_1(n, alpha, target):
    violations, type2, _ = simulation_1(n, alpha, "exact", 3000)
    assert violations <= alpha + sampling_error(alpha, 3000)
    assert type2 <= target
