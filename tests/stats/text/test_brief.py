"""The brief summary fits ten lines, or a table in a notebook."""

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.commands import TARGET, ok
from tests.draws import draw

SCORES, LABELS, _ = draw(np.random.default_rng(0), 600, 600)


@pytest.mark.parametrize("rule", ["umbrella", "exact", "original"])
@pytest.mark.parametrize("levels", [(), ("--m0", 0.95, "--m1", 0.05)])
def test_ten_lines_and_the_rest_in_inspect(rule, levels):
    names = np.array(["malignant", "non-malignant"])[LABELS]
    pd.DataFrame({"score": SCORES, "label": names}).to_csv("s.csv", index=False)
    options = ("--protected", "malignant", "--rule", rule, *(levels if rule != "original" else ()))
    brief = ok("calibrate", "s.csv", *TARGET, *options, "--out", "c.json")
    titles = [line.partition(":")[0] for line in brief.splitlines() if line[0] != " "]
    assert titles == ["Threshold", "Promise", "Cost", "Next"] and len(brief.splitlines()) <= 10
    assert "If the chance of a wrong label" in brief and "np-lightning inspect c.json" in brief
    whole = ok("inspect", "c.json")
    assert whole == npl.load_calibration("c.json").details() + "\n"
    assert "Assumes:" in whole and "not a finding" in " ".join(whole.split()) and "The decision" not in whole


def test_a_list_of_classes_is_named_once_and_their_decision_is_said():
    labels = np.array(["bus", "cat", "dog", "truck"])[np.arange(2000) % 4]
    scores = np.random.default_rng(0).normal(3 * np.isin(labels, ["cat", "dog"]))
    calibration = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, protected=["bus", "truck"])
    assert str(calibration).count("truck") == calibration.details().count("truck") == 1
    assert "(decision 0)" in " ".join(str(calibration).split())


def test_a_notebook_gets_a_table_in_which_names_stay_text():
    names = np.array(["<b>a", "b"])[LABELS]
    table = npl.calibrate(SCORES, names, alpha=0.1, delta=0.1, protected="<b>a")._repr_html_()
    assert table.count("<tr>") == 3 and "&lt;b&gt;a" in table and "<b>" not in table
