"""Work that needs no model must not wait for torch and Lightning, which take seconds to import."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.commands import TARGET, ok
from tests.draws import example

PAGE_FROM_PYTHON = """
labels = np.arange(2000) % 2
plan = npl.plan_audit(np.random.default_rng(0).normal(3 * labels), labels, 300, alpha=0.1, delta=0.1)
npl.write_recheck_page(plan, lambda position: f"Item {position}", "page.html")
"""
PAGE_BY_COMMAND = """
from np_lightning.cli.main import main
assert main("audit scores.csv --budget 300 --alpha .1 --delta .1 --out page.html".split()) == 0
"""


@pytest.mark.parametrize(
    ("program", "unneeded"),
    [
        ("npl.load_calibration('c.json').predict([0.5])", ["torch", "lightning", "pandas", "scipy.stats"]),
        (PAGE_FROM_PYTHON, ["torch", "lightning"]),
        (PAGE_BY_COMMAND, ["torch", "lightning"]),
    ],
    ids=["loading JSON", "a page of texts from Python", "a page of texts by command"],
)
def test_heavy_libraries_stay_out(program, unneeded):
    scores, labels = example()
    table = pd.DataFrame({"score": scores, "label": labels}).sample(frac=1, random_state=0)
    table.assign(text=[f"Message {row}" for row in range(len(table))]).to_csv("scores.csv", index=False)
    ok("calibrate", "scores.csv", *TARGET, "--out", "c.json")
    script = f"import sys, numpy as np, np_lightning as npl\n{program}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "np_lightning.stats.records.record" in done.stdout.split()
    assert set(unneeded) & set(done.stdout.split()) == set()
