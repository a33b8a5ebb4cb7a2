"""What a re-checker's slips cost on CIFAR-10N, and what a second look wins back.

The table has a row per training image: its `score`, its `true` class, and the workers' labels `random1`,
`random2` and `aggregate`. Each draw's true errors are those on the whole table.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import np_lightning as npl

HELD_OUT, BUDGET, ALPHA, DELTA = 6300, 500, 0.1, 0.1
LOOKS = [("true", None), ("random2", None), ("random2", "aggregate"), ("random2", "true")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--repeats", type=int, default=1000)
    args = parser.parse_args()
    table = pd.read_csv(args.table)
    scores = table.pop("score").to_numpy()
    labels = {name: 1 - own.isin(["automobile", "truck"]).to_numpy() for name, own in table.items()}
    found = defaultdict(list)
    warnings.simplefilter("ignore", npl.CalibrationWarning)  # they are counted from the records
    for seed in range(args.repeats):
        rows = np.random.default_rng(seed).choice(len(scores), HELD_OUT)
        held_out = scores[rows], labels["random1"][rows]
        plan = npl.plan_audit(*held_out, BUDGET, alpha=ALPHA, delta=DELTA, seed=seed)
        for first, second in LOOKS:
            audit, again = plan.answer(labels[first][rows[plan.positions]]), []
            if second:
                look = npl.plan_second_look(audit, held_out[1])
                audit, again = look.answer(labels[second][rows[look.positions]]), look.positions
            calibration = npl.calibrate(*held_out, audit=audit)
            errors = calibration.errors(scores, labels["true"])
            has_slipped = any(own.code == "audit-slipped" for own in calibration.diagnostics)
            found[first, second].append((errors["type1"] > ALPHA, errors["type2"], len(again), has_slipped))
    print("first look, second look: violation rate, type II error, items looked at again, slip warnings")
    for looks, draws in found.items():
        means, errors_of = np.mean(draws, 0), np.std(draws, 0) / len(draws) ** 0.5
        print(looks, *(f"{mean:.3f} ({error:.3f})" for mean, error in zip(means, errors_of, strict=True)))


if __name__ == "__main__":
    main()
