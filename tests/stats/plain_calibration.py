"""One sample with known noise, and its calibration."""

import np_lightning as npl
from tests.draws import example

SETTINGS = {"alpha": 0.1, "delta": 0.1, "m0": 0.95, "m1": 0.05}
SCORES, LABELS = example()
BASE = npl.calibrate(SCORES, LABELS, **SETTINGS)
