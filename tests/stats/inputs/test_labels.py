"""Labels that are absent, or not spelled as those before them."""

import numpy as np
import pytest

import np_lightning as npl
from tests.expect import warns
from tests.stats.goals import TARGET
from tests.stats.inputs.two_sites import FRAME, LABELS


def test_new_labels_and_subgroups_in_another_spelling():
    names = np.where(LABELS, np.where(np.arange(3000) % 4 == 1, "benign", "normal"), "tumour")
    calibration = npl.calibrate(FRAME["score"], names, **TARGET, protected="tumour", subgroups=FRAME["site"])
    with warns("unseen-labels", labels=["tumor"]):
        npl.evaluate(calibration, FRAME["score"], np.where(LABELS, names, "tumor"), subgroups=FRAME["site"])
    with warns("subgroups-renamed", absent=["n", "s"]):
        npl.evaluate(calibration, FRAME["score"], names, subgroups=np.repeat([0, 1], 1500))
    with warns("unseen-labels", labels=[-1]):
        npl.calibrate(FRAME["score"], LABELS, **TARGET).errors(FRAME["score"], np.append(LABELS[1:], -1))


def test_one_of_many_classes_is_not_new_for_being_unlisted():
    many = np.where(LABELS, 1 + np.arange(3000) // 50, 0)
    assert np.isnan(
        npl.calibrate(FRAME["score"], many, **TARGET).errors(FRAME["score"][1::2], many[1::2])["type1"]
    )


def test_a_number_apart_from_0_and_1_is_named_as_the_cause():
    with pytest.raises(npl.CalibrationError, match=r"The label 9 .* ignore=\[9\]"):
        npl.calibrate(FRAME["score"], np.where(np.arange(3000) < 60, 9, LABELS), **TARGET, protected=1)


def test_protected_items_need_no_labels():
    alone = {**TARGET, "rule": "original"}
    assert npl.calibrate(FRAME["score"], None, **alone) == npl.calibrate(FRAME["score"], 0 * LABELS, **alone)
