"""The estimate of precision."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import precision_score

import np_lightning as npl
from tests.expect import CLAIM, NOISE_MODEL, OVERSTATED, PICKED, may_warn
from tests.stats.goals import EXACT, TARGET
from tests.stats.reviews import CALIBRATION, population


def test_precision_on_right_labels_is_scikit_learn_s():
    scores, labels = population(0)
    expected = precision_score(labels, CALIBRATION.predict(scores), pos_label=0)
    assert (
        CALIBRATION.precision
        == npl.evaluate(CALIBRATION, scores, labels).precision
        == pytest.approx(expected)
    )
    assert f"An estimated {expected:.1%} of those decided" in CALIBRATION.details()


def with_levels(scores, true, seed):
    return npl.calibrate(scores, npl.corrupt_labels(true, 0.85, 0.05, seed=seed), **EXACT, m0=0.85, m1=0.05)


def with_our_split(scores, true, seed):
    _, held = split = npl.split_indices(true, held_out=(0.8, 0.3), seed=seed)
    return npl.calibrate(scores[held], true[held], **EXACT, sampling_rates=split.sampling_rates)


def with_an_audit(rule):
    def calibrate(scores, true, seed):
        labels = npl.corrupt_labels(true, 0.85, 0.05, seed=seed)
        if rule == "weighted":
            plan = npl.plan_audit(scores, labels, 600, **TARGET, seed=seed)
            audit = plan.answer(true[plan.positions])
        else:
            audit = {at: true[at] for at in npl.choose_audit(labels, 600, rule, seed)}
        return npl.calibrate(scores, labels, **TARGET, rule=rule, audit=audit, seed=seed)

    return calibrate


@may_warn(OVERSTATED, PICKED, NOISE_MODEL, CLAIM)
@pytest.mark.parametrize(
    "calibrate",
    [with_levels, with_our_split, *map(with_an_audit, ["exact", "audited", "weighted"])],
    ids=["levels", "split", "by label", "uniform", "aimed"],
)
def test_precision_allows_for_noise_and_rates(calibrate):
    found = [calibrate(*population(seed), seed) for seed in range(40)]
    recall, false_alarms = (stats.norm.cdf([own.threshold for own in found], mean) for mean in (0, 2.5))
    errors = [own.precision for own in found] - 0.3 * recall / (0.3 * recall + 0.7 * false_alarms)
    assert abs(errors.mean()) < 3.5 * stats.sem(errors) < 0.025
    assert np.mean([own.prevalence for own in found]) == pytest.approx(0.3, abs=0.007)
