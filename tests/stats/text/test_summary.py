"""What a calibration's full summary says."""

import numpy as np

import np_lightning as npl
from tests.stats.clean_labels import LABELS, SCORES, said
from tests.stats.goals import EXACT


def test_the_summary_lists_classes_counts_and_decisions():
    labels = np.where(LABELS == 0, "tumour", np.where(np.arange(4000) % 2, "cyst", "normal"))
    text = said(npl.calibrate(SCORES, labels, protected="tumour", **EXACT))
    assert "cyst (1,000), normal (1,000), tumour (protected; 2,000)" in text
    assert "decision 0 means tumour, and 1 means another class" in text
