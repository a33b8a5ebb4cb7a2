"""Store fixtures of format version 2: `python -m tests.released.format_2 tests/fixtures/format-2`."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import np_lightning as npl
from tests.commands import TARGET, ok
from tests.released.results import LABELS, SCORES, TRUE, dict_loader, write_scores
from tests.training import toys

LEVELS = {"alpha": 0.1, "delta": 0.1}
SITES = np.where(np.arange(len(SCORES)) % 3, "north", "south")


def digits(decisions):
    return "".join(map(str, np.ravel(decisions).tolist()))


def calibrations():
    unsure = np.where(np.arange(len(TRUE)) % 9, TRUE, -1)
    return {
        "subgroups": npl.calibrate(SCORES, unsure, **LEVELS, rule="exact", subgroups=SITES, ignore=-1),
        "groups": npl.calibrate(SCORES, TRUE, **LEVELS, rule="weighted", groups=np.arange(len(TRUE)) // 2),
        "alone": npl.calibrate(SCORES[TRUE == 0], TRUE[TRUE == 0], **LEVELS, rule="original"),
    }


def store_checkpoints(out):
    heads = {"task": "multilabel", "head_names": ["a", "b"], "leave_out": ["a"], "m0": 1, "m1": 0}
    for name, options in (
        ("heads", {**heads, "dataloader": toys.loader(y=toys.Y[:, None].repeat(1, 2))}),
        ("dicts", {"dataloader": dict_loader()}),
    ):
        run = toys.trainer(toys.callback(**options), enable_checkpointing=False)
        run.fit(toys.Net(), toys.train_loader())
        run.save_checkpoint(out / f"{name}.ckpt")
        yield name, digits(npl.NPClassifier.from_checkpoint(out / f"{name}.ckpt", toys.Net)(toys.X + 0.01))


def store_sheet(out):
    write_scores(out / "scores.csv")
    ok(
        "audit",
        out / "scores.csv",
        *TARGET,
        "--budget",
        150,
        "--rule",
        "weighted",
        "--out",
        out / "audit.csv",
    )
    sheet = pd.read_csv(out / "audit.csv")
    sheet.assign(true_label=TRUE[sheet["position"]]).to_csv(out / "audit.csv", index=False)
    weighted = ("--rule", "weighted", "--audit", out / "audit.csv")
    ok("calibrate", out / "scores.csv", *TARGET, *weighted, "--out", out / "weighted.json")
    (out / "scores.csv").unlink()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    outcomes = dict(store_checkpoints(folder))
    store_sheet(folder)
    npl.plan_audit(SCORES, LABELS, 150, **LEVELS).save(folder / "plan.json")
    for name, calibration in calibrations().items():
        (folder / f"{name}.json").write_text(json.dumps(calibration.to_dict()))
        outcomes[name] = digits(calibration.predict(SCORES))
    (folder / "calibrations.pickle").write_bytes(pickle.dumps(calibrations()))
    (folder / "outcomes.json").write_text(json.dumps(outcomes))
