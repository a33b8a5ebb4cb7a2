"""A table with two heads and two sites. A test file that imports `_table` has it as t.csv."""

import numpy as np
import pandas as pd
import pytest

from tests.commands import ok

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


def filled_sheet(*options):
    ok("audit", "t.csv", *ONE, "--protected", 1, "--budget", 600, *options, "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    sheet.assign(true_label=LABELS[sheet["position"], 0]).to_csv("a.csv", index=False)
    return len(sheet)
