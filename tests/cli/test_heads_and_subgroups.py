"""Heads and subgroups on the command line."""

import shlex

import numpy as np
import pandas as pd

import np_lightning as npl
from tests.cli.two_heads import (
    EXACT,
    LABELS,
    ONE,
    SCORES,
    SITE,
    TABLE,
    _table,  # noqa: F401
    filled_sheet,
)
from tests.commands import TARGET, ok, refusal, result, run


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


def test_noise_by_subgroup_goes_to_every_head():
    labels = np.arange(2000) % 2
    scores = np.random.default_rng(0).normal(labels)
    columns = {f"{kind}_{head}": own for head in "ab" for kind, own in (("score", scores), ("label", labels))}
    pd.DataFrame(columns | {"site": np.repeat(["n", "s"], 1000)}).to_csv("h.csv")
    by_site = ("--subgroups", "site", "--m0", "n=.99,s=1")
    found = result("calibrate", "h.csv", "--heads", "a", "b", *TARGET, *by_site, "--out", "h.json")
    assert [[part["m0"] for part in head["subgroups"]] for head in found["heads"]] == [[0.99, 1]] * 2
    assert not result("evaluate", "h.json", "h.csv", *by_site)["broken"]


def test_subgroups_that_are_spelled_nearly_alike_are_said_to_be_merged():
    command = ("calibrate", "t.csv", *ONE, *TARGET, "--subgroups", "site")
    assert run(*command)[::2] == (0, "")
    TABLE.assign(site=np.resize(["1", "01", "2"], 2000)).to_csv("t.csv", index=False)
    assert "count as one subgroup: '1' and '01'" in run(*command)[2]


def test_the_command_after_a_second_look_repeats_each_heads_alpha():
    def answer(file, wrong_rows=0):
        sheet = pd.read_csv(file)
        true = LABELS[sheet["position"]]
        true[:wrong_rows] = 1 - true[:wrong_rows]
        sheet.assign(true_label_a=true[:, 0], true_label_b=true[:, 1]).to_csv(file, index=False)

    ok("audit", "t.csv", "--heads", "a,b", *TARGET, "--budget", 900, "--out", "a.csv")
    answer("a.csv", wrong_rows=3)
    _, _, err = run("audit", "t.csv", "--second-look", "a.csv", "--alpha", "a=.15,b=.2", "--out", "b.csv")
    answer("b.csv")
    _, *command = shlex.split(err.splitlines()[-1])
    assert [head["alpha"] for head in result(*command)["heads"]] == [0.15, 0.2]
