"""A plan lends its settings to the calibration that uses its answers."""

import pickle

import numpy as np
import pytest

import np_lightning as npl
from tests.draws import example
from tests.stats.goals import TARGET, WEIGHTED
from tests.stats.hard_items import sites


def test_a_plan_knows_its_settings_and_its_data():
    scores, labels, true, site = sites(np.random.default_rng(9))
    scores, labels, true = -scores, np.append(9, 1 - labels[1:]), 1 - true
    settings = {"alpha": 0.15, "delta": 0.2, "protected": 1, "ignore": 9, "epsilon": 0.01, "subgroups": site}
    npl.plan_audit(scores, labels, 700, **settings).save("plan.json")
    plan = npl.AuditPlan.load("plan.json")
    audit = pickle.loads(pickle.dumps(plan.answer(true[plan.positions])))
    wanted = npl.calibrate(scores, labels, **settings, rule="weighted", audit=audit)
    assert npl.calibrate(scores, labels, audit=audit, subgroups=site) == wanted
    assert npl.calibrate(scores, labels, audit=audit, subgroups=site, delta=0.1).delta == 0.1
    for other in ({}, {"subgroups": site[::-1]}, {"subgroups": site, "protected": 0}):
        with pytest.raises(npl.CalibrationError, match="planned for other data"):
            npl.calibrate(scores, labels, audit=audit, **other)
    with pytest.raises(npl.CalibrationError, match="edited"):
        npl.AuditPlan.from_dict(plan.to_dict() | {"inclusion": [1.0] * len(plan.positions)})
    with pytest.raises(TypeError, match="Give alpha and delta"):
        npl.calibrate(scores, labels)


def test_a_plan_knows_which_items_were_ignored():
    scores, labels = example(3000, 3000)
    plan = npl.plan_audit(scores[2:], labels[2:], 600, **TARGET)
    audit = plan.answer(labels[2:][plan.positions])
    with pytest.raises(npl.CalibrationError, match="Other items are ignored"):
        npl.calibrate(scores, [-1, -1, *labels[2:]], audit=audit, ignore=-1, **WEIGHTED)
