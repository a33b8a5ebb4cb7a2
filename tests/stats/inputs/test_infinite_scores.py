"""Infinite scores, as for objects that a detector never finds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import np_lightning as npl
from tests import commands
from tests.draws import sampling_error
from tests.expect import warns
from tests.stats.goals import TARGET
from tests.stats.reviews import population


def detections(seed, unseen):
    """High for objects, which are protected. Some get no box."""
    scores, labels = population(seed)
    return np.where(np.random.default_rng([seed, 1]).random(4000) < unseen, -np.inf, -scores), 1 - labels


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact", "weighted"])
def test_items_that_are_never_flagged_count_as_misses(rule):
    found = [npl.calibrate(*detections(seed, 0.04), **TARGET, protected=1, rule=rule) for seed in range(60)]
    missed = 0.04 + 0.96 * stats.norm.cdf([own.threshold for own in found])
    assert np.mean(missed > 0.1) <= 0.1 + sampling_error(0.1, 60)
    stored = npl.Calibration.from_dict(json.loads(json.dumps(found[0].to_dict(), allow_nan=False)))
    assert stored.predict([-np.inf, np.inf]).tolist() == [0, 1]
    new = npl.evaluate(stored, *detections(99, 0.04))
    assert (new.broken, new.moved) == (False, False)
    assert npl.evaluate(stored, *detections(99, 0.2)).broken
    with pytest.raises(npl.CalibrationError, match="is out of reach"):
        npl.calibrate(*detections(0, 0.15), **TARGET, protected=1, rule=rule)


def test_a_table_may_have_infinite_scores():
    scores, labels = detections(0, 0.04)
    pd.DataFrame({"score": scores, "label": labels}).to_csv("boxes.csv", index=False)
    made = commands.result("calibrate", "boxes.csv", *commands.TARGET, "--protected", 1, "--out", "c.json")
    assert made["threshold"] == npl.calibrate(scores, labels, **TARGET, protected=1).threshold
    Path("spaced.csv").write_text(Path("boxes.csv").read_text().replace("-inf", " -Inf"))
    again = commands.result("calibrate", "spaced.csv", *commands.TARGET, "--protected", 1)
    assert again["threshold"] == made["threshold"]
    commands.ok("predict", "c.json", "boxes.csv", "--out", "decided.csv")
    assert pd.read_csv("decided.csv")["decision"].tolist() == (scores >= made["threshold"]).tolist()


def test_a_plan_says_beforehand_that_the_target_is_out_of_reach():
    with warns("plan-out-of-reach"):
        npl.plan_audit(*detections(0, 0.2), 800, **TARGET, protected=1)
    assert npl.plan_audit(*detections(0, 0.01), 800, **TARGET, protected=1).positions
