"""Store a release's fixtures: `python -m tests.released.store FOLDER`, with that release installed."""

import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests.commands import TARGET, ok, result
from tests.pictures import make_folder
from tests.released import results, surface
from tests.released.results import FEATURES, LABELS, LEVELS, SCORES, TRUE
from tests.training import toys


def store_tables(out):
    results.write_scores("scores.csv")
    ok("audit", "scores.csv", "--budget", 120, "--rule", "audited", "--out", "audit.csv")
    sheet = pd.read_csv("audit.csv")
    sheet.assign(true_label=TRUE[sheet["position"]]).to_csv(out / "audit.csv", index=False)
    decided = {}
    for rule in results.RULES:
        noise = ("--audit", out / "audit.csv") if rule == "audited" else ("--m0", ".95", "--m1", ".05")
        ok("calibrate", "scores.csv", *TARGET, *noise, "--rule", rule, "--out", out / f"{rule}.json")
        decided[rule] = sum(row["decision"] for row in result("predict", out / f"{rule}.json", "scores.csv"))
    return decided


def store_modules(out):
    decided = {}
    for name, options, datamodule in (
        ("plain", {}, None),
        ("dicts", {"dataloader": results.dict_loader()}, None),
        ("score_fn", {"score_fn": results.second_logit}, None),
        ("hooks", {}, results.Doubling()),
    ):
        run = toys.trainer(toys.callback(**options), enable_checkpointing=False)
        run.fit(toys.Net(), datamodule or toys.train_loader())
        run.save_checkpoint(out / f"{name}.ckpt")
        classifier = npl.NPClassifier.from_checkpoint(
            out / f"{name}.ckpt", toys.Net, score_fn=options.get("score_fn"), datamodule=datamodule
        )
        decided[name] = "".join(map(str, classifier(toys.X + 0.01).tolist()))
    return decided


def store_images(out):
    make_folder(Path("photos"), results.PHOTOS, size=16)
    small = ("--model.widths", "[4,8]", "--model.image_size", 16, "--data.batch_size", 16)
    data = ("--data.root", "photos", "--data.protected", "tumour", "--trainer.max_epochs", 6)
    ok("fit", "--config", "configs/image_folder.yaml", *small, *data, "--out", "images.ckpt")
    shutil.copy("images.ckpt", out)
    config = Path("images.config.yaml").read_text().replace(str(Path("photos").absolute()), "photos")
    (out / "images.config.yaml").write_text(config)
    ok("audit", "images.ckpt", "--budget", 48, "--rule", "audited", "--out", "images-audit.csv")
    sheet = pd.read_csv("images-audit.csv")
    sheet["true_label"] = sheet["path"].str.split("/").str[0]
    sheet.to_csv(out / "images-audit.csv", index=False)
    audited = result("calibrate", "images.ckpt", "--rule", "audited", "--audit", out / "images-audit.csv")
    scores = [row["score"] for row in result("predict", out / "images.ckpt", "photos")]
    return {"image scores": scores[::10], "images audited": audited["threshold"]}


def store_pickles(out):
    estimator = npl.NoisyNPClassifier(LogisticRegression(), **LEVELS, protected=1).fit(FEATURES, LABELS)
    audit = {position: TRUE[position] for position in npl.choose_audit(LABELS, 200, "exact")}
    calibrations = [
        npl.calibrate(SCORES, LABELS, **LEVELS, rule="exact", audit=audit),
        npl.load_calibration(out / "plain.ckpt"),
    ]
    (out / "estimator.pickle").write_bytes(pickle.dumps(estimator))
    (out / "calibrations.pickle").write_bytes(pickle.dumps(calibrations))
    return {
        "estimator": "".join(map(str, estimator.predict(FEATURES + 0.01))),
        "pickled": [int(calibration.predict(SCORES).sum()) for calibration in calibrations],
    }


def store_study(out):
    ok("replicate", *results.STUDY, "--repeats", 4, "--shard", "0/2", "--out", out / "study")
    return {"study": result("replicate", *results.STUDY, "--repeats", 4, "--out", "whole")}


def write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        outcomes = {}
        for store in (store_tables, store_modules, store_images, store_pickles, store_study):
            outcomes |= store(folder)
        write_json(folder / "outcomes.json", outcomes)
        write_json(folder / "seeded.json", results.seeded_results())
        write_json(folder / "names.json", surface.python_names())
        write_json(folder / "flags.json", surface.flags())
