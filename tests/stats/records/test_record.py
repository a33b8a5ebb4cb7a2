"""A calibration's record is frozen, small, and sound when it is read back."""

import dataclasses
import json

import pytest

import np_lightning as npl
from tests.draws import example
from tests.stats.plain_calibration import BASE, SETTINGS


def test_record_is_frozen_bounded_and_round_trips():
    with pytest.raises(dataclasses.FrozenInstanceError):
        BASE.threshold = 0
    large = npl.calibrate(*example(100_000, 100_000), **SETTINGS)
    text = json.dumps(large.to_dict(), allow_nan=False)
    assert len(text) < 15_000
    assert npl.Calibration.from_dict(json.loads(text)) == large
    assert "at most 10% of the items" in str(large)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"format_version": None}, "not a stored"),
        ({"threshold": 0.123}, "edited"),
        ({"coding": 1}, "damaged"),
    ],
)
def test_refuses_unsound_records(change, message):
    with pytest.raises(ValueError, match=message):
        npl.Calibration.from_dict({**BASE.to_dict(), **change})
