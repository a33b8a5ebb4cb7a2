"""`np-lightning evaluate`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import np_lightning as npl
from tests.cli.two_heads import (
    EXACT,
    LABELS,
    ONE,
    SCORES,
    TABLE,
    _table,  # noqa: F401
    filled_sheet,
)
from tests.commands import TARGET, ok, refusal, result, run
from tests.pictures import SHIPPED


def test_evaluate_with_labels_an_audit_or_neither():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    stored = npl.Calibration.from_dict(json.loads(Path("c.json").read_text()))
    wanted = npl.evaluate(stored, SCORES[:, 0], LABELS[:, 0])
    assert result("evaluate", "c.json", "t.csv", "--label-column", "label_a") == json.loads(
        json.dumps(wanted.to_dict())
    )
    filled_sheet()
    assert "re-checked" in result("evaluate", "c.json", "t.csv", *ONE, "--audit", "a.csv")["basis"]
    TABLE.assign(score_a=SCORES[:, 0] - 1).to_csv("new.csv", index=False)
    assert run("evaluate", "c.json", "new.csv", *ONE)[0] == 3
    status, out, err = run("evaluate", "c.json", "new.csv")
    assert (status, "They have moved" in out, "--label-column" in err) == (0, True, True)
    assert "only corrects labels" in refusal("evaluate", "c.json", "new.csv", "--audit", "a.csv")
    assert "truth" in refusal("evaluate", "c.json", "new.csv", "--label-column", "truth")


def test_evaluate_reads_an_image_models_classes_by_name():
    stored = npl.load_calibration(SHIPPED)
    scores = stored.threshold + np.repeat([-1, 1, 1], [90, 10, 100])
    pd.DataFrame({"score": scores, "label": np.repeat([stored.class_names[0], "non-vehicle"], 100)}).to_csv(
        "n.csv"
    )
    found = result("evaluate", SHIPPED, "n.csv")
    assert (found["type1"], found["type2"]) == (0.1, 0)


def test_noise_levels_without_labels_do_not_pass_for_a_check():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--out", "c.json")
    assert "no column called 'label'" in refusal("evaluate", "c.json", "t.csv", "--m0", ".9")


def test_heads_from_data_frames_are_evaluated_on_a_table_of_the_same_columns():
    drifted = TABLE.assign(score_b=SCORES[:, 1] - 0.7)
    for columns in ({}, {"label_a": "a", "label_b": "b"}):
        labels = TABLE.filter(like="label_").rename(columns=columns)
        heads = npl.calibrate_multilabel(TABLE.filter(like="score_"), labels, **EXACT)
        Path("c.json").write_text(json.dumps(heads.to_dict()))
        drifted.rename(columns=columns).to_csv("new.csv", index=False)
        status, out, _ = run("evaluate", "c.json", "new.csv")
        assert (status, "BROKEN for b" in out) == (3, True)
    assert "both the scores and the labels" in refusal(
        "evaluate", "c.json", "new.csv", "--score-column", "{}", "--label-column", "{}"
    )
