"""A stored record that was edited is refused."""

import pytest

import np_lightning as npl
from tests.stats.clean_labels import LABELS, SCORES
from tests.stats.goals import EXACT


@pytest.mark.parametrize(
    "edit",
    [{"rule": "EXACT"}, {"alpha": "0.1"}, {"alpha": 10}, {"threshold": 0.123}, {"summary": {}}, {"n0": None}],
)
def test_an_edited_record_gets_one_message(edit):
    with pytest.raises(npl.CalibrationError, match="damaged or was edited"):
        npl.Calibration.from_dict(npl.calibrate(SCORES, LABELS, **EXACT).to_dict() | edit)
