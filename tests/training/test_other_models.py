"""Models and batches of other shapes than a classifier's, and what the errors say of them."""

import dataclasses
import functools
import http.server
import threading
from pathlib import Path

import fsspec
import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger

import np_lightning as npl
from tests.expect import others_may_warn, warns
from tests.training.toys import (
    SETTINGS,
    Net,
    X,
    Y,
    assert_live_right,
    batches,
    callback,
    fit,
    loader,
    saved,
    trainer,
    val_loader,
)

ALONE = {"alpha": 0.1, "delta": 0.1, "rule": "original", "scores_from": "forward"}


class Nearest(L.LightningModule):
    """Its memory bank grows with each epoch."""

    def __init__(self):
        super().__init__()
        self.register_buffer("bank", torch.empty(0, 4))
        self.weight = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return torch.cdist(x, self.bank).amin(1)

    def training_step(self, x, _):
        self.bank = torch.cat([self.bank, x + self.current_epoch])
        self.log("train_epoch", float(self.current_epoch))
        return self.weight.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def test_a_model_that_scores_only_once_it_is_fitted():
    model, saver = Nearest(), ModelCheckpoint(monitor="train_epoch")
    ours = npl.NoisyNPCalibration(**ALONE, dataloader=torch.utils.data.DataLoader(X[100:], 50))
    trainer(ours, saver).fit(model, torch.utils.data.DataLoader(X[:100], 50))
    early = npl.NPClassifier.from_checkpoint(saver.best_model_path, Nearest)
    for bank, found in ((model.bank, ours.calibration), (X[:100], early.calibration)):
        wanted = npl.calibrate(
            torch.cdist(X[100:], bank).amin(1), None, alpha=0.1, delta=0.1, rule="original"
        )
        assert found.threshold == pytest.approx(wanted.threshold, abs=1e-5)
    assert (len(model.bank), len(early.model.bank)) == (300, 100)


class FittedAtTheEnd(Net):
    offset = None

    def forward(self, x):
        return self.net(x) + self.offset

    def on_train_end(self):
        self.offset = 0


def test_the_dry_run_can_be_left_out_as_its_error_says():
    with pytest.raises(npl.CalibrationError, match=r"NoneType.*dry_run=False"):
        fit(callback(), model=FittedAtTheEnd())
    ours = callback(dry_run=False)
    assert_live_right(ours, fit(ours, model=FittedAtTheEnd()))


class Validated:
    def __set_name__(self, _, name):
        self.name = f"_{name}"

    def __get__(self, instance, _):
        return instance and getattr(instance, self.name)

    def __set__(self, instance, value):
        if not isinstance(value, torch.Tensor) or not value.any():
            raise TypeError("it must be a tensor with something in it")
        setattr(instance, self.name, value)


@dataclasses.dataclass
class StrictBatch:
    x: torch.Tensor = Validated()
    weight: torch.Tensor = Validated()
    y: torch.Tensor = None


def test_a_batch_that_refuses_the_probes_variants_does_not_fail_the_run():
    ours = callback(dataloader=batches(lambda x, y: StrictBatch(x, 1 + x.abs(), y)))
    assert_live_right(ours, fit(ours))


class WithFeatures(Net):
    def forward(self, x):
        return self.net(x), x


@pytest.mark.parametrize(
    ("model", "make", "said"),
    [
        (
            Net,
            lambda x, y: (x, tuple({"boxes": torch.ones(1, 4), "labels": own[None]} for own in y)),
            r"a dict \('boxes': float32 \[1, 4\], 'labels': int64 \[1\]\).*labels_from",
        ),
        (Net, lambda x, y: (x, (y[:, None], None)), r"\(0: int64 \[50, 1\], 1: None\).*labels_from"),
        (Net, lambda x, y: (x, [[1, 2], [3]]), r"labels_from"),
        (
            WithFeatures,
            lambda x, y: (x, y),
            r"\(0: float32 \[50, 2\], 1: float32 \[50, 4\]\).*several tensors.*scores_from",
        ),
        (
            Net,
            lambda x, y: (x, y + (x[:, 0] > 1.5)),
            r"2 outputs per item, but 3 classes.*ordinal.*scores_from",
        ),
    ],
)
def test_one_error_shows_what_was_found_and_the_argument_to_pass(model, make, said):
    with pytest.raises(npl.CalibrationError, match=said) as refusal:
        fit(callback(dataloader=batches(make)), model=model())
    assert "ignore" not in str(refusal.value)
    assert "dry_run" not in str(refusal.value)


@others_may_warn("(quantiz|deprecated)", "Warning")
def test_quantised_weights_need_their_own_calibration():
    def int8(model):
        return torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}, torch.qint8)

    path = saved()
    served = npl.NPClassifier.from_checkpoint(path, Net)
    for attempt in (
        lambda: int8(served)(X),
        lambda: npl.NPClassifier(int8(served.model), served.calibration),
        lambda: npl.NPClassifier.from_checkpoint(path, int8(Net())),
        lambda: npl.calibrate_checkpoint(path, int8(Net()), loader(), **SETTINGS),
    ):
        with pytest.raises(npl.CalibrationError, match=r"quantised.*np_lightning\.calibrate"):
            attempt()
    small = int8(served.model)
    own = npl.calibrate(small(X), Y, **SETTINGS)
    assert np.mean(npl.NPClassifier(small, own)(X).numpy() == own.predict(small(X))) > 0.995


class Logs(Net):
    def __init__(self, where=None, name=None):
        super().__init__()
        self.where, self.name = where, name

    def note(self, hook):
        if hook == self.where:
            self.log(self.name, 1.0, on_epoch=True)

    def training_step(self, batch, index):
        self.note("training_step")
        return super().training_step(batch, index)

    def validation_step(self, *_):
        self.note("validation_step")

    def on_train_epoch_end(self):
        self.note("on_train_epoch_end")


@pytest.mark.parametrize(
    ("where", "name", "chose"),
    [
        ("training_step", "loss", False),
        ("training_step", "val_like", False),
        ("validation_step", "train_like", True),
        ("on_train_epoch_end", "accuracy", True),  # it may have been gathered in validation
        ("on_train_epoch_end", "loss/train", False),
    ],
)
@pytest.mark.parametrize("sanity_steps", [0, 1])
def test_it_goes_by_where_the_monitored_metric_was_logged(where, name, chose, sanity_steps):
    watched, ours = name + "_epoch" * (where == "training_step"), callback(dataloader=None)
    with npl.accept_warnings("validation-chose-model"):
        stopper = EarlyStopping(watched, check_on_train_epoch_end=True)
        fit(ours, stopper, model=Logs(where, name), val=val_loader(), num_sanity_val_steps=sanity_steps)
    assert [own.figures for own in ours.calibration.diagnostics] == [
        {"choosers": f"EarlyStopping by {watched!r}"}
    ] * chose


@others_may_warn("", "FutureWarning")
def test_every_head_gets_its_own_metrics_under_mlflow(monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    pytest.importorskip("mlflow")
    logger, labels = MLFlowLogger(tracking_uri=Path("runs").absolute().as_uri()), Y[:, None].expand(-1, 4)
    names = ["\u80ba\u708e", "<5mm", ">5mm", "plain name"]
    options = {"task": "multilabel", "head_names": names, "scores_from": lambda _, batch: batch[0]}
    ours = callback(m0=1, m1=0, dataloader=loader(y=labels), **options)
    fit(ours, logger=logger, max_epochs=1)
    logged = logger.experiment.get_run(logger.run_id).data.metrics
    found = [logged[f"np/{name}/threshold"] for name in ("head0", "head1_5mm", "head2_5mm", "plain name")]
    assert found == list(ours.calibration.thresholds)


def test_a_logger_that_refuses_does_not_fail_the_run():
    class Refuses(CSVLogger):
        def log_metrics(self, metrics, step=None):
            raise OSError("quota")

    ours = callback()
    with warns("not-logged", cause="quota"):
        run = fit(ours, logger=Refuses("."), max_epochs=1)
    assert_live_right(ours, run)


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cached_path_gives_the_calibration_that_was_just_stored(cache):
    fsspec.filesystem("memory").put(saved(), f"/{cache}.ckpt")
    url = f"{cache}::memory://{cache}.ckpt"
    assert npl.load_calibration(url).alpha == 0.1
    npl.calibrate_checkpoint(url, Net, loader(), alpha=0.2, delta=0.1)
    assert npl.load_calibration(url).alpha == npl.load_calibration(url.partition("::")[2]).alpha == 0.2


def test_a_large_file_on_a_server_without_ranges():
    model = Net()
    model.register_buffer("table", torch.zeros(3_000_000))
    path = Path(saved(model))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=path.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        found = npl.load_calibration(f"http://127.0.0.1:{server.server_port}/{path.name}")
        server.shutdown()
    assert found == npl.load_calibration(path)
