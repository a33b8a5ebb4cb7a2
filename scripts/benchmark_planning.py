"""Time planning as heads and subgroups grow, and loading a calibration from JSON."""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from measure import measure

import np_lightning as npl

COMMAND = (sys.executable, "-m", "np_lightning")
ITEMS_PER_SUBGROUP = 1000
CHECKS_PER_SUBGROUP = 250
ROWS_WITH_HEADS = 2000


def time_subgroups(n_subgroups: int) -> float:
    """Return the seconds that `plan_audit` takes."""
    rng = np.random.default_rng(0)
    n_items = ITEMS_PER_SUBGROUP * n_subgroups
    true = (rng.random(n_items) > 0.3).astype(int)
    scores = rng.normal(2.5 * true)
    labels = true ^ (rng.random(n_items) < 0.03)
    subgroups = rng.integers(n_subgroups, size=n_items)
    start = time.perf_counter()
    npl.plan_audit(
        scores, labels, CHECKS_PER_SUBGROUP * n_subgroups, alpha=0.2, delta=0.1, subgroups=subgroups
    )
    return time.perf_counter() - start


def time_heads(n_heads: int, folder: Path) -> float:
    """Return the seconds that `np-lightning audit --heads` takes, as a whole process."""
    rng = np.random.default_rng(0)
    names = [f"finding{number}" for number in range(n_heads)]
    columns = {"text": np.full(ROWS_WITH_HEADS, "An item")}
    for name in names:
        labels = (rng.random(ROWS_WITH_HEADS) < 0.3).astype(int)
        columns[f"score_{name}"] = rng.normal(3 * labels)
        columns[f"label_{name}"] = labels
    table = folder / "findings.csv"
    pd.DataFrame(columns).to_csv(table, index=False)
    goal = ("--alpha", 0.2, "--delta", 0.1, "--budget", 800)
    seconds, _ = measure(
        *COMMAND, "audit", table, *goal, "--heads", *names, "--out", folder / f"{n_heads}.csv"
    )
    return seconds


def time_loading(folder: Path) -> float:
    """Return the median seconds of a process that only loads a calibration from JSON."""
    table = folder / "scores.csv"
    stored = folder / "calibration.json"
    pd.DataFrame({"score": range(200), "label": [0] * 100 + [1] * 100}).to_csv(table, index=False)
    measure(*COMMAND, "calibrate", table, "--alpha", 0.1, "--delta", 0.1, "--out", stored)
    program = "import sys, np_lightning; np_lightning.load_calibration(sys.argv[1])"
    return median(measure(sys.executable, "-c", program, stored)[0] for _ in range(5))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(f"load_calibration: {time_loading(Path(scratch)):.2f} s")
        for n_heads in (10, 40, 160):
            print(f"{n_heads} heads: {time_heads(n_heads, Path(scratch)):.1f} s")
    for n_subgroups in (50, 200, 1000):
        print(f"{n_subgroups} subgroups: {time_subgroups(n_subgroups):.1f} s")
