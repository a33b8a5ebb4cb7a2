import numpy as np
import pytest
import torch
from sklearn.metrics import confusion_matrix

import np_lightning as npl
from tests.draws import draw


@pytest.mark.parametrize("protected", [0, 1])
def test_clean_labels_match_a_confusion_matrix_over_batches(protected):
    scores, labels, _ = draw(np.random.default_rng(0), 300, 200, 1, 0)
    calibration = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, protected=protected)
    rates = confusion_matrix(labels, calibration.predict(scores), normalize="true")
    for metric, true in ((npl.TypeIError, protected), (npl.TypeIIError, 1 - protected)):
        for instance in (metric(calibration), metric(calibration.threshold, protected=protected)):
            for batch in zip(torch.tensor(scores).split(64), torch.tensor(labels).split(64), strict=True):
                instance.update(*batch)
            assert instance.compute().item() == pytest.approx(rates[true, 1 - true])


def test_noise_correction_recovers_the_true_errors():
    scores, labels, _ = map(torch.tensor, draw(np.random.default_rng(0), 100_000, 100_000, 0.8, 0.1))
    for metric in (npl.TypeIError, npl.TypeIIError):
        assert metric(1.0, m0=0.8, m1=0.1)(scores, labels).item() == pytest.approx(0.1587, abs=3.5 * 0.002)


def test_refuses_nan_and_is_nan_without_the_class():
    with pytest.raises(ValueError, match="NaN"):
        npl.TypeIError().update(torch.tensor([torch.nan]), torch.tensor([0]))
    assert npl.TypeIError()(torch.tensor([1.0]), torch.tensor([1])).isnan()
