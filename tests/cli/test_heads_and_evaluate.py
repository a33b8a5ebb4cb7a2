"""Heads, subgroups and `evaluate` on the command line."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.commands import TARGET, ok, refusal, result, run
from tests.pictures import SHIPPED

RNG = np.random.default_rng(0)
LABELS = (RNG.random((2000, 2)) < 0.4).astype(int)
SCORES, SITE = RNG.normal(2.5 * LABELS), RNG.choice(["North", "South"], 2000)
TABLE = pd.DataFrame(
    np.hstack([SCORES, LABELS]), columns=["score_a", "score_b", "label_a", "label_b"]
).assign(site=SITE)
ONE = ("--score-column", "score_a", "--label-column", "label_a")
EXACT = {"alpha": 0.1, "delta": 0.1, "rule": "exact"}


@pytest.fixture(autouse=True)
def _table(_own_folder):
    TABLE.to_csv("t.csv", index=False)


def test_heads_from_table_to_decisions_and_verdict():
    TABLE.assign(label_b=TABLE["label_b"].mask(TABLE.index < 30, -1)).to_csv("u.csv", index=False)
    options = ("--alpha", "a=.1,b=.2", "--delta", 0.1, "--rule", "exact", "--ignore=-1")
    ok("calibrate", "u.csv", "--heads", "a", "b", *options, "--out", "c.json")
    labels = np.where((np.arange(2000) < 30)[:, None] & [False, True], -1, LABELS)
    wanted = npl.calibrate_multilabel(SCORES, labels, **EXACT | {"alpha": [0.1, 0.2]}, ignore=-1)
    assert [head["threshold"] for head in result("inspect", "c.json")["heads"]] == wanted.thresholds
    ok("predict", "c.json", "t.csv", "--out", "o.csv")
    assert np.array_equal(pd.read_csv("o.csv")[["decision_a", "decision_b"]], wanted.predict(SCORES))
    assert not result("evaluate", "c.json", "u.csv")["broken"]
    TABLE.assign(score_b=SCORES[:, 1] - 0.7).to_csv("new.csv", index=False)
    status, out, _ = run("evaluate", "c.json", "new.csv")
    assert (status, "BROKEN for b" in out) == (3, True)
    assert "--heads without a, b" in refusal(
        "calibrate", "t.csv", "--heads", "a,b", "--alpha", 0.001, "--delta", 0.1
    )


def filled_sheet(*options):
    ok("audit", "t.csv", *ONE, "--protected", 1, "--budget", 600, *options, "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    sheet.assign(true_label=LABELS[sheet["position"], 0]).to_csv("a.csv", index=False)
    return len(sheet)


def test_a_head_may_have_an_audit_of_its_own():
    checked = filled_sheet(*TARGET)
    heads = result("calibrate", "t.csv", "--heads", "a", "b", *TARGET, "--audit", "a=a.csv")["heads"]
    assert [head["rule"] for head in heads] == ["weighted", "umbrella"]
    assert heads[0]["audit"]["checked0"] + heads[0]["audit"]["checked1"] == checked


def test_subgroups_with_their_own_noise():
    options = ("--subgroups", "site", "--m0", "North=.99,south=1", "--rule", "exact", "--protected", 1)
    found = result("calibrate", "t.csv", *ONE, *TARGET, *options, "--out", "c.json")
    wanted = npl.calibrate(
        SCORES[:, 0], LABELS[:, 0], subgroups=SITE, m0={"North": 0.99}, protected=1, **EXACT
    )
    assert found["threshold"] == wanted.threshold
    assert "Pass --subgroups" in run("evaluate", "c.json", "t.csv", *ONE)[2]
    assert list(result("evaluate", "c.json", "t.csv", *ONE, "--subgroups", "site")["parts"]) == [
        "north",
        "south",
    ]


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
    assert "truth" in refusal("evaluate", "c.json", "new.csv", "--label-column", "truth")


def test_evaluate_reads_an_image_models_classes_by_name():
    stored = npl.load_calibration(SHIPPED)
    scores = stored.threshold + np.repeat([-1, 1, 1], [90, 10, 100])
    pd.DataFrame({"score": scores, "label": np.repeat([stored.class_names[0], "non-vehicle"], 100)}).to_csv(
        "n.csv"
    )
    found = result("evaluate", SHIPPED, "n.csv")
    assert (found["type1"], found["type2"]) == (0.1, 0)


def test_the_report_says_when_and_on_what():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    ok("inspect", "c.json", "--report", "r.html")
    page, made = Path("r.html").read_text(), json.loads(Path("c.json").read_text())["provenance"]
    assert all(
        text in page
        for text in ("t.csv", made["digest"], f"{date.today()}, by np-lightning {npl.__version__}")
    )


def test_noise_by_subgroup_goes_to_every_head():
    labels = np.arange(2000) % 2
    scores = np.random.default_rng(0).normal(labels)
    columns = {f"{kind}_{head}": own for head in "ab" for kind, own in (("score", scores), ("label", labels))}
    pd.DataFrame(columns | {"site": np.repeat(["n", "s"], 1000)}).to_csv("h.csv")
    by_site = ("--subgroups", "site", "--m0", "n=.99,s=1")
    found = result("calibrate", "h.csv", "--heads", "a", "b", *TARGET, *by_site, "--out", "h.json")
    assert [[part["m0"] for part in head["subgroups"]] for head in found["heads"]] == [[0.99, 1]] * 2
    assert not result("evaluate", "h.json", "h.csv", *by_site)["broken"]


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


def test_long_ids_pass_through_json_lines_and_parquet():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    ids, column = [12345678901234567891, 1234567890123456789], ("--score-column", "score")
    Path("i.jsonl").write_text("".join(f'{{"id": {own}, "score": 0.5, "size": 1e30}}\n' for own in ids))
    assert [
        int(line.split(",")[0]) for line in ok("predict", "c.json", "i.jsonl", *column).splitlines()[1:]
    ] == ids
    frame = pd.DataFrame({"id": pd.array([ids[1], None], "Int64"), "score": 0.5}, index=["x", "y"])
    frame.to_parquet("i.parquet")
    ok("predict", "c.json", "i.parquet", *column, "--out", "o.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet").drop(columns="decision"), frame)


def test_columns_that_tell_the_label_in_other_forms_stay_off_the_sheet():
    rng = np.random.default_rng(0)
    labels, other = np.arange(1000) % 2, rng.random(1000)
    scores = rng.random(1000) + labels
    columns = {
        "p_normal": np.append(np.nan, 1 - scores[1:]),
        "output": [[1 - own, own] for own in scores],
        "category_id": 2 * rng.integers(20, size=1000) + labels,
        "diagnosis": [f"d{own}" for own in 2 * rng.integers(16, size=1000) + labels],
    }
    pd.DataFrame({"score": scores, "label": labels, "weight": other, **columns}).to_parquet("b.parquet")
    assert ok("audit", "b.parquet", "--budget", 50).split()[0] == "position,row,weight,item_key,true_label"


@pytest.mark.parametrize(
    ("name", "options"), [("patient", ()), ("herd", ("--groups", "herd", "--rule", "weighted"))]
)
def test_the_key_of_items_that_share_a_label_stays_on_the_sheet(name, options):
    rng = np.random.default_rng(0)
    key = rng.permutation(np.arange(2400) % 200)
    labels = rng.integers(2, size=200)[key]
    pd.DataFrame({name: key, "score": rng.normal(2 * labels), "label": labels}).to_csv("b.csv", index=False)
    sheet = ok("audit", "b.csv", "--budget", 1200, *options, *TARGET * bool(options))
    assert name in sheet.split()[0].split(",")


def test_one_label_that_names_two_things_is_one_class():
    TABLE.assign(label_a=np.where(LABELS[:, 0], "malignant or unclear", "benign")).to_csv("t.csv")
    assert "pooled" not in ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", "malignant or unclear")


def test_periods_gaps_and_dates_pass_through_as_they_read():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    frame = pd.DataFrame({"score": 0.5, "id": [123456789, None], "day": pd.Timestamp("2020-03-01")})
    frame.to_stata("i.dta", convert_dates={"day": "td"}, write_index=False)
    frame[["score"]].assign(month=pd.Period("2020-01"), odds=-np.inf).to_parquet("i.parquet")
    for file, row in (("i.dta", "0.5,123456789,2020-03-01,"), ("i.parquet", "0.5,2020-01,-inf,")):
        assert ok("predict", "c.json", file, "--score-column", "score").splitlines()[1].startswith(row)


def test_subgroups_that_are_spelled_nearly_alike_are_said_to_be_merged():
    command = ("calibrate", "t.csv", *ONE, *TARGET, "--subgroups", "site")
    assert run(*command)[::2] == (0, "")
    TABLE.assign(site=np.resize(["1", "01", "2"], 2000)).to_csv("t.csv", index=False)
    assert "count as one subgroup: '1' and '01'" in run(*command)[2]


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
