"""Folders that version 0.1.0 wrote, for studies whose methods have changed since."""

import json
import shutil
from pathlib import Path

import pytest

from tests.commands import run
from tests.experiments.test_replicate import SMALL, tiny_options
from tests.pictures import ROOT

STORED = ROOT / "tests" / "fixtures" / "earlier-studies"


@pytest.mark.parametrize("study", ["simulation-5", "simulation-6", "spambase"])
def test_it_goes_on_as_it_began_and_says_so(study, tmp_path):
    options = SMALL
    if study == "spambase":
        options = (*tiny_options(study, tmp_path), "--set", "models=[penalized-logistic]")
    shutil.copytree(STORED / study, "begun")
    Path("begun/runs/00001.json").rename("wanted.json")
    wanted = json.loads(Path("wanted.json").read_text())

    for out in ("begun", "fresh"):
        status, _, err = run("replicate", study, "--repeats", 2, "--shard", "1/2", "--out", out, *options)
        found = json.loads(Path(out, "runs/00001.json").read_text())
        is_same = found["rows"] == [pytest.approx(row, abs=0.005, nan_ok=True) for row in wanted["rows"]]
        assert status == 0 and is_same == ("an earlier form" in err) == (out == "begun")

    shutil.copy("fresh/runs/00001.json", "begun/runs")
    assert "Mixed runs" in run("replicate", study, "--repeats", 2, "--out", "begun", "--merge")[2]
