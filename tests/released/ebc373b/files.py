"""The files that users keep: the commands and runs that made them, and what is done with them later."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import np_lightning as npl
from tests.commands import TARGET, run
from tests.pictures import make_folder
from tests.released.ebc373b import facts
from tests.released.ebc373b.inputs import (
    BY_SITE,
    FEATURES,
    GROUPS,
    HEAD_FEATURES,
    HEAD_LABELS,
    HEAD_SCORES,
    HEAD_UNSURE,
    HEADS,
    MASKS,
    NOISE,
    PIXELS,
    SCORES,
    SITES,
    UNSURE,
    Data,
    Linear,
    callback,
    fit,
    floats,
    held_out_module,
)
from tests.released.results import PHOTOS

WORDS = np.array(["Malignant", "Benign", "Unsure"])  # the last is label -1
TEXT = ("text.csv", "--protected", "Malignant", "--higher", "Benign", "--ignore", "Unsure")
BY_SITE_FLAGS = ("--subgroups", "site", "--m0", "north=.95,south=.9", "--m1", "north=.03,south=.05")
HEAD_MASS = ("heads.csv", "--score-column", "score_mass", "--label-column", "label_mass", "--protected", 1)

SHEETS = {
    "uniform.csv": (*TEXT, "--budget", 250),
    "planned.csv": (*TEXT, *TARGET, "--budget", 250),
    "groups.csv": (*TEXT, *TARGET, "--budget", 350, "--groups", "patient"),
    "mass.csv": (*HEAD_MASS, *TARGET, "--budget", 300),
}
CALIBRATIONS = {
    "text": (*TEXT, "--m0", ".6", "--m1", ".3"),  # so much noise is not plausible, which gets a warning
    "sites": (*TEXT, *BY_SITE_FLAGS, "--rule", "exact"),
    "uniform": (*TEXT, "--rule", "audited", "--audit", "uniform.csv"),
    "planned": (*TEXT, "--audit", "planned.csv"),
    "groups": (*TEXT, "--audit", "groups.csv", "--groups", "patient"),
    "heads": ("heads.csv", "--heads", *HEADS, "--audit", "mass=mass.csv"),
}


def command(*arguments):
    status, out, err = run(*arguments)
    assert status == 0, err
    return out


def output(*arguments):
    return json.loads(command(*arguments, "--json"))


def write_tables():
    text = pd.DataFrame({"score": SCORES, "label": WORDS[UNSURE], "patient": GROUPS, "site": SITES})
    text.to_csv("text.csv", index=False)
    text.assign(score=SCORES + 2).to_csv("moved.csv", index=False)
    columns = {
        f"{kind}_{name}": values[:, at]
        for kind, values in (("score", HEAD_SCORES), ("label", HEAD_LABELS))
        for at, name in enumerate(HEADS)
    }
    pd.DataFrame(columns).to_csv("heads.csv", index=False)


def use_json(file):
    """The facts that the stored file gives, and each command's JSON output."""
    found, table = npl.load_calibration(file), "heads.csv" if file.stem == "heads" else "text.csv"
    outputs = {
        "calibrate": output("calibrate", *CALIBRATIONS[file.stem], *TARGET, "--out", "again.json"),
        "inspect": output("inspect", file),
        "predict": output("predict", file, table),
        "evaluate": json.loads(run("evaluate", file, table, "--json")[1]),
    }
    decided = [[value for key, value in row.items() if "decision" in key] for row in outputs["predict"]]
    outcome = {
        "stored": facts.of_calibration(found),
        "again": facts.of_calibration(npl.load_calibration("again.json")),
        "warned": bool(found.warnings),
        "provenance": facts.pick(found.provenance, "date version data digest"),
        "decisions": facts.digest(decided),
        "header": command("predict", file, table).splitlines()[0],
        "evaluation": {key: outputs["evaluate"][key] for key in ("n", "broken", "p_value", "type1", "type2")},
    }
    if table == "text.csv":
        outcome["status when moved"] = run("evaluate", file, "moved.csv")[0]
    return outcome, outputs


# For each checkpoint: its callbacks' arguments, its data, and what a later calibration is told.
CHECKPOINTS = {
    "subgroups": (
        [{**BY_SITE, "subgroups": SITES, "protected": 1, "ignore": -1, "rule": "exact"}],
        lambda: Data(y=UNSURE),
        {},
    ),
    "groups": ([{"rule": "weighted"}], lambda: held_out_module(groups=GROUPS), {"rule": "weighted"}),
    "named": (
        [{**NOISE, "name": "screen"}, {"name": "confirm", "protected": 1, "alpha": 0.05}],
        Data,
        {"name": "confirm", "keep": True},
    ),
    "heads": (
        [{"task": "multilabel", "head_names": HEADS, "ignore": -1, **NOISE}],
        lambda: Data(HEAD_FEATURES, HEAD_UNSURE),
        {},
    ),
    "masks": ([{"rule": "weighted", "protected": 1}], lambda: Data(PIXELS, MASKS), {"rule": "weighted"}),
}


def train(name, **options):
    settings, data, _ = CHECKPOINTS[name]
    callbacks = [callback(**own) for own in settings]
    return fit(callbacks, data(), heads=name == "heads", **options), callbacks


def use_checkpoint(file):
    settings, data, later = CHECKPOINTS[file.stem]
    x = floats({"heads": HEAD_FEATURES, "masks": PIXELS}.get(file.stem, FEATURES) + 0.01)
    names = [{"name": own["name"]} if "name" in own else {} for own in settings]
    served = [npl.NPClassifier.from_checkpoint(file, Linear, **which) for which in names]
    resumed, callbacks = train(file.stem, epochs=2, ckpt_path=file)
    npl.calibrate_checkpoint(
        file, Linear, data(), out="again.ckpt", device="cpu", alpha=0.2, delta=0.1, **later
    )
    return {
        "stored": [facts.of_calibration(npl.load_calibration(file, **which)) for which in names],
        "decisions": [facts.digest(model(x).numpy()) for model in served],
        "steps": resumed.global_step,
        "resumed": [facts.of_calibration(own.calibration) for own in callbacks],
        "again": [facts.of_calibration(npl.load_calibration("again.ckpt", **which)) for which in names],
    }


def make_photos():
    make_folder(Path("photos"), {name.title(): 2 * count for name, count in PHOTOS.items()}, size=16)


def use_images(folder):
    for name in ("images.ckpt", "images.config.yaml"):
        shutil.copy(folder / name, name)
    outputs = {
        "inspect": output("inspect", "images.ckpt"),
        "predict": output("predict", "images.ckpt", "photos"),
        "calibrate": output(
            "calibrate", "images.ckpt", "--audit", folder / "images.csv", "--out", "new.ckpt"
        ),
        "fit": output(
            "fit", "--config", "images.config.yaml", "--trainer.max_epochs", 3, "--out", "refit.ckpt"
        ),
    }
    outcome = {
        "stored": facts.of_calibration(npl.load_calibration("images.ckpt")),
        "scores": [row["score"] for row in outputs["predict"][::20]],
        "decisions": [row["decision"] for row in outputs["predict"][::20]],
        "audited": facts.of_calibration(npl.load_calibration("new.ckpt")),
        "trained again": facts.pick(npl.load_calibration("refit.ckpt"), "n0 n1 rule alpha class_names"),
    }
    return outcome, outputs
