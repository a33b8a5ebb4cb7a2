"""New scores on another scale are noticed, and those on the same scale raise no alarm."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax

import np_lightning as npl
from tests.draws import draw
from tests.expect import may_warn, warns
from tests.stats.clean_labels import LABELS, SCORES
from tests.stats.goals import EXACT

LOGITS = np.column_stack([3 - SCORES / 2 + 0.5, 3 + SCORES / 2 - 0.5])
PROBABILITIES = expit(SCORES - 1)


@pytest.mark.parametrize(
    ("calibrated", "served"),
    [
        (LOGITS, PROBABILITIES),
        (LOGITS, LOGITS[:, 1]),
        (SCORES, PROBABILITIES),
        (PROBABILITIES, SCORES),
        (PROBABILITIES, 100 * PROBABILITIES),
        (100 * PROBABILITIES, PROBABILITIES),
    ],
)
def test_another_scale_is_noticed(calibrated, served):
    calibration = npl.calibrate(calibrated, LABELS, **EXACT)
    calibration.predict(calibrated)
    with warns("other-scale"):
        calibration.predict(served)
    with warns("other-scale"):
        npl.TypeIError(calibration)(torch.tensor(served), torch.tensor(LABELS))


def test_columns_of_probabilities_are_no_logits():
    with pytest.raises(npl.CalibrationError, match="probabilities"):
        npl.calibrate(LOGITS, LABELS, **EXACT).predict(softmax(LOGITS, 1))


@may_warn("ties")
@pytest.mark.parametrize("shape", [lambda s: s, expit, np.exp, np.sinh, lambda s: s / 10 + 0.4])
def test_new_scores_on_the_same_scale_raise_no_alarm(shape):
    rng = np.random.default_rng(0)
    for n in [60, 300, 3000] * 10:
        scores, labels, _ = draw(rng, n, n, 1, 0)
        calibration = npl.calibrate(shape(scores), labels, **EXACT)
        for n0, n1 in [(1, 0), (0, 5), (50, 0), (0, 500), (5000, 5000)]:  # a warning would be an error
            assert len(calibration.predict(shape(draw(rng, n0, n1, 1, 0)[0]))) == n0 + n1
