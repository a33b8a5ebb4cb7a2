"""What a calibration's guarantee says, for each rule and design."""

import numpy as np
import pytest

import np_lightning as npl
from np_lightning.stats.promise.guarantee import Assumption
from tests.stats.goals import TARGET
from tests.stats.rechecking import LABELS, PLAN, RIGHT, SCORES, TRUE

BY_LABEL = {at: TRUE[at] for at in npl.choose_audit(LABELS, 400, "exact")}
UNIFORM = {at: TRUE[at] for at in npl.choose_audit(LABELS, 600)}
GROUPS = np.arange(len(SCORES)) // 2
NOISE = {"m0": 0.9, "m1": 0.01}


@pytest.mark.parametrize(
    ("settings", "assumption", "is_proved"),
    [
        ({"rule": "umbrella"}, Assumption.NOISE_BY_CLASS, True),
        ({"rule": "umbrella", **NOISE}, Assumption.CLAIMED_NOISE, False),
        ({"rule": "exact", **NOISE}, Assumption.CLAIMED_NOISE, True),
        ({"rule": "original", **NOISE}, Assumption.NOISE_BY_CLASS, True),
        ({"rule": "exact", "audit": BY_LABEL}, Assumption.BOUNDED_NOISE, True),
        ({"rule": "audited", "audit": UNIFORM}, Assumption.RIGHT_ANSWERS, True),
        ({"rule": "weighted", "audit": PLAN.answer(RIGHT)}, Assumption.RIGHT_ANSWERS, True),
        ({"rule": "weighted", "groups": GROUPS}, Assumption.RIGHT_LABELS, True),
        ({"rule": "weighted", "groups": GROUPS, "audit": UNIFORM}, Assumption.RIGHT_ANSWERS, False),
    ],
)
def test_it_names_its_assumption_and_survives_storing(settings, assumption, is_proved):
    with npl.accept_warnings("audit-without-groups"):
        calibration = npl.calibrate(SCORES, LABELS, **TARGET, **settings)
    guarantee = calibration.guarantee
    assert (guarantee.assumption, guarantee.is_proved) == (assumption, is_proved)
    assert (guarantee.goal.risk.name, guarantee.goal.level, guarantee.goal.delta) == (
        "type I error",
        0.1,
        0.1,
    )
    assert ("at least 90%" in " ".join(str(calibration).split())) == is_proved
    assert npl.Calibration.from_dict(calibration.to_dict()).guarantee == guarantee


def test_a_record_without_a_sample_design_is_upgraded_and_written_back_as_it_was():
    with npl.accept_warnings("audit-without-groups"):
        today = npl.calibrate(SCORES, LABELS, **TARGET, rule="weighted", groups=GROUPS, audit=UNIFORM)
    stored = today.to_dict()
    del stored["sample_design"]
    older = npl.Calibration.from_dict(stored)
    assert older.guarantee == today.guarantee
    assert older.to_dict() == stored
