"""Keys, labels and columns that are not in the order or the spelling of those before them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.naive_bayes import GaussianNB

import np_lightning as npl
from tests.expect import warns

TARGET = {"alpha": 0.1, "delta": 0.1}
RNG = np.random.default_rng(0)
LABELS = np.arange(3000) % 2
FRAME = pd.DataFrame({"score": RNG.normal(2 * LABELS), "label": LABELS, "site": np.repeat(["n", "s"], 1500)})


def test_keys_on_another_index_are_refused():
    shuffled = FRAME.sample(frac=1, random_state=0)
    given = shuffled["score"], shuffled["label"]
    calibration = npl.calibrate(*given, **TARGET, subgroups=shuffled["site"])
    for call in (
        lambda: npl.calibrate(*given, **TARGET, subgroups=FRAME["site"]),
        lambda: npl.plan_audit(*given, 500, **TARGET, groups=FRAME["site"]),
        lambda: npl.evaluate(calibration, *given, subgroups=FRAME["site"]),
        lambda: npl.calibrate_multilabel(
            shuffled[["score"]], shuffled[["label"]], **TARGET, groups=FRAME["site"]
        ),
    ):
        with pytest.raises(npl.CalibrationError, match="another index"):
            call()
    with warns("guessed-row-order"):
        npl.NoisyNPClassifier(GaussianNB(), **TARGET).fit(
            shuffled[["score"]], given[1], subgroups=FRAME["site"]
        )


def test_keys_may_be_pairs_or_dates():
    pairs = pd.MultiIndex.from_arrays([FRAME["site"], np.arange(3000) // 10])
    assert (
        npl.calibrate(FRAME["score"], LABELS, **TARGET, rule="weighted", groups=pairs).weighting.groups == 300
    )
    months = np.repeat(np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]"), 1500)
    found = npl.calibrate(FRAME["score"], LABELS, **TARGET, subgroups=months)
    assert [part.name for part in found.subgroups] == ["2024-01-01", "2024-02-01"]


def test_heads_find_their_score_columns_in_any_order():
    scores = pd.DataFrame({"score_a": FRAME["score"], "score_b": FRAME["score"] + 1})
    labels = pd.DataFrame({"label_a": LABELS, "label_b": LABELS})
    heads = npl.calibrate_multilabel(scores, labels, **TARGET, subgroups=FRAME["site"], m0={"n": 0.999})
    assert np.array_equal(heads.predict(scores[["score_b", "score_a"]]), heads.predict(scores.to_numpy()))
    assert [head.subgroups[0].m0 for head in heads] == [0.999] * 2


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
