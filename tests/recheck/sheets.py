"""A table, and steps to audit it by command. A test file that imports `_table` has it as s.csv."""

import shlex

import numpy as np
import pandas as pd
import pytest

from tests.commands import run

RNG = np.random.default_rng(0)
TRUE = (RNG.random(3000) < 0.35).astype(int)
SCORES, LABELS = RNG.normal(2.5 * TRUE), TRUE ^ (RNG.random(3000) < 0.05)
SITES = np.where(RNG.random(3000) < 0.2, "small", "large")
PLANNED = ("--protected", 1, "--alpha", 0.15, "--delta", 0.2)


@pytest.fixture(autouse=True)
def _table(_own_folder):
    pd.DataFrame({"p": SCORES, "y": LABELS, "site": SITES}).to_csv("s.csv", index=False)


def audit(*flags, out="a.csv"):
    """The sheet with the right answers, and the command that is printed as the next step."""
    status, _, err = run("audit", "s.csv", *flags, "--out", out)
    assert status == 0, err
    sheet = pd.read_excel(out) if out.endswith("xlsx") else pd.read_csv(out)
    return sheet.assign(true_label=TRUE[sheet["position"]].astype(object)), shlex.split(err.splitlines()[-1])[
        1:
    ]


def first_look(*flags, out="a.csv"):
    return audit("--score-column", "p", "--label-column", "y", "--budget", 400, *flags, out=out)


def save(**sheets):
    for name, sheet in sheets.items():
        sheet.to_csv(f"{name}.csv", index=False)
    return ("calibrate", "s.csv", *(word for name in sheets for word in ("--audit", f"{name}.csv")))
