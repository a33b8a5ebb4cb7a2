"""Ordinary mistakes with labels, settings, scales and pandas; and that clean data stays quiet."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax

import np_lightning as npl
from tests.draws import draw, example
from tests.expect import may_warn, warns

EXACT = {"alpha": 0.1, "delta": 0.1, "rule": "exact"}
SCORES, LABELS = example(2000, 2000, m0=1, m1=0)


def said(calibration):
    return " ".join(calibration.details().split())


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


def test_the_summary_lists_classes_counts_and_decisions():
    labels = np.where(LABELS == 0, "tumour", np.where(np.arange(4000) % 2, "cyst", "normal"))
    text = said(npl.calibrate(SCORES, labels, protected="tumour", **EXACT))
    assert "cyst (1,000), normal (1,000), tumour (protected; 2,000)" in text
    assert "decision 0 means tumour, and 1 means another class" in text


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


@pytest.mark.parametrize(
    "index",
    [np.random.default_rng(0).permutation(1200), np.arange(1200) + 5000, [f"p{i}" for i in range(1200)]],
)
def test_an_audit_series_is_aligned_on_the_labels_index(index):
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    frame = pd.DataFrame({"score": scores, "label": labels, "true": true}, index=index)
    positions = npl.choose_audit(labels, 400, rule="audited")
    options = {"alpha": 0.1, "delta": 0.1, "rule": "audited"}
    wanted = npl.calibrate(scores, labels, audit={at: true[at] for at in positions}, **options)
    for audit in (frame["true"].iloc[positions], pd.Series(true[positions], index=positions)):
        with npl.accept_warnings("guessed-audit-index"):
            found = npl.calibrate(frame["score"], frame["label"], audit=audit, **options)
        assert (found.threshold, found.audit) == (wanted.threshold, wanted.audit)
        assert len(found.diagnostics) == (set(index) == set(range(1200)))  # only then are there two readings


def test_an_index_that_cannot_be_aligned_is_doubted_or_refused():
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    positions = npl.choose_audit(labels, 400, rule="audited")
    audit = pd.Series(true, index=np.random.default_rng(0).permutation(1200)).iloc[positions]
    with pytest.raises(npl.CalibrationError, match="cannot be told"):
        npl.calibrate(scores, labels, audit=audit, alpha=0.1, delta=0.1, rule="audited")
    with warns("audit-unrelated"), npl.accept_warnings("chance-level", "chance-level-at-threshold"):
        npl.calibrate(scores, labels, audit=dict(audit), alpha=0.1, delta=0.1, rule="audited")
    with pytest.raises(npl.CalibrationError, match="cannot be told"):
        npl.calibrate(
            scores, pd.Series(labels, index=[0] * 1200), audit=audit.set_axis(audit.index + 5000), **EXACT
        )


def test_pandas_missing_values_are_blanks_or_named():
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    audit = pd.Series(true, dtype="Int64").iloc[npl.choose_audit(labels, 400, rule="audited")].copy()
    audit.iloc[0] = pd.NA
    with warns("audit-blanks", blank=1, asked=400):
        npl.calibrate(scores, labels, audit=audit, alpha=0.1, delta=0.1, rule="audited")
    for kind, name in (("Int64", "labels"), ("Float64", "scores")):
        given = {"scores": scores, "labels": labels}
        given[name] = pd.Series(given[name], dtype=kind).mask(np.arange(1200) == 3)
        with pytest.raises(npl.CalibrationError, match=r"missing|NaN"):
            npl.calibrate(**given, **EXACT)


@pytest.mark.parametrize(
    "edit",
    [{"rule": "EXACT"}, {"alpha": "0.1"}, {"alpha": 10}, {"threshold": 0.123}, {"summary": {}}, {"n0": None}],
)
def test_an_edited_record_gets_one_message(edit):
    with pytest.raises(npl.CalibrationError, match="damaged or was edited"):
        npl.Calibration.from_dict(npl.calibrate(SCORES, LABELS, **EXACT).to_dict() | edit)
