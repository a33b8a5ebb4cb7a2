"""A table of scores. A test file that imports `_calibration` has it as s.csv, calibrated in c.json."""

import numpy as np
import pandas as pd
import pytest

from tests.commands import TARGET, ok
from tests.draws import draw

RNG = np.random.default_rng(0)
ORDER = RNG.permutation(300)
SCORES, LABELS, _ = (part[ORDER] for part in draw(RNG, 150, 150, 1, 0))
SCORES = (1 / (1 + np.exp(1 - SCORES))).round(4)
FRAME = pd.DataFrame({"score": SCORES, "label": LABELS})
EXACT = (*TARGET, "--rule", "exact", "--protected", "1")


@pytest.fixture(autouse=True)
def _calibration(_own_folder):
    FRAME.to_csv("s.csv", index=False)
    ok("calibrate", "s.csv", *EXACT, "--out", "c.json")
