import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from np_lightning.cli import arguments
from np_lightning.stats.rules import RULES
from tests.commands import TARGET, ok, refusal, result, run
from tests.draws import draw
from tests.expect import NOISE_MODEL, may_warn

SCORES, LABELS, TRUE = draw(np.random.default_rng(0), 600, 600)
NOISE = ("--m0", ".95", "--m1", ".05")
NAMES = np.array(["Vehicle", "=other"])


@pytest.fixture(autouse=True)
def _table(_own_folder):
    pd.DataFrame({"id": [f"{i:05d}" for i in range(1200)], "score": SCORES, "label": LABELS}).to_csv(
        "s.csv", index=False
    )


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact"])
def test_calibrate_equals_the_library(rule):
    wanted = npl.calibrate(
        SCORES, LABELS, alpha=0.1, delta=0.1, m0=0.95, m1=0.05, rule=rule, protected=1, seed=2
    )
    assert (
        result(
            "calibrate",
            "s.csv",
            *TARGET,
            *NOISE,
            "--rule",
            rule,
            "--protected",
            "1",
            "--seed",
            2,
            "--out",
            "c.json",
        )
        == wanted.to_dict()
    )
    assert result("inspect", "c.json") == wanted.to_dict()
    assert ok("inspect", "c.json") == f"{wanted.details()}\n"


def test_help_and_calibrate_import_little():
    program = f"""
import sys
from np_lightning.cli.main import main
assert "numpy" not in sys.modules
assert main({["calibrate", "s.csv", *TARGET]}) == 0
assert not {{"torch", "sklearn", "matplotlib", "scipy.stats"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    assert arguments.RULES == RULES


def test_named_columns_and_classes_through_to_decisions():
    pd.DataFrame({"id": "007", "Logit": SCORES, "class": NAMES[LABELS]}).to_csv("n.csv", index=False)
    columns = ("--score-column", "logit")
    ok(
        "calibrate",
        "n.csv",
        *TARGET,
        *columns,
        "--label-column",
        "CLASS",
        "--protected",
        "VEHICLE",
        "--out",
        "c.json",
        warns="guessed-direction",
    )
    decided = pd.read_csv(io.StringIO(ok("predict", "c.json", "n.csv")), dtype=str)
    wanted = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1).predict(SCORES)
    assert decided["decision"].tolist() == np.array(["Vehicle", "'=other"])[wanted].tolist()
    assert set(decided["id"]) == {"007"}
    assert [row["decision"] for row in result("predict", "c.json", "n.csv", *columns)] == NAMES[
        wanted
    ].tolist()


def test_a_row_of_totals_is_not_a_third_class():
    Path("s.csv").write_text(Path("s.csv").read_text() + "Total,1180.5,600\n")
    assert "row 1202, column 'label': '600'" in refusal("calibrate", "s.csv", *TARGET)


def filled_sheet(rule, name="audit.csv"):
    ok("audit", "s.csv", "--budget", 300, "--rule", rule, "--out", name)
    sheet = (
        pd.read_excel(name, dtype={"id": str})
        if name.endswith("xlsx")
        else pd.read_csv(name, dtype={"id": str})
    )
    assert sheet["true_label"].isna().all()
    assert not {"score", "label"} & set(sheet)
    return sheet.assign(true_label=TRUE[sheet["id"].astype(int)]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(("rule", "name"), [("umbrella", "audit.csv"), ("audited", "audit.xlsx")])
@may_warn(NOISE_MODEL)  # a false alarm, which this one draw sets off
def test_audit_round_trip_through_a_spreadsheet(rule, name):
    sheet = filled_sheet(rule, name)
    if name.endswith("xlsx"):
        sheet.to_excel(name, index=False)
    else:
        sheet.astype({"true_label": float}).to_csv(name, sep=";", decimal=",", encoding="utf-16")
    audit = {p: TRUE[p] for p in npl.choose_audit(LABELS, 300, rule)}
    wanted = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule=rule, audit=audit)
    found = result("calibrate", "s.csv", *TARGET, "--rule", rule, "--audit", name, warns=NOISE_MODEL)
    assert found == wanted.to_dict()
    assert "may hold someone's answers" in refusal("audit", "s.csv", "--budget", 5, "--out", name)


def test_audit_sheets_that_cannot_be_trusted():
    sheet, command = filled_sheet("umbrella"), ("calibrate", "s.csv", *TARGET, "--audit", "a.csv")
    assert "is empty" in refusal(*command[:-1], "audit.csv")
    sheet.assign(true_label=[None] * 3 + sheet["true_label"].tolist()[3:]).to_csv("a.csv")
    assert "3 of the audit's 300 items were left blank" in run(*command)[2]
    assert result(*command, warns=f"audit-blanks|{NOISE_MODEL}")["diagnostics"][0]["code"] == "audit-blanks"
    for edited, message in [
        (sheet[3:], "3 of the sheet's 300 rows were deleted"),
        (pd.concat([sheet, sheet[:1]]), "twice"),
        (sheet.assign(true_label="maybe"), "row 2, column 'true_label'"),
        (sheet.assign(position=sorted(sheet["position"])), "does not match"),
    ]:
        edited.to_csv("a.csv")
        assert message in refusal(*command)
    sheet.to_csv("a.csv")
    pd.read_csv("s.csv").sort_values("score").to_csv("s.csv")
    assert "same order" in refusal(*command)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (("calibrate", "s.csv"), "--alpha and --delta"),
        (("calibrate", "absent.csv", *TARGET), "no table file"),
        (("calibrate", "s.csv", *TARGET, "--m0", ".1", "--m1", ".05"), "flip rates"),
        (("calibrate", "s.csv", *TARGET, "--protected", "cat"), "--protected"),
        (("calibrate", "s.csv", *TARGET, "--rule", "audited"), "--audit FILE"),
        (("calibrate", "s.csv", *TARGET, "--out", "./s.csv"), "also an input"),
        (("calibrate", "s.csv", *TARGET, "--bogus"), "unrecognized"),
        (("audit", "s.csv", "--budget", "5000"), "budget"),
        (("inspect", "s.csv"), "neither"),
        (("inspect", "absent.ckpt"), "no checkpoint"),
        (("replicate", "simulation-9", "--repeats", "1", "--out", "o"), "simulation-8"),
        (("replicate", "epsilon", "--repeats", "1", "--out", "o", "--set", "sizes=200"), "must be like"),
        (("replicate", "spambase", "--repeats", "1", "--out", "o"), "--data"),
    ],
)
def test_mistakes(command, message):
    before = Path("s.csv").read_bytes()
    assert message in refusal(*command)
    assert ([name for name in os.listdir() if name != ".cache"], Path("s.csv").read_bytes()) == (
        ["s.csv"],
        before,
    )
