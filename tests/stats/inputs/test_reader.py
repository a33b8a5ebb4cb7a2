"""Input at the edges of what the reader takes."""

import math

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests.draws import example
from tests.expect import warns
from tests.stats.goals import TARGET

SCORES, LABELS = example()
CALIBRATION = npl.calibrate(SCORES, LABELS, **TARGET)


def test_a_common_minus_one_may_be_a_class_although_higher_is_given():
    three = np.where(LABELS, 1, np.arange(1100) % 2 - 1)
    with warns("stray-labels"):
        found = npl.calibrate(SCORES, three, **TARGET, protected=1, higher=1)
    assert found.threshold == npl.calibrate(SCORES, LABELS, **TARGET, protected=1).threshold


def test_the_other_class_may_have_another_code_in_new_items():
    with warns("unseen-labels"):
        assert CALIBRATION.errors(SCORES, 255 * LABELS) == CALIBRATION.errors(SCORES, LABELS)


def test_no_items_have_no_errors():
    assert all(map(math.isnan, CALIBRATION.errors([], []).values()))


def test_a_class_that_is_ignored_by_another_spelling_is_named():
    elements = np.where(LABELS, np.array(["Ca", "Mg", "Na"])[np.arange(1100) % 3], "K")
    with warns("guessed-ignored-label", label="Na"):
        npl.calibrate(SCORES, elements, **TARGET, protected="K", ignore="NA")
    assert not npl.calibrate(SCORES, elements, **TARGET, protected="K", ignore="Na").warnings


def test_a_misspelt_protected_class_is_noticed_among_more_classes_than_are_stored():
    names = np.where(LABELS, np.char.add("kind ", (np.arange(1100) % 40).astype(str)), "tumour")
    calibration = npl.calibrate(SCORES, names, **TARGET, protected="tumour")
    assert not npl.evaluate(calibration, SCORES, names).warnings
    with warns("unseen-labels", labels=["tumor"]):
        npl.evaluate(calibration, SCORES, np.where(np.arange(1100) < 300, "tumor", names))


def test_an_audit_s_answers_may_be_lists_of_one():
    audit = {at: LABELS[at] for at in npl.choose_audit(LABELS, 300)}
    listed = {at: [answer] for at, answer in audit.items()}
    first, second = (
        npl.calibrate(SCORES, LABELS, **TARGET, rule="audited", audit=own) for own in (audit, listed)
    )
    assert first == second


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: npl.evaluate(CALIBRATION, SCORES, LABELS, ignore="0"), "protected label cannot be ignored"),
        (lambda: npl.evaluate(CALIBRATION, SCORES, LABELS, audit=[0, 3]), "audit"),
        (lambda: npl.choose_audit(iter(LABELS), 50), "an entry per item"),
        (
            lambda: npl.NoisyNPClassifier(LogisticRegression(), **TARGET).fit(
                SCORES[:, None], LABELS, audit={5000: 1}
            ),
            "must be rows of X",
        ),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(npl.CalibrationError, match=cause):
        call()
