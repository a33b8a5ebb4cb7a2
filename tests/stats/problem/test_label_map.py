"""The one way to compare two labels, and what becomes of labels that a calibration never saw."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import np_lightning as npl
from tests.commands import TARGET, ok, result, run
from tests.draws import example
from tests.expect import warns
from tests.stats.goals import EXACT

SCORES, LABELS = example(1000, 1000, m0=1, m1=0)
NAMES = np.array(["Tumour", "Well"])[LABELS]
STORED = npl.calibrate(SCORES, NAMES, protected="Tumour", **EXACT)


def read_alike(calibration, labels, **options):
    found = npl.evaluate(calibration, SCORES, labels, **options)
    errors = calibration.errors(SCORES, labels, **options)
    assert errors == pytest.approx({"type1": found.type1, "type2": found.type2})
    return errors


def test_a_label_is_matched_in_any_case_and_is_answered_as_the_data_spell_it():
    assert npl.calibrate(SCORES, NAMES, protected=" tumour", higher="WELL", **EXACT) == STORED
    assert STORED.predict([SCORES.min()]).tolist() == ["Tumour"]
    assert read_alike(STORED, np.char.upper(NAMES)) == read_alike(STORED, NAMES)
    numbered = npl.calibrate(SCORES, LABELS, **EXACT)
    assert read_alike(numbered, LABELS.astype(str)) == read_alike(STORED, NAMES)


def test_classes_that_differ_in_case_alone_stay_apart():
    letters = np.array(["A", "a"])[LABELS]
    calibration = npl.calibrate(SCORES, letters, protected="A", **EXACT)
    assert (calibration.threshold, calibration.n0) == (STORED.threshold, 1000)
    assert read_alike(calibration, letters) == read_alike(STORED, NAMES)
    with open("c.json", "w") as file:
        json.dump(calibration.to_dict(), file)
    pd.DataFrame({"score": SCORES, "label": letters}).to_csv("s.csv")
    assert result("evaluate", "c.json", "s.csv")["type1"] == read_alike(STORED, NAMES)["type1"]


def test_a_table_says_which_spellings_it_merged():
    typed = np.where(np.arange(2000) % 10, NAMES, np.char.lower(NAMES))
    pd.DataFrame({"score": SCORES, "label": typed}).to_csv("s.csv")
    status, _, err = run(
        "calibrate", "s.csv", *TARGET, "--rule", "exact", "--protected", "tumour", "--out", "c.json"
    )
    assert (status, "'tumour' is read as 'Tumour'" in err) == (0, True)
    assert npl.load_calibration("c.json").coding == STORED.coding


@pytest.mark.parametrize("names", [["Tumour", "healthy"], ["healthy", "Tumour"]])
def test_names_with_two_alphabetical_orders_get_one_threshold_from_few_items(names):
    few = np.r_[:30, 1970:2000]
    scores, labels = np.sort(SCORES)[::33][:60], np.array(names)[np.sort(LABELS)[few]]
    pd.DataFrame({"score": scores, "label": labels}).to_csv("s.csv")
    wanted = npl.calibrate(scores, labels, protected=names[0], higher=names[1], **EXACT)
    with npl.accept_warnings("guessed-direction"):
        assert npl.calibrate(scores, labels, protected=names[0], **EXACT).threshold == wanted.threshold
        ok("calibrate", "s.csv", *TARGET, "--rule", "exact", "--protected", names[0], "--out", "c.json")
    assert npl.load_calibration("c.json").coding == wanted.coding


def test_an_unseen_label_beside_the_known_ones_counts_as_not_protected_everywhere():
    calibration, labels = npl.calibrate(SCORES, LABELS, **EXACT), np.where(np.arange(2000) % 10, LABELS, 2)
    with warns("unseen-labels", labels=[2]):
        found = read_alike(calibration, labels)
    assert found == calibration.errors(SCORES, np.minimum(labels, 1))
    with warns("unseen-labels", labels=[2]):
        metric = npl.TypeIIError(calibration)(torch.tensor(SCORES), torch.tensor(labels))
    assert float(metric) == pytest.approx(found["type2"])
    assert read_alike(calibration, labels, ignore=2) == calibration.errors(
        SCORES[labels < 2], labels[labels < 2]
    )


@pytest.mark.parametrize(
    "labels",
    [LABELS, np.where(LABELS, "Well", "Ill"), np.where(np.arange(2000) % 10, NAMES, "Tumor")],
    ids=["numbers", "in the place of a class", "a misspelt protected class"],
)
def test_labels_that_are_coded_otherwise_are_refused_everywhere(labels):
    for call in (STORED.errors, lambda *given: npl.evaluate(STORED, *given)):
        with pytest.raises(npl.CalibrationError, match="not among the calibration's"):
            call(SCORES, labels)


def test_an_audit_is_drawn_among_the_items_that_count():
    labels = np.where(np.arange(2000) % 3, LABELS, -1)
    known = np.flatnonzero(labels >= 0)
    assert npl.choose_audit(labels, 300, ignore=-1) == known[npl.choose_audit(labels[known], 300)].tolist()


def test_a_heads_name_is_one_name():
    heads = npl.calibrate_multilabel(SCORES[:, None], LABELS[:, None], head_names=["mass or nodule"], **EXACT)
    assert "pooled" not in str(heads[0])
