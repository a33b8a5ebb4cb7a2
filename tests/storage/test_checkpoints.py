import errno
import json
import os
import pickle
import re
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO, CheckpointIO
from torch.optim.swa_utils import SWALR

import np_lightning as npl
from np_lightning.storage.weights import fingerprint
from tests.expect import others_may_warn
from tests.training.toys import (
    PROBE_ITEMS,
    SETTINGS,
    Net,
    X,
    Y,
    assert_live_right,
    assert_right,
    assert_same,
    callback,
    expected,
    fit,
    loader,
    read,
    train_loader,
    val_loader,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


def calibrated_files(folder="."):
    files = sorted(Path(folder).rglob("*.ckpt"))
    return [file.name for file in files if "np_calibration" in read(file) and assert_right(file)]


@pytest.mark.parametrize("weights_only", [False, True])
def test_best_and_last_each_get_their_own(weights_only):
    calibrating, best = (
        callback(),
        ModelCheckpoint("best", monitor="val_loss", save_weights_only=weights_only),
    )
    last = ModelCheckpoint("last", save_last=True, save_weights_only=weights_only)
    fit(calibrating, best, last, val=val_loader())
    assert assert_right(best.best_model_path).threshold != calibrating.calibration.threshold
    assert assert_right(last.last_model_path) == assert_right(last.best_model_path) == calibrating.calibration


@pytest.mark.parametrize(
    ("saving", "everything", "count"),
    [
        ({"monitor": "val_loss", "save_top_k": 3}, False, 1),
        ({"monitor": "val_loss", "save_top_k": 3}, True, 3),
        ({"save_top_k": -1}, False, 1),
        ({"save_top_k": -1}, True, 4),
        ({"save_top_k": -1, "every_n_train_steps": 6, "save_weights_only": True}, True, 4),
        ({}, True, 1),
    ],
)
def test_top_k(saving, everything, count):
    fit(callback(all_checkpoints=everything), ModelCheckpoint(".", **saving), val=val_loader(), max_epochs=4)
    assert len(calibrated_files()) == count


def test_all_checkpoints_remembers_across_a_resume():
    with pytest.raises(RuntimeError, match="crash"):
        fit(callback(all_checkpoints=True), Crash(), ModelCheckpoint(".", save_top_k=-1))
    fit(callback(all_checkpoints=True), ModelCheckpoint(".", save_top_k=-1), ckpt_path="epoch=2-step=18.ckpt")
    assert len(calibrated_files()) == 3


def test_a_link_stays_a_link():
    fit(callback(), ModelCheckpoint(".", save_last="link"))
    assert Path("last.ckpt").is_symlink()
    assert_right("last.ckpt")


def test_without_checkpointing():
    calibrating = callback()
    run = fit(calibrating, enable_checkpointing=False)
    assert not list(Path().rglob("*.ckpt"))
    run.save_checkpoint("later.ckpt")
    assert assert_right("later.ckpt") == calibrating.calibration
    run.save_checkpoint("bare.ckpt", weights_only=True)
    with pytest.raises(ValueError, match=r"no calibration.*calibrate_checkpoint"):
        npl.load_calibration("bare.ckpt")


def test_remote_path(tmp_path):
    folder = f"memory://{tmp_path.name}"
    saver = ModelCheckpoint(folder, monitor="val_loss")
    fit(callback(), saver, val=val_loader())
    assert npl.NPClassifier.from_checkpoint(saver.best_model_path, Net).calibration == assert_right(
        saver.best_model_path
    )
    assert len(fsspec.filesystem("memory").ls(folder)) == 1


class PickleIO(CheckpointIO):
    def __init__(self, suffix=""):
        self.suffix = suffix

    def save_checkpoint(self, checkpoint, path, storage_options=None):
        Path(path).parent.mkdir(exist_ok=True)
        Path(f"{path}{self.suffix}").write_bytes(pickle.dumps(checkpoint))

    def load_checkpoint(self, path, map_location=None):
        return pickle.loads(Path(f"{path}{self.suffix}").read_bytes())

    def remove_checkpoint(self, path):
        os.remove(f"{path}{self.suffix}")


@pytest.mark.parametrize("suffix", ["", ".pickle"])
def test_custom_checkpoint_io(suffix):
    io, saver = PickleIO(suffix), ModelCheckpoint("kept", monitor="val_loss")
    fit(callback(), saver, val=val_loader(), plugins=[io])
    found = npl.NPClassifier.from_checkpoint(saver.best_model_path, Net, checkpoint_io=io).calibration
    assert_same(found, expected(io.load_checkpoint(saver.best_model_path)["state_dict"]))
    assert len(os.listdir("kept")) == 1


def test_asynchronous_checkpoint_io():
    fit(callback(), ModelCheckpoint(".", save_top_k=-1), plugins=[AsyncCheckpointIO()])
    assert calibrated_files() == ["epoch=2-step=18.ckpt"]


def test_identical_weights_are_scored_once():
    class Counting(Net):
        scored = 0

        def forward(self, x):
            self.scored += len(x) * (self.global_step > 0)
            return super().forward(x)

    run = fit(
        callback(),
        ModelCheckpoint("a", save_last=True),
        ModelCheckpoint("b", every_n_train_steps=6),
        model=Counting(),
    )
    run.save_checkpoint("later.ckpt")
    assert (len(calibrated_files()), run.lightning_module.scored) == (4, len(X) + PROBE_ITEMS)


def test_state_that_a_module_saves_itself_follows_its_weights():
    class Tempered(Net):
        offset = 0.0

        def on_train_epoch_start(self):
            self.offset += 10

        def forward(self, x):
            return self.net(x) + torch.tensor([0, self.offset])

        def on_save_checkpoint(self, checkpoint):
            checkpoint["offset"] = self.offset

        def on_load_checkpoint(self, checkpoint):
            self.offset = checkpoint["offset"]

    saver = ModelCheckpoint(monitor="val_loss")
    assert fit(callback(), saver, model=Tempered(), val=val_loader()).lightning_module.offset == 30
    plain = expected(read(saver.best_model_path)["state_dict"])
    assert npl.load_calibration(saver.best_model_path).threshold == pytest.approx(
        plain.threshold + 20, abs=1e-4
    )


@pytest.fixture
def uncalibrated():
    return Path(fit().checkpoint_callback.best_model_path)


def test_calibrate_checkpoint_changes_nothing_else(uncalibrated):
    before = read(uncalibrated)
    uncalibrated.chmod(0o640)
    assert npl.calibrate_checkpoint(uncalibrated, Net, loader(), **SETTINGS) == assert_right(uncalibrated)
    after = read(uncalibrated)
    del after["np_calibration"]
    assert repr(after) == repr(before)
    assert after["state_dict"]._metadata == before["state_dict"]._metadata
    assert uncalibrated.stat().st_mode & 0o777 == 0o640
    assert os.listdir(uncalibrated.parent) == [uncalibrated.name]


def test_calibrate_checkpoint_again(uncalibrated):
    for alpha in (0.1, 0.2):
        npl.calibrate_checkpoint(uncalibrated, Net(), loader(), **{**SETTINGS, "alpha": alpha})
    assert npl.load_calibration(uncalibrated) == assert_right(uncalibrated, alpha=0.2)
    npl.calibrate_checkpoint(uncalibrated, Net, loader(), keep=True, out="both.ckpt", **SETTINGS)
    assert (
        assert_right("both.ckpt", alpha=0.1)
        != assert_right("both.ckpt", alpha=0.2)
        == npl.load_calibration(uncalibrated)
    )


def test_calibrate_checkpoint_keeps_the_protected_class():
    path = fit(callback(protected=1)).checkpoint_callback.best_model_path
    npl.calibrate_checkpoint(path, Net, loader(), **{**SETTINGS, "alpha": 0.2})
    assert_right(path, alpha=0.2, protected=1)


def test_a_full_disk_leaves_the_old_file(uncalibrated, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = uncalibrated.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        npl.calibrate_checkpoint(uncalibrated, Net, loader(), **SETTINGS)
    assert uncalibrated.read_bytes() == before
    assert os.listdir(uncalibrated.parent) == [uncalibrated.name]


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_the_old_file(uncalibrated):
    """Passing the file size limit kills the process inside the write."""
    before = uncalibrated.read_bytes()
    program = f"""
import resource, signal
from np_lightning.storage.checkpoint_files import read_checkpoint, write_checkpoint
checkpoint = read_checkpoint({str(uncalibrated)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
write_checkpoint(checkpoint, {str(uncalibrated)!r})
"""
    assert subprocess.run([sys.executable, "-B", "-c", program], check=False).returncode < 0
    assert [file.stat().st_size for file in uncalibrated.parent.glob(".partial-*/*")] == [2000]
    assert uncalibrated.read_bytes() == before


def test_each_refusal_has_its_own_message():
    path = Path(fit(callback()).checkpoint_callback.best_model_path)

    def refused(edit, message):
        checkpoint = read(path)
        edit(checkpoint)
        torch.save(checkpoint, "edited.ckpt")
        for load in (npl.load_calibration, lambda file: npl.NPClassifier.from_checkpoint(file, Net)):
            with pytest.raises(ValueError, match=message):
                load("edited.ckpt")

    refused(lambda c: c["state_dict"]["net.1.running_mean"].add_(1e-4), "do not match the fingerprint")
    refused(lambda c: c.pop("np_calibration"), "no calibration.*calibrate_checkpoint")
    refused(lambda c: c["np_calibration"].update(format_version=99), "version 99.*Upgrade")
    refused(lambda c: c.pop("state_dict"), "not a Lightning checkpoint")
    refused(lambda c: c.update(extra=Fraction(1, 2)), "weights_only=False")
    assert npl.load_calibration("edited.ckpt", weights_only=False) == npl.load_calibration(path)
    for size in (0, 100, path.stat().st_size - 10):
        Path("cut.ckpt").write_bytes(path.read_bytes()[:size])
        with pytest.raises(ValueError, match="cut off"):
            npl.load_calibration("cut.ckpt")
    with pytest.raises(FileNotFoundError):
        npl.load_calibration("absent.ckpt")


def test_of_pickled_functions_only_weight_averagings_own_is_let_in():
    path = fit(callback()).checkpoint_callback.best_model_path
    torch.save({**read(path), "lr_schedulers": [{"anneal_func": SWALR._cosine_anneal}]}, "averaged.ckpt")
    assert npl.load_calibration("averaged.ckpt") == npl.load_calibration(path)
    torch.save({**read(path), "lr_schedulers": [{"anneal_func": SWALR.get_lr}]}, "other.ckpt")
    with pytest.raises(ValueError, match="weights_only=False"):
        npl.load_calibration("other.ckpt")


def test_a_run_whose_hyperparameters_are_objects_is_still_calibrated():
    model, calibrating = Net(), callback()
    model.hparams["ratio"] = Fraction(1, 3)
    path = fit(calibrating, model=model).checkpoint_callback.best_model_path
    assert npl.load_calibration(path, weights_only=False) == calibrating.calibration


class Crash(Callback):
    def on_train_end(self, *_):
        raise RuntimeError("crash")


@pytest.mark.parametrize("folder", ["first", "elsewhere"])
@others_may_warn("The dirpath has changed", category="UserWarning")
def test_a_run_killed_before_calibration_ends_calibrated(folder):
    with pytest.raises(RuntimeError, match="crash"):
        fit(callback(), Crash(), ModelCheckpoint("first", save_last=True))
    assert calibrated_files() == []
    calibrating = callback()
    run = fit(calibrating, ModelCheckpoint(folder, save_last=True), ckpt_path="first/last.ckpt")
    assert run.global_step == 18
    assert calibrated_files() == ["epoch=2-step=18.ckpt", "last.ckpt"]
    assert_live_right(calibrating, run)


@pytest.mark.parametrize("how", ["resume", "second fit", "fine-tune"])
def test_more_training_never_carries_the_old_threshold(how):
    calibrating, model = callback(), Net()
    run = fit(calibrating, ModelCheckpoint(".", save_top_k=-1), model=model, max_epochs=2)
    path, old = run.checkpoint_callback.best_model_path, calibrating.calibration
    if how == "second fit":
        run.fit_loop.max_epochs = 4
        run.fit(model, train_loader())
    else:
        start = {"ckpt_path": path} if how == "resume" else {"model": Net.load_from_checkpoint(path)}
        run = fit(calibrating, ModelCheckpoint(".", "more-{epoch}", save_top_k=-1), max_epochs=4, **start)
    assert len(calibrated_files()) == 2
    assert assert_right(run.checkpoint_callback.best_model_path) == calibrating.calibration != old
    run.lightning_module.net[4].bias.data += 1
    run.save_checkpoint("changed.ckpt")
    assert "np_calibration" not in read("changed.ckpt")


def test_a_failure_after_training_saves_the_weights_and_says_how_to_finish():
    def breaks_later(module, batch):
        return module(batch[0]) * (float("nan") if module.global_step else 1), batch[1]

    model = Net()
    with pytest.raises(ValueError, match=r"(?s)NaN.*safe in.*calibrate_checkpoint") as failure:
        fit(callback(score_fn=breaks_later), model=model, enable_checkpointing=False)
    path = re.search(r"safe in (\S+)", str(failure.value))[1]
    assert_same(npl.calibrate_checkpoint(path, Net, loader(), **SETTINGS), expected(model.state_dict()))


def test_format_version_1_still_opens():
    classifier = npl.NPClassifier.from_checkpoint(FIXTURES / "format-1.ckpt", Net, alpha=0.1)
    assert_same(classifier.calibration, npl.calibrate(classifier.score(X), Y, **SETTINGS))
    assert npl.load_calibration(FIXTURES / "format-1.ckpt", name="audited").audit.checked0 > 0
    stored = json.loads((FIXTURES / "format-1.json").read_text())
    assert npl.Calibration.from_dict(stored).to_dict() == stored


def test_fingerprint_sees_names_shapes_values_and_extra_state():
    ones = torch.ones(4)
    states = [
        {"a": ones},
        {"b": ones},
        {"a": ones.view(2, 2)},
        {"a": ones + 1e-6},
        {"a": ones, "x": {"k": 1}},
        {"a": ones, "x": {"k": 2}},
        {},
    ]
    assert len(set(map(fingerprint, states))) == len(states)
    assert fingerprint({"_orig_mod.a": ones.bfloat16()}) == fingerprint(states[0])
