"""`evaluate` on new items that were sampled unevenly, or that come from a new subgroup."""

import numpy as np
import pytest
from scipy import stats

import np_lightning as npl
from tests.expect import warns
from tests.stats.goals import EXACT, WEIGHTED
from tests.stats.reviews import CALIBRATION, by_side, population, reviewed, smooth


def evaluated(seed, shift):
    scores, labels, rates = reviewed(seed, by_side(CALIBRATION.threshold), shift=shift)
    return npl.evaluate(CALIBRATION, scores, labels, sampling_rates=rates)


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_evaluate_undoes_a_review_of_all_flagged_items_and_few_others(shift):
    found = [evaluated(seed, shift) for seed in range(30)]
    recall, false_alarms = stats.norm.cdf(CALIBRATION.threshold - np.array([shift, 2.5]))
    flagged = 0.3 * recall + 0.7 * false_alarms
    for name, truth in (("type1", 1 - recall), ("flagged", flagged), ("precision", 0.3 * recall / flagged)):
        values = [getattr(own, name) for own in found]
        assert np.mean(values) == pytest.approx(truth, abs=3.5 * stats.sem(values))
    assert {own.broken for own in found} == {shift > 0}
    assert shift or not any(own.moved for own in found)


def test_such_a_review_is_noticed_without_its_rates():
    with warns("thinned-at-threshold"):
        npl.evaluate(CALIBRATION, *reviewed(0, by_side(CALIBRATION.threshold), shift=1.0)[:2])


def test_a_calibration_with_rates_per_item_is_a_fair_reference():
    scores, labels, rates = reviewed(0, smooth)
    made = npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates)
    stored, (new, truth) = npl.Calibration.from_dict(made.to_dict()), population(1, 20_000)
    with warns("rates-missing"):
        npl.evaluate(stored, new, truth)
    found = npl.evaluate(stored, new, truth, sampling_rates=np.ones(len(new)))
    assert not found.moved
    assert found.flagged_before == pytest.approx(found.flagged, abs=0.03)


def test_a_new_subgroup_gets_estimates_and_no_part_in_the_verdict():
    (scores, labels), site = population(0, 6000), np.array(["north", "south", "new"] * 2000)
    made = npl.calibrate(scores, labels, **EXACT, subgroups=np.where(np.arange(6000) % 2, "north", "south"))
    scores, labels = population(1, 6000)
    found = npl.evaluate(made, scores + (site == "new"), labels, subgroups=site)
    assert not found.broken
    assert found.parts["new"].type1 > 0.25
    assert found.parts["new"].p_value is None
    assert npl.evaluate(made, scores + (site == "south"), labels, subgroups=site).broken
    with warns("subgroups-renamed"):
        unknown = npl.evaluate(made, scores + 1, labels, subgroups=["new"] * 6000)
    assert unknown.p_value is None
    assert "no item is of a subgroup that was promised" in str(unknown)
