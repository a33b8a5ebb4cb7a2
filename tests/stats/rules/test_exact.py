import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import np_lightning as npl
from np_lightning.stats.rules.exact import exact_threshold
from np_lightning.stats.rules.exact_boundary import find_boundary
from tests.draws import draw, sampling_error
from tests.expect import CHANCE, MAJORITY, OVERSTATED, TIES, may_warn


@pytest.mark.parametrize(("m0", "m1"), [(0.95, 0.05), (0.8, 0.2), (0.6, 0.4)])
def test_size_by_enumerating_every_ordering(m0, m1):
    """With x0 and x1 items above the critical score, the worst of all orderings decides."""
    n0, n1, alpha, delta = 8, 4, 0.3, 0.2
    can_violate = np.zeros((n0 + 1, n1 + 1), dtype=bool)
    for others in combinations(range(n0 + n1), n1):
        protected = np.setdiff1d(np.arange(n0 + n1), others)
        threshold = exact_threshold(
            protected * 1.0, np.array(others) * 1.0, alpha, delta, (1 - m0) / (m0 - m1)
        )
        for critical in np.arange(threshold + 0.5, n0 + n1):
            can_violate[np.sum(protected > critical), np.sum(np.array(others) > critical)] = True
    sizes = [
        stats.binom.pmf(range(n0 + 1), n0, m0 * alpha + (1 - m0) * power)
        @ can_violate
        @ stats.binom.pmf(range(n1 + 1), n1, m1 * alpha + (1 - m1) * power)
        for power in np.linspace(alpha, 1, 301)
    ]
    assert delta / 4 < max(sizes) <= delta


@pytest.mark.parametrize(
    ("n0", "n1", "alpha", "delta", "weight"),
    [
        (22, 1, 0.1, 0.1, 2),
        (133, 100, 0.1, 0.1, 0.055),
        (400, 300, 0.05, 0.01, 2),
        (5000, 20, 0.1, 0.1, 0.33),
        (40, 6000, 0.1, 0.1, 0.33),
        (30_000, 9000, 0.001, 1e-4, 0.125),
        (100, 100, 0.6, 0.7, 0.5),
    ],
)
def test_exact_size_between_the_cut_points(n0, n1, alpha, delta, weight):
    boundary = find_boundary(n0, n1, alpha, delta, weight)
    allowed = np.array([boundary(x1) for x1 in range(n1 + 1)])
    assert np.all(np.diff(allowed) >= 0)
    sizes = [
        stats.binom.pmf(range(n1 + 1), n1, p1)
        @ stats.binom.cdf(allowed, n0, (alpha + weight * p1) / (1 + weight))
        for p1 in [alpha, 1, *np.random.default_rng(0).uniform(alpha, 1, 100)]
    ]
    assert 0.8 * delta < max(sizes) <= delta * (1 + 1e-9)


@given(
    st.lists(st.integers(0, 9), min_size=8, max_size=40),
    st.lists(st.integers(2, 12), min_size=1, max_size=25),
)
def test_equals_a_literal_walk_and_never_loses_to_the_original(protected, other):
    boundary = find_boundary(len(protected), len(other), 0.3, 0.1, 0.25)
    expected = next(
        u for u in sorted(protected, reverse=True)
        if sum(s >= u for s in protected) > boundary(sum(s >= u for s in other))
    )  # fmt: skip
    sorted_scores = np.sort(protected) * 1.0, np.sort(other) * 1.0
    assert (
        exact_threshold(*sorted_scores, 0.3, 0.1, 0.25)
        == expected
        <= exact_threshold(*sorted_scores, 0.3, 0.1, 0)
    )


@pytest.mark.parametrize("n0", [22, 57, 1000])
@pytest.mark.parametrize("digits", [0, 9])
@may_warn(TIES)
@may_warn(MAJORITY)
def test_equals_the_original_rule_on_clean_labels(n0, digits):
    scores, labels, _ = draw(np.random.default_rng(n0), n0, 80, 1, 0)
    exact, original = (
        npl.calibrate(scores.round(digits), labels, alpha=0.1, delta=0.1, rule=r)
        for r in ("exact", "original")
    )
    assert exact.threshold == original.threshold


@pytest.mark.parametrize(
    ("n0", "n1", "noise", "claim", "shift", "step", "repeats"),
    [
        (22, 5, (0.8, 0.2), None, 2, 0, 1000),
        (666, 500, (0.95, 0.05), None, 2, 0, 1000),
        (666, 500, (0.7, 0.3), None, 2, 0, 1000),
        (666, 500, (0.6, 0.4), None, 2, 0, 1000),
        (666, 500, (0.6, 0.4), None, 0.2, 0, 1000),
        (666, 500, (0.6, 0.4), None, 6, 0, 1000),
        (666, 500, (0.7, 0.3), None, 0, 0, 1000),
        (4000, 100, (0.8, 0.2), None, 2, 0, 1000),
        (60, 4000, (0.8, 0.02), None, 2, 0, 1000),
        (666, 500, (0.7, 0.3), None, 2, 0.25, 1000),
        (666, 500, (0.7, 0.3), None, 2, 1.25, 1000),
        (666, 500, (0.6, 0.4), (0.7, 0.3), 2, 0, 1000),
        (50_000, 50_000, (0.6, 0.4), None, 2, 0, 300),
        (50_000, 50_000, (0.95, 0.05), None, 1, 0, 300),
    ],
)
@may_warn(*CHANCE, OVERSTATED, TIES)
@may_warn(MAJORITY)
@pytest.mark.slow_but("noise0", "noise1-", "noise9")
def test_violation_rate(n0, n1, noise, claim, shift, step, repeats):
    rng, (m0, m1), violations = np.random.default_rng(3), claim or noise, 0
    for _ in range(repeats):
        scores, labels, _ = draw(rng, n0, n1, *noise, shift)
        if step:  # rounding up keeps P(score > threshold) the normal tail
            scores = step * np.ceil(scores / step)
        threshold = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, m0=m0, m1=m1, rule="exact").threshold
        violations += math.erfc(threshold / 2**0.5) / 2 > 0.1
    assert violations / repeats <= 0.1 + sampling_error(0.1, repeats)


def test_says_what_would_help_when_nothing_can_be_certified():
    with pytest.raises(ValueError, match=r"there are 21 .* at least 22\. Add items, or raise alpha"):
        npl.calibrate(range(100), [0] * 21 + [1] * 79, alpha=0.1, delta=0.1, m0=0.9, m1=0.1, rule="exact")
