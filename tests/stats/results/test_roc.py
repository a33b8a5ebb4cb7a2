import numpy as np
import pytest
from scipy import stats

import np_lightning as npl
from np_lightning.stats.results.roc import milder_noise
from tests.draws import draw, example, sampling_error
from tests.expect import NOISE_MODEL, OVERSTATED, PICKED, UNRELIABLE, may_warn

ALPHAS = np.array([0.02, 0.1, 0.3])


@pytest.mark.parametrize(
    ("n0", "n1", "noise", "rule", "budget"),
    [
        (133, 100, (0.95, 0.05), "umbrella", 0),
        (2000, 2000, (0.9, 0.1), "exact", 0),
        (1000, 300, (0.7, 0.3), "umbrella", 0),
        (1000, 2000, (0.85, 0.1), "umbrella", 300),
        (1000, 2000, (0.85, 0.1), "audited", 400),
    ],
)
@may_warn(UNRELIABLE, OVERSTATED, NOISE_MODEL, PICKED)
@pytest.mark.slow_but("noise0")
def test_coverage_of_the_interval_and_the_band(n0, n1, noise, rule, budget):
    rng, repeats, covered, errors, widths = np.random.default_rng(0), 400, [], [], []
    curve = stats.norm.cdf(stats.norm.isf(ALPHAS) - 2)
    for seed in range(repeats):
        scores, labels, true = draw(rng, n0, n1, *noise)
        known = {"m0": noise[0], "m1": noise[1]}
        if budget:
            known = {"audit": {p: true[p] for p in npl.choose_audit(labels, budget, rule, seed)}}
        c = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, rule=rule, **known)
        truth, (low, high), band = stats.norm.cdf(c.threshold - 2), c.type2_interval, npl.np_roc(c, ALPHAS)
        covered.append([low <= truth <= high, *((band.low <= curve) & (curve <= band.high))])
        errors.append(c.type2 - truth)
        widths.append(high - low)
    assert np.mean(covered, axis=0).min() >= 0.95 - sampling_error(0.95, repeats)
    assert abs(np.mean(errors)) < np.std(errors) / 2
    assert np.mean(widths) < 8 * np.std(errors)


def test_band_narrows_onto_the_true_curve_mirrored_too():
    scores, labels = example(200_000, 200_000, m0=0.8, m1=0.2)
    band = npl.np_roc(
        npl.calibrate(-scores, 1 - labels, alpha=0.1, delta=0.1, m0=0.8, m1=0.2, protected=1), ALPHAS
    )
    assert band.type2 == pytest.approx(stats.norm.cdf(stats.norm.isf(ALPHAS) - 2), abs=0.025)
    assert np.all(band.high - band.low < 0.1)


def test_milder_noise_runs_from_the_stored_threshold_to_the_original_one():
    scores, labels = example(5000, 5000)
    exact, original = (
        npl.calibrate(scores, labels, alpha=0.1, delta=0.1, m0=0.95, m1=0.05, rule=r)
        for r in ("exact", "original")
    )
    milder = milder_noise(exact)
    assert milder.threshold[[0, -1]] == pytest.approx([exact.threshold, original.threshold], abs=0.04)
    assert milder.type1[-1] == np.mean(scores[:5000] > exact.threshold)
