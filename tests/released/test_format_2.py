"""Files of format version 2 still open, whole, and decide as they did."""

import json
import pickle
from pathlib import Path

import pytest

import np_lightning as npl
from tests.commands import TARGET, ok, result
from tests.released.format_2 import LEVELS, digits
from tests.released.results import LABELS, SCORES, TRUE, write_scores
from tests.training import toys

STORED = Path(__file__).parents[1] / "fixtures" / "format-2"
OUTCOMES = json.loads((STORED / "outcomes.json").read_text())


@pytest.mark.parametrize("name", ["subgroups", "groups", "alone"])
def test_calibration_files_and_pickles(name):
    file = STORED / f"{name}.json"
    calibration = npl.load_calibration(file)
    assert calibration.to_dict() == json.loads(file.read_text())
    assert calibration == pickle.loads((STORED / "calibrations.pickle").read_bytes())[name]
    assert digits(calibration.predict(SCORES)) == OUTCOMES[name]
    assert "Promise" in ok("inspect", file)


@pytest.mark.filterwarnings("ignore:The loaded checkpoint was produced with Lightning")
@pytest.mark.parametrize("name", ["heads", "dicts"])
def test_checkpoints(name):
    assert toys.read(STORED / f"{name}.ckpt")["np_calibration"]["format_version"] == 2
    classifier = npl.NPClassifier.from_checkpoint(STORED / f"{name}.ckpt", toys.Net)
    assert digits(classifier(toys.X + 0.01)) == OUTCOMES[name]


def test_a_plan_and_its_sheet():
    stored, plan = npl.load_calibration(STORED / "weighted.json"), npl.AuditPlan.load(STORED / "plan.json")
    write_scores("scores.csv")
    sheet = result("calibrate", "scores.csv", *TARGET, "--rule", "weighted", "--audit", STORED / "audit.csv")
    again = npl.calibrate(SCORES, LABELS, **LEVELS, rule="weighted", audit=plan.answer(TRUE[plan.positions]))
    assert sheet["threshold"] == again.threshold == stored.threshold
    assert stored.to_dict()["weighting"] == json.loads((STORED / "weighted.json").read_text())["weighting"]
