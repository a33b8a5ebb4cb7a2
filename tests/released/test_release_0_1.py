"""What release 0.1 (commit 52bc116) offered and stored still works, with the same results."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch

import np_lightning as npl
from np_lightning.files import read_yaml, shipped_configs
from tests.commands import TARGET, ok, result
from tests.expect import may_warn
from tests.pictures import make_folder
from tests.released import results, surface
from tests.released.compare import assert_flags_kept, assert_names_kept, made_with
from tests.released.results import FEATURES, SCORES
from tests.training import toys

STORED = Path(__file__).parents[1] / "fixtures" / "release-0.1"


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


OUTCOMES = stored("outcomes")


def test_names_and_arguments():
    assert_names_kept(stored("names"), surface.python_names())


def test_flags():
    assert_flags_kept(stored("flags"), surface.flags())


def test_seeded_results():
    today = results.seeded_results()
    for name, released in stored("seeded").items():
        assert today[name] == pytest.approx(released, rel=1e-9), name


@pytest.mark.parametrize("rule", results.RULES)
def test_calibration_files_and_the_audit_sheet(rule):
    results.write_scores("scores.csv")
    file = STORED / f"{rule}.json"
    rows = result("predict", file, "scores.csv")
    assert list(rows[0]) == ["score", "label", "decision"]
    assert sum(row["decision"] for row in rows) == OUTCOMES[rule]
    assert result("inspect", file, "--report", "report.html") == stored(rule)

    noise = ("--audit", STORED / "audit.csv") if rule == "audited" else ("--m0", ".95", "--m1", ".05")
    again = result("calibrate", "scores.csv", *TARGET, *noise, "--rule", rule)
    for key, value in stored(rule).items():
        assert again[key] == (pytest.approx(value) if key.startswith("type2") else value), key


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {}),
        ("dicts", {}),
        ("score_fn", {"score_fn": results.second_logit}),
        ("hooks", {"datamodule": results.Doubling()}),
    ],
)
@may_warn("unchecked-format")
def test_checkpoints_of_the_callback(name, options):
    path, x = STORED / f"{name}.ckpt", toys.X + 0.01
    classifier = npl.NPClassifier.from_checkpoint(path, toys.Net, **options)
    assert "".join(map(str, classifier({"x": x} if name == "dicts" else x).tolist())) == OUTCOMES[name]
    assert torch.equal(classifier.decide(classifier.score_batch(classifier.as_batch(x))), classifier(x))
    entry = toys.read(path)["np_calibration"]
    assert classifier.calibration.to_dict().items() <= entry.items()
    assert set(entry) - set(classifier.calibration.to_dict()) == {"fingerprint", "others"}


def test_training_resumes():
    run = toys.fit(toys.callback(), ckpt_path=STORED / "plain.ckpt", max_epochs=4)
    assert run.global_step == 24
    toys.assert_right(run.checkpoint_callback.best_model_path)


@made_with("lightning", "2.6")
def test_checkpoint_config_and_audit_sheet_of_fit():
    make_folder(Path("photos"), results.PHOTOS, size=16)
    for name in ("images.ckpt", "images.config.yaml"):
        shutil.copy(STORED / name, name)
    scores = [row["score"] for row in result("predict", "images.ckpt", "photos")]
    assert scores[::10] == pytest.approx(OUTCOMES["image scores"], abs=1e-4)
    threshold = npl.load_calibration("images.ckpt").threshold
    assert result("calibrate", "images.ckpt")["threshold"] == pytest.approx(threshold, abs=1e-4)
    audited = result("calibrate", "images.ckpt", "--rule", "audited", "--audit", STORED / "images-audit.csv")
    assert audited["threshold"] == pytest.approx(OUTCOMES["images audited"], abs=1e-4)
    assert result("fit", "--config", "images.config.yaml", "--trainer.accelerator", "cpu")["n0"] == 33


# The pickle holds scikit-learn's own estimator, of the version that was current at the release.
@made_with("scikit-learn", "1.9")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles():
    estimator = pickle.loads((STORED / "estimator.pickle").read_bytes())
    assert "".join(map(str, estimator.predict(FEATURES + 0.01))) == OUTCOMES["estimator"]
    threshold = estimator.calibration_.threshold
    assert estimator.get_params()["protected"] == 1
    assert estimator.fit(FEATURES, results.LABELS).calibration_.threshold == pytest.approx(
        threshold, abs=1e-3
    )

    calibrations = pickle.loads((STORED / "calibrations.pickle").read_bytes())
    assert [calibration.predict(SCORES).sum() for calibration in calibrations] == OUTCOMES["pickled"]
    assert calibrations[1] == npl.load_calibration(STORED / "plain.ckpt")
    for calibration in calibrations:
        assert npl.Calibration.from_dict(calibration.to_dict()) == calibration
        assert repr(calibration.threshold) in str(calibration)


@pytest.mark.slow
def test_a_study_that_has_gained_rows_goes_on_as_it_began():
    options = (*results.STUDY[1:], "--repeats", 2)
    released = read_yaml(shipped_configs() / "studies" / "simulation-6.yaml")
    del released["default_kliep"]
    Path("simulation-6.yaml").write_text(json.dumps(released))
    ok("replicate", "simulation-6.yaml", *options, "--shard", "0/2", "--out", "begun")
    resumed, fresh = (
        result("replicate", "simulation-6", *options, "--out", out) for out in ("begun", "fresh")
    )
    assert resumed == [row for row in fresh if row["claim"] == "liu-tao"] != fresh


def test_a_half_finished_study_goes_on():
    shutil.copytree(STORED / "study", "study")
    ok("replicate", *results.STUDY, "--repeats", 1, "--out", "study", "--merge")
    rows = result("replicate", *results.STUDY, "--repeats", 4, "--out", "study")
    assert rows == [pytest.approx(row) for row in OUTCOMES["study"]]
