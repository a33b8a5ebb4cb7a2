"""A sheet hides whatever would tell the re-checker an item's score or label."""

import numpy as np
import pandas as pd
import pytest

from tests.commands import TARGET, ok, run
from tests.tables.calibrated_table import (
    FRAME,
    LABELS,
    SCORES,
    _calibration,  # noqa: F401
)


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


def test_a_sheet_is_shuffled_and_hides_what_tells_the_score_or_label():
    FRAME.assign(
        name=[f"n{n}" for n in range(300)],
        opposite=1 - SCORES,
        predicted=(SCORES > 0.5) * 1,
        verdict=np.array(["no", "yes"])[LABELS],
    ).to_csv("t.csv", index=False)
    ok("audit", "t.csv", "--budget", 80, "--protected", 1, "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    assert list(sheet) == ["position", "row", "name", "item_key", "true_label"]
    assert not sheet["position"].is_monotonic_increasing
    _, out, err = run("audit", "t.csv", "--budget", 80, "--protected", 1, "--columns", "opposite")
    assert out.startswith("position,row,opposite,item_key")
    assert "not blind" in err


@pytest.mark.parametrize("prevalence", [0.02, 0.2, 0.5])
def test_a_sheet_hides_rounded_scores_and_what_one_label_alone_has(prevalence):
    rng = np.random.default_rng(0)
    labels = (rng.random(4000) < prevalence) * 1
    scores = 1 / (1 + np.exp(-4 * rng.normal(4 * labels - 2)))
    harmless = {
        "amount": rng.gamma(2, 50, 4000).round(2),
        "refund": rng.poisson(0.1, 4000) * rng.random(4000),
    }
    telling = {
        "risk": scores.round(2),
        "safety": [f"{1 - score:.1%}" for score in scores],
        "modelConfidence": np.maximum(scores, 1 - scores),
        "probabilities": rng.normal(scores),
        "lost": labels * harmless["amount"],
    }
    pd.DataFrame({"score": scores, "label": labels} | harmless | telling).to_csv("t.csv", index=False)
    ok("audit", "t.csv", "--budget", 200, "--protected", 1, "--out", "a.csv")
    assert list(pd.read_csv("a.csv")) == ["position", "row", *harmless, "item_key", "true_label"]
