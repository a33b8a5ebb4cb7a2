"""Keys and columns that are in another order than the scores, or of another type than text."""

import numpy as np
import pandas as pd
import pytest
from sklearn.naive_bayes import GaussianNB

import np_lightning as npl
from tests.expect import warns
from tests.stats.goals import TARGET
from tests.stats.inputs.two_sites import FRAME, LABELS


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
