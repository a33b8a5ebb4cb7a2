"""Time the command line: python scripts/benchmark_commands.py [CHECKPOINT CIFAR10_FOLDER]."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from measure import measure

PYTHON = sys.executable
COMMAND = (PYTHON, "-m", "np_lightning")
MAKE_TABLE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv
rng, n = np.random.default_rng(0), int(sys.argv[2])
labels = rng.integers(2, size=n)
scores = rng.normal(2.0 * (labels ^ (rng.random(n) > 0.95)))
pa.csv.write_csv(pa.table({"id": np.arange(n), "score": scores, "label": labels}), sys.argv[1])
"""


def tables(folder: Path) -> None:
    table, stored = folder / "scores.csv", folder / "calibration.json"
    measure(PYTHON, "-c", MAKE_TABLE, table, 2 * 10**6)
    commands = {
        "pandas alone": (PYTHON, "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", table),
        "calibrate": (
            *COMMAND,
            "calibrate",
            table,
            "--alpha",
            0.1,
            "--delta",
            0.1,
            "--m0",
            0.95,
            "--out",
            stored,
        ),
        "predict": (*COMMAND, "predict", stored, table, "--out", folder / "out.csv"),
    }
    rounds = [{name: measure(*command) for name, command in commands.items()} for _ in range(5)]
    for name in commands:
        seconds, megabytes = (median(values) for values in zip(*(r[name] for r in rounds), strict=True))
        print(f"2 million rows, {name}: {seconds:.2f} s, {megabytes:.0f} MB")
    measure(PYTHON, "-c", MAKE_TABLE, table, 2 * 10**7)
    print("20 million rows, predict: {:.1f} s, {:.0f} MB".format(*measure(*commands["predict"])))


def images(checkpoint: str, train: Path, folder: Path) -> None:
    for source in (train / "truck", train):
        seconds, megabytes = measure(*COMMAND, "predict", checkpoint, source, "--out", folder / "out.csv")
        print(f"predict on {len(list(source.rglob('*.*'))):,} images: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    print(f"--help: {median(measure(*COMMAND, '--help')[0] for _ in range(7)):.2f} s")
    with tempfile.TemporaryDirectory() as scratch:
        tables(Path(scratch))
        if len(sys.argv) > 1:
            images(sys.argv[1], Path(sys.argv[2], "train"), Path(scratch))
