import random
import subprocess
import sys
import warnings
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch import callbacks as cb
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.overrides import TorchFunctionMode

import np_lightning as npl
from tests.draws import has_warning
from tests.expect import CLAIM, may_warn, others_may_warn, warns
from tests.training.toys import (
    QUIET,
    SETTINGS,
    Data,
    Net,
    Steps,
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
    scores_of,
    train_loader,
    trainer,
    val_loader,
)


def test_fit_takes_callbacks_for_that_call_alone():
    class SelfContained(Net):
        def train_dataloader(self):
            return train_loader()

        def val_dataloader(self):
            return loader()

    run, model = npl.Trainer(max_epochs=2, **QUIET), SelfContained()
    before = list(run.callbacks)
    run.fit(model, callbacks=[npl.NoisyNPCalibration(alpha=0.1, delta=0.1, m0=0.95, m1=0.05)])
    assert run.callbacks == before
    run.save_checkpoint("later.ckpt")
    assert assert_right("later.ckpt") == assert_right(run.checkpoint_callback.best_model_path)
    run.fit_loop.max_epochs = 3
    run.fit(model)
    assert "np_calibration" not in read(run.checkpoint_callback.best_model_path)


def test_a_checkpoint_callback_given_to_fit_replaces_the_default():
    npl.Trainer(max_epochs=2, **QUIET).fit(
        Net(), train_loader(), callbacks=[cb.ModelCheckpoint("own", "a"), callback()]
    )
    assert list(Path().rglob("*.ckpt")) == [Path("own/a.ckpt")]
    assert_right("own/a.ckpt")


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact", "audited"])
@pytest.mark.parametrize("protected", [0, 1])
@may_warn(CLAIM)
def test_equals_calibrate_on_the_held_out_scores(rule, protected):
    settings = {"rule": rule, "protected": protected, "seed": 3}
    if rule != "original":
        settings["audit"] = {p: Y[p] for p in npl.choose_audit(Y, 150, rule, protected=protected)}
    calibrating = callback(**settings)
    run = fit(calibrating)
    assert assert_right(run.checkpoint_callback.best_model_path, **settings) == calibrating.calibration


def test_order_of_search_for_held_out_data():
    class WithOwn(Net):
        def calibration_dataloader(self):
            return loader(X[:300], Y[:300])

    def size(model, data, **options):
        calibrating = callback(**{"dataloader": None, **options})
        trainer(calibrating, max_epochs=1).fit(model, *data)
        return calibrating.calibration.n0 + calibrating.calibration.n1

    assert size(WithOwn(), [Data()], dataloader=loader(X[:250], Y[:250])) == 250
    assert size(WithOwn(), [Data()]) == 401
    assert size(WithOwn(), [train_loader(), val_loader()]) == 300
    assert size(Net(), [train_loader(), [val_loader()]]) == 200


class WithPlateau(Net):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return {
            "optimizer": optimizer,
            "lr_scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer),
            "monitor": "val_loss",
        }


@pytest.mark.parametrize(
    ("chooser", "model"),
    [
        ([], Net),
        ([cb.EarlyStopping("val_loss")], Net),
        ([cb.ModelCheckpoint(monitor="val_loss")], Net),
        ([], WithPlateau),
    ],
)
def test_warns_once_if_validation_chose_the_model(chooser, model):
    shared, separate = callback(dataloader=None), callback(alpha=0.2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(shared, separate, *chooser, model=model(), val=val_loader())
    chosen = bool(chooser) or model is WithPlateau
    assert has_warning(shared.calibration, "validation-chose-model") == chosen
    assert sum("chose the model" in str(warning.message) for warning in caught) == chosen
    assert separate.calibration.warnings == ()


def test_logs_prints_and_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr("np_lightning.progress.FIRST_SECONDS", 0)
    calibrating, logger = callback(), CSVLogger(".")
    fit(calibrating, logger=logger, enable_progress_bar=True)
    assert str(calibrating.calibration.threshold) in Path(logger.log_dir, "metrics.csv").read_text()
    shown = capsys.readouterr()
    assert calibrating.calibration.brief() in shown.out
    assert "Scoring: 1 of " in shown.err


@others_may_warn("in eval mode at the start of training", category="UserWarning")
def test_leaves_training_modes_and_random_state_as_found():
    class Frozen(Net):
        def __init__(self):
            super().__init__()
            self.net[1].eval().requires_grad_(False)

        def forward(self, x):
            random.random(), np.random.random(), torch.rand(1)
            return super().forward(x)

    outcomes = []
    for callbacks in ([], [callback()]):
        L.seed_everything(1)
        model = fit(*callbacks, model=Frozen()).lightning_module
        modes = [part.training for part in model.modules()]
        outcomes.append(
            (
                modes,
                scores_of(model.state_dict()).tolist(),
                random.random(),
                np.random.random(),
                torch.rand(1).item(),
            )
        )
    assert outcomes[0] == outcomes[1]


def test_scores_before_teardown_in_eval_and_inference_mode():
    events = []

    class Watched(Net):
        def forward(self, x):
            events.append(("scored", self.training, torch.is_inference_mode_enabled()))
            return super().forward(x)

        def cpu(self):
            events.append("teardown")
            return super().cpu()

    fit(callback(), cb.ModelCheckpoint(monitor="val_loss", save_last=True), model=Watched(), val=val_loader())
    # One rehearsal batch, then nine and two of the probe each for the final weights and the best.
    assert events[1:] == [("scored", False, True)] * 22 + ["teardown"]


@may_warn("output-like-embedding")
def test_the_loop_reads_no_value_on_the_host():
    class CountReads(TorchFunctionMode):
        reads = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            names = (
                "item",
                "tolist",
                "numpy",
                "cpu",
                "nonzero",
                "__bool__",
                "__float__",
                "__int__",
                "__index__",
                "__array__",
            )
            self.reads += function.__name__ in names
            return function(*args, **(kwargs or {}))

    path, reads = fit(model=Net(3)).checkpoint_callback.best_model_path, []
    for batch_size in (200, 10):
        with CountReads() as counter:
            npl.calibrate_checkpoint(path, Net, loader(batch_size=batch_size), **SETTINGS)
        reads.append(counter.reads)
    assert 0 < reads[0] == reads[1]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_on_a_gpu(precision):
    devices = set()

    def score_fn(module, batch):
        devices.add(batch[0].device.type)
        return module(batch[0]), batch[1]

    run = fit(callback(score_fn=score_fn), accelerator="cuda", devices=1, precision=precision)
    assert devices == {"cuda"}
    assert_right(run.checkpoint_callback.best_model_path)


def averagers():
    yield lambda: cb.StochasticWeightAveraging(0.05, swa_epoch_start=1, device="cpu")
    if hasattr(cb, "WeightAveraging"):
        yield cb.WeightAveraging


@pytest.mark.parametrize("averager", list(averagers()))
@pytest.mark.parametrize("weights_only", [False, True])
def test_weight_averaging_in_either_order(averager, weights_only):
    results = []
    for order in (1, -1):
        calibrating, saver = (
            callback(),
            cb.ModelCheckpoint(f"order{order}", save_last=True, save_weights_only=weights_only),
        )
        run = fit(*[calibrating, averager()][::order], saver, max_epochs=4)
        assert_live_right(calibrating, run)
        run.save_checkpoint("later.ckpt")
        results.append(
            [
                calibrating.calibration,
                *map(assert_right, (saver.best_model_path, saver.last_model_path, "later.ckpt")),
            ]
        )
    assert results[0] == results[1]


def test_weights_that_the_module_changes_at_the_very_end():
    class LateChange(Net):
        def on_train_end(self):
            self.net[4].bias.data[1] += 1

    class TooLate(Net):
        on_fit_end = LateChange.on_train_end

    calibrating = callback()
    assert_live_right(calibrating, fit(calibrating, model=LateChange()))
    with warns("weights-changed-at-end"):
        fit(calibrating, model=TooLate())
    assert calibrating.calibration is None


@pytest.mark.parametrize(
    "options",
    [
        {"max_steps": 10},
        {"max_time": {"milliseconds": 1}, "min_steps": 10},
        {"limit_val_batches": 1},
        {"limit_val_batches": 0},
    ],
)
def test_early_ends_and_limits_use_all_held_out_data(options):
    calibrating = callback(dataloader=None)
    run = fit(calibrating, val=loader(), **options)
    assert_live_right(calibrating, run)
    assert_right(run.checkpoint_callback.best_model_path)


def test_early_stopping():
    calibrating = callback()
    run = fit(calibrating, cb.EarlyStopping("val_loss", patience=1), val=val_loader(), max_epochs=9)
    assert run.current_epoch == 3
    assert_live_right(calibrating, run)


def test_fast_dev_run_checks_but_says_that_it_does_not_calibrate():
    calibrating = callback()
    with warns("fast-dev-run"):
        fit(calibrating, fast_dev_run=True)
    assert calibrating.calibration is None


def test_tuner_searches_are_not_calibrated():
    calibrating, model, data = callback(), Net(), Data()
    run = trainer(calibrating)
    Tuner(run).lr_find(model, datamodule=data, num_training=15, update_attr=False)
    Tuner(run).scale_batch_size(model, datamodule=data, max_trials=2)
    assert calibrating.calibration is None
    run.fit(model, datamodule=data)
    assert_right(run.checkpoint_callback.best_model_path)


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_models(whole):
    model = Net()
    if whole:
        model = torch.compile(model, backend="eager")
    else:
        model.net = torch.compile(model.net, backend="eager")
    path = fit(callback(), model=model).checkpoint_callback.best_model_path
    assert_right(path)
    assert torch.allclose(
        npl.NPClassifier.from_checkpoint(path, Net).score(X).double(),
        scores_of(read(path)["state_dict"]),
        atol=1e-6,
    )


def test_lazy_modules_still_train():
    model = Net()
    model.net[0] = torch.nn.LazyLinear(8)
    assert_right(fit(callback(), model=model).checkpoint_callback.best_model_path)


@pytest.mark.parametrize(
    ("trained", "asked", "served", "dtype"),
    [
        ("bf16-mixed", None, "32-true", torch.float32),
        ("bf16-true", None, "32-true", torch.float32),
        ("16-true", None, "32-true", torch.float32),
        ("64-true", None, "64-true", torch.float64),
        ("bf16-true", "bf16-true", "bf16-true", torch.bfloat16),
        ("32-true", "bf16-true", "bf16-true", torch.bfloat16),
    ],
)
@may_warn("trained-in-other-precision")
def test_calibrates_as_the_model_will_be_served(trained, asked, served, dtype):
    run = fit(
        callback(precision=asked), cb.ModelCheckpoint(monitor="val_loss"), val=val_loader(), precision=trained
    )
    plain = fit(val=val_loader(), precision=trained, enable_checkpointing=False)
    torch.testing.assert_close(
        run.lightning_module.state_dict(), plain.lightning_module.state_dict(), rtol=0, atol=0
    )
    path = run.checkpoint_callback.best_model_path
    found = assert_right(path, dtype=dtype)
    assert found.scoring.precision == served
    assert has_warning(found, "trained-in-other-precision") == (asked is None and "16-true" in trained)
    with torch.autocast("cpu"):  # a caller's own autocast must not leak in
        scores = npl.NPClassifier.from_checkpoint(path, Net).score(X)
    assert torch.allclose(scores.double(), scores_of(read(path)["state_dict"], dtype=dtype), atol=1e-5)


def test_mixed_precision_serving():
    path = fit(callback(precision="bf16-mixed")).checkpoint_callback.best_model_path
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(npl.load_calibration(path), expected(read(path)["state_dict"]))


def test_half_precision_scores_are_not_taken_in_silence():
    calibrating = callback()
    fit(calibrating)
    with warns("half-precision-scores"):
        calibrating.calibration.predict(torch.zeros(3, dtype=torch.bfloat16))


def test_two_callbacks():
    path = fit(callback(), callback(alpha=0.2)).checkpoint_callback.best_model_path
    assert assert_right(path, alpha=0.2).threshold < assert_right(path, alpha=0.1).threshold
    with pytest.raises(ValueError, match=r"Choose one.*alpha=0.1.*alpha=0.2"):
        npl.load_calibration(path)
    with pytest.raises(ValueError, match="name="):
        fit(callback(), callback(seed=1))
    path = fit(callback(name="a"), callback(seed=1, name="b")).checkpoint_callback.best_model_path
    assert npl.load_calibration(path, name="b").seed == 1


@may_warn("validation-chose-model")
def test_pytorch_lightning_package():
    class Twin(Steps, pl.LightningModule):
        pass

    calibrating, saver = callback(dataloader=None), pl.callbacks.ModelCheckpoint(monitor="val_loss")
    pl.Trainer(max_epochs=3, callbacks=[calibrating, saver], **QUIET).fit(Twin(), train_loader(), loader())
    assert has_warning(assert_right(saver.best_model_path), "validation-chose-model")
    assert npl.NPClassifier.from_checkpoint(saver.best_model_path, Twin)(X).shape == (401,)


def test_configure_callbacks():
    class Configured(Net):
        def configure_callbacks(self):
            return callback()

    assert_right(fit(model=Configured()).checkpoint_callback.best_model_path)


@others_may_warn("No seed found", category="UserWarning")
def test_lightning_cli_config(monkeypatch):
    Path("run.yaml").write_text(
        "trainer:\n  max_epochs: 2\n  callbacks:\n  - class_path: np_lightning.NoisyNPCalibration\n"
        "    init_args: {alpha: 0.1, delta: 0.1, m0: 0.95, m1: 0.05, rule: exact, protected: 1}\n"
    )
    monkeypatch.setattr(sys, "argv", ["train.py", "fit", "--config", "run.yaml"])
    path = LightningCLI(Net, Data, trainer_defaults=QUIET).trainer.checkpoint_callback.best_model_path
    assert npl.NPClassifier.from_checkpoint(path, Net).calibration == assert_right(
        path, rule="exact", protected=1
    )


@pytest.mark.slow
def test_loads_where_the_package_is_not_installed():
    path = fit(callback(all_checkpoints=True)).checkpoint_callback.best_model_path
    program = f"""
import sys; sys.modules["np_lightning"] = None
import torch, lightning
class Bare(lightning.LightningModule):
    def __init__(self, outputs, lr): super().__init__()
print(torch.load({path!r}, weights_only=True)["np_calibration"]["threshold"])
Bare.load_from_checkpoint({path!r}, strict=False)
"""
    shown = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    assert float(shown) == npl.load_calibration(path).threshold


def test_trainer_test_logs_both_errors():
    test_x, test_y = val_loader().dataset.tensors
    run = fit(callback(), cb.ModelCheckpoint(monitor="val_loss", save_weights_only=True), val=val_loader())
    path = run.checkpoint_callback.best_model_path
    released = scores_of(read(path)["state_dict"], test_x) > npl.load_calibration(path).threshold
    wanted = {
        "np/test_type1": released[test_y == 0].double().mean().item(),
        "np/test_type2": 1 - released[test_y == 1].double().mean().item(),
    }
    for tester in (run, trainer(callback(dataloader=None))):
        assert tester.test(Net(), val_loader(), ckpt_path=path, verbose=False) == [pytest.approx(wanted)]
    with warns("test-errors-not-logged"):
        assert not any(trainer(callback()).test(Net(), val_loader(), verbose=False))
