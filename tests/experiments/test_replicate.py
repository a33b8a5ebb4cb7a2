import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from np_lightning.experiments.results import summarise_rows
from np_lightning.experiments.rows import CELL
from np_lightning.experiments.studies import study_names
from tests.commands import ok, refusal, result
from tests.pictures import make_cifar

SMALL = ("--set", "sizes=[200]", "--set", "test_per_class=500")
TINY_CNN = ("recipe.trainer.max_epochs=6", "recipe.model.widths=[4]", "recipe.model.lr=0.1", "draws=2")


def tiny_options(study, folder):
    if study.startswith("spambase"):
        rng = np.random.default_rng(0)
        spam = rng.integers(2, size=900)
        np.savetxt(
            "spambase.data", np.column_stack([rng.normal(spam[:, None], size=(900, 57)), spam]), delimiter=","
        )
        return "--data", "spambase.data"
    if not study.startswith("cifar10"):
        return SMALL[:2] if study == "example-2" else SMALL
    root = make_cifar(folder / "cifar10")
    settings = ["recipe.data.init_args.noisy_share=0.7"]
    if study == "cifar10n":
        paths = sorted(root.glob("train/*/*"))
        crowd = ["cat" if index % 15 == 0 else path.parent.name for index, path in enumerate(paths)]
        pd.DataFrame({"path": [path.relative_to(root).as_posix() for path in paths], "worst": crowd}).to_csv(
            "cifar10n.csv"
        )
        settings = ["label_sets=[worst]", "train_share=0.5", "held_out=600", "audit_budget=150"]
    return "--data", root, *(word for setting in (*TINY_CNN, *settings) for word in ("--set", setting))


@pytest.mark.parametrize("study", study_names())
@pytest.mark.slow_but("simulation-1", "cifar10n")
def test_every_study_at_a_tiny_size(study, tmp_path):
    ok("replicate", study, "--repeats", 2, "--jobs", 1, "--out", "out", *tiny_options(study, tmp_path))
    results = pd.read_csv("out/results.csv")
    assert {"method", "n", "violation_rate_se", "type2_se", "paper_violation_rate", "paper_type2"} <= set(
        results
    )
    assert results["violation_rate"].between(0, 1).all() and results["type2"].between(0, 1).all()
    assert ("umbrella" in set(results["method"])) == ("exact" in set(results["method"]))
    assert results["paper_violation_rate"].notna().any() == study.startswith("simulation")
    assert all(Path("out", f"{error}.png").stat().st_size for error in ("type1", "type2"))


@pytest.mark.slow
def test_spambase_meets_its_row_in_the_paper(real_data):
    rows = result(
        "replicate",
        "spambase",
        "--repeats",
        30,
        "--jobs",
        1,
        "--out",
        "o",
        "--data",
        real_data,
        "--set",
        "models=[svm]",
    )
    [row] = [row for row in rows if (row["method"], row["claim"]) == ("umbrella", "true")]
    assert row["paper_type2"] == 0.183
    assert abs(row["type2"] - 0.183) < 3.5 * np.hypot(row["type2_se"], row["paper_type2_se"])


@pytest.mark.parametrize("cell", ["#DIV/0!", "nan"])
def test_a_damaged_spambase_file_is_refused(cell):
    rows = [",".join(["1"] * 57 + [label]) for label in "011"]
    Path("s.data").write_text("\n".join([*rows[:2], cell + rows[2][1:]]))
    assert "as published" in refusal(
        "replicate", "spambase", "--repeats", 1, "--out", "o", "--data", Path("s.data").absolute()
    )


@pytest.mark.slow
def test_results_do_not_depend_on_how_the_work_is_divided():
    command = ("replicate", "simulation-2", "--repeats", 5, *SMALL)
    whole = result(*command, "--out", "whole", "--jobs", 2)
    ok(*command, "--out", "parts", "--jobs", 1, "--shard", "1/2")
    assert "3 of 5 repetitions are missing (0, 2, 4)" in refusal(*command, "--out", "parts", "--merge")
    written = Path("parts/runs/00001.json").stat().st_mtime_ns
    assert result(*command, "--out", "parts", "--jobs", 1) == whole
    assert Path("parts/runs/00001.json").stat().st_mtime_ns == written
    assert (
        len({json.dumps(json.loads(file.read_text())["rows"]) for file in Path("whole/runs").iterdir()}) == 5
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(("jobs", "kill"), [(1, "kill"), (2, "kill"), (2, "killpg")])
def test_a_killed_study_fails_and_leaves_no_worker(jobs, kill, tmp_path):
    command = ["replicate", "cifar10", "--repeats", 99, "--jobs", jobs, "--out", "out"]
    command = [sys.executable, "-m", "np_lightning", *command, *tiny_options("cifar10", tmp_path)]
    study = subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, start_new_session=True)
    try:
        while study.poll() is None and not Path("out/runs/00000.json").exists():
            time.sleep(0.1)
        getattr(os, kill)(study.pid, signal.SIGTERM)
        study.communicate(timeout=60)  # the workers hold the pipe open for as long as they live
    finally:
        with suppress(ProcessLookupError):
            os.killpg(study.pid, signal.SIGKILL)
    assert study.returncode == 128 + signal.SIGTERM


def test_mixed_settings_are_refused():
    command = ("replicate", "simulation-2", "--repeats", 1, *SMALL)
    ok(*command, "--out", "a")
    assert "other settings (seed)" in refusal(*command, "--out", "a", "--set", "seed=1")
    ok(*command, "--out", "b", "--set", "seed=1")
    shutil.copy("b/runs/00000.json", "a/runs")
    assert "Mixed runs" in refusal(*command, "--out", "a", "--merge")


def test_standard_errors_are_by_repetition():
    rows = [
        {**CELL, "alpha": 0.1, "repetition": r, "type1": 0.2 * r, "type2": 0.5, "warned": 0}
        for r in (0, 1)
        for _ in range(50)
    ]
    [cell] = summarise_rows(pd.DataFrame(rows)).to_dict("records")
    assert (cell["violation_rate"], cell["violation_rate_se"], cell["repeats"], cell["draws"]) == (
        0.5,
        0.5,
        2,
        100,
    )
