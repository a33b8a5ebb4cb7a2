"""How the commands read a table's labels."""

import numpy as np
import pandas as pd

from tests.cli.two_heads import (
    LABELS,
    ONE,
    TABLE,
    _table,  # noqa: F401
)
from tests.commands import TARGET, ok, refusal, result


def test_named_classes_blank_labels_and_no_labels():
    names = np.tile(["Cat", "dog", "bird", ""], 500)
    scores = np.random.default_rng(0).normal(2 * (names != "Cat"))
    pd.DataFrame({"score": scores, "label": names}).to_csv("m.csv")
    assert "--ignore NA" in refusal("calibrate", "m.csv", *TARGET, "--protected", "cat")
    assert (
        result("calibrate", "m.csv", *TARGET, "--protected", "cat", "--ignore", "NA", "--out", "m.json")[
            "n_ignored"
        ]
        == 500
    )
    assert result("evaluate", "m.json", "m.csv")["type1"] < 0.1
    pd.DataFrame({"score": scores, "target": names}).to_csv("m.csv")
    assert "If 'target' holds the labels" in refusal("calibrate", "m.csv", *TARGET, "--rule", "original")
    pd.DataFrame({"score": scores}).to_csv("m.csv")
    assert result("calibrate", "m.csv", *TARGET, "--rule", "original")["n0"] == 2000


def test_one_label_that_names_two_things_is_one_class():
    TABLE.assign(label_a=np.where(LABELS[:, 0], "malignant or unclear", "benign")).to_csv("t.csv")
    assert "pooled" not in ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", "malignant or unclear")
