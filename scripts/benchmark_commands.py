"""Time the command line: python scripts/benchmark_commands.py CHECKPOINT CIFAR10_FOLDER."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from measure import measure

PYTHON = sys.executable
COMMAND = (PYTHON, "-m", "np_lightning")
MAKE_TABLE = """
import sys, numpy as np, pandas as pd
rng = np.random.default_rng(0)
labels = rng.integers(2, size=10**6)
scores = rng.normal(2.0 * (labels ^ (rng.random(10**6) > 0.95)))
pd.DataFrame({"score": scores, "label": labels}).to_csv(sys.argv[1], index=False)
"""

if __name__ == "__main__":
    checkpoint, images = sys.argv[1], Path(sys.argv[2], "train")
    print(f"--help: {median(measure(*COMMAND, '--help')[0] for _ in range(7)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "scores.csv")
        measure(PYTHON, "-c", MAKE_TABLE, table)
        load = (PYTHON, "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", table)
        calibrate = (*COMMAND, "calibrate", table, "--alpha", 0.1, "--delta", 0.1, "--m0", 0.95, "--m1", 0.05)
        pandas, ours = map(
            median, zip(*[(measure(*load)[0], measure(*calibrate)[0]) for _ in range(7)], strict=True)
        )
        print(
            f"a million rows: pandas alone {pandas:.2f} s, calibrate {ours:.2f} s, ratio {ours / pandas:.2f}"
        )
        for source in (images / "truck", images):
            seconds, megabytes = measure(
                *COMMAND, "predict", checkpoint, source, "--out", Path(folder, "out.csv")
            )
            print(
                f"predict on {len(list(source.rglob('*.*'))):,} images: {seconds:.1f} s, {megabytes:.0f} MB"
            )
