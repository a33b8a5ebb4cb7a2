"""Labels and settings that are likely mistakes get a warning, and ordinary ones get none."""

import numpy as np
import pytest

import np_lightning as npl
from tests.draws import example
from tests.expect import warns
from tests.stats.clean_labels import LABELS, SCORES, said
from tests.stats.goals import EXACT


@pytest.mark.parametrize("code", [-1, -100, -99, 255, 7])
def test_a_stray_label_is_named_and_can_be_ignored(code):
    labels = np.where(np.arange(4000) == 5, code, LABELS)
    with pytest.raises(npl.CalibrationError, match=rf"label {code} .*position 5.*ignore=") as refused:
        npl.calibrate(SCORES, labels, protected=1, **EXACT)
    assert "wrong way" not in str(refused.value)
    with warns("stray-labels"):
        npl.calibrate(SCORES, labels, protected=0, **EXACT)
    found = npl.calibrate(SCORES, labels, protected=1, ignore=code, **EXACT)
    without = npl.calibrate(np.delete(SCORES, 5), np.delete(LABELS, 5), protected=1, **EXACT)
    assert (found.threshold, found.n_ignored) == (without.threshold, 1)
    assert found.predict(SCORES[LABELS == 1]).mean() > 0.9
    assert "have a known label" in said(found)
    assert found.errors(SCORES, labels) == without.errors(np.delete(SCORES, 5), np.delete(LABELS, 5))


@pytest.mark.parametrize("other", ["tumor", "Tumour", "tumour ", "tumuor"])
def test_near_spellings_are_queried(other):
    labels = np.where(LABELS == 1, "normal", np.where(np.arange(4000) % 10, "tumour", other))
    with warns("near-spellings"):
        npl.calibrate(SCORES, labels, protected="tumour", **EXACT)


@pytest.mark.parametrize(
    "names",
    [
        ["grade I", "grade II", "grade III"],
        ["typical", "atypical", "normal"],
        ["cat", "car", "cow", "deer", "dear old"],
        ["class 1", "class 10", "class 11"],
        ["A+", "A-", "B+"],
        list(range(100)),
        [-2, -1, 0, 1, 2],
    ],
)
def test_ordinary_classes_are_not_queried(names):
    labels = np.array(names)[np.where(LABELS == 0, 0, 1 + np.arange(4000) % (len(names) - 1))]
    assert npl.calibrate(SCORES, labels, protected=names[0], **EXACT).warnings == ()


def test_a_default_that_protects_the_large_majority_is_queried_until_confirmed():
    scores, labels = example(1900, 100, m0=1, m1=0)
    with warns("default-protected", label=0, share=0.95):
        by_default = npl.calibrate(scores, labels, **EXACT)
    assert npl.calibrate(scores, labels, protected=0, **EXACT).threshold == by_default.threshold


@pytest.mark.parametrize(("name", "meaning"), [("alpha", "recall"), ("delta", "confidence")])
def test_a_target_that_looks_like_its_complement_is_queried(name, meaning):
    with warns(f"{name}-like-{meaning}", complement=pytest.approx(0.05)):
        npl.calibrate(SCORES, LABELS, **EXACT | {name: 0.95})
