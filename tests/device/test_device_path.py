"""Every path on a second device, against the CPU. tests/training/test_second_device.py runs this."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

import np_lightning as npl
from tests.device.stand_in import DEVICE, Backend, on_the_device
from tests.expect import may_warn
from tests.training.toys import (
    SETTINGS,
    Data,
    Net,
    X,
    Y,
    assert_right,
    callback,
    fit,
    loader,
    trainer,
    val_loader,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")
TARGET = {"alpha": 0.2, "delta": 0.2}


@pytest.fixture(autouse=True)
def _as_on_mps(monkeypatch):
    monkeypatch.setattr(Backend, "has_float64", False)


def best(model=None, **options):
    """An early file is best, so its weights are borrowed."""
    saver = ModelCheckpoint(monitor="val_loss")
    fit(callback(**options), saver, model=model, val=val_loader(), **on_the_device())
    return saver.best_model_path


def test_the_stand_in_is_as_strict_as_a_gpu():
    there = X.to(DEVICE)
    for mistake in (there.numpy, there.double, lambda: there + X):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()


@pytest.mark.parametrize("precision", [None, "bf16-true", "bf16-mixed", "64-true"])
@may_warn("ties")
def test_fit_recalibration_loading_serving_and_metrics(precision, monkeypatch):
    monkeypatch.setattr(Backend, "has_float64", precision == "64-true")
    path = best(precision=precision)
    stored = npl.load_calibration(path) if precision else assert_right(path)
    for device in ("cpu", DEVICE):
        again = npl.calibrate_checkpoint(
            path, Net, loader(), device=device, precision=precision, out="copy.ckpt", **SETTINGS
        )
        assert again.threshold == pytest.approx(
            stored.threshold, abs=0.03 if precision == "bf16-mixed" else 0
        )
    here, there = (npl.NPClassifier.from_checkpoint(path, Net, device=device) for device in (None, DEVICE))
    decisions = there(X)
    assert decisions.device == DEVICE
    assert (decisions.cpu() == here(X)).float().mean() >= (0.99 if precision == "bf16-mixed" else 1)
    there.verify(loader())
    for metric in (npl.TypeIError, npl.TypeIIError):
        found = metric(stored).to(DEVICE)(there.score(X), Y.to(DEVICE))
        assert found.item() == pytest.approx(metric(stored)(there.score(X).cpu(), Y).item())


class Scale(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor(2.0))  # and no parameter

    def forward(self, x):
        return self.scale[None] * x


def shaped(kind, n=240):
    torch.manual_seed(0)
    y = torch.randint(2, (n, *{"items": (), "heads": (3,), "masks": (6, 6), "tokens": (7,)}[kind]))
    x = torch.randn(*y.shape, *[2] * (kind == "tokens")) + (
        nn.functional.one_hot(y) if kind == "tokens" else y
    )
    return TensorDataset(x, y), {"task": "multilabel"} if kind == "heads" else {"rule": "weighted"}


@pytest.mark.parametrize("kind", ["items", "heads", "masks", "tokens"])
def test_each_kind_of_label_gets_the_cpus_threshold_with_no_wait_per_batch(kind):
    data, options = shaped(kind)
    torch.save({"state_dict": Scale().state_dict()}, "m.ckpt")

    def calibrated(device, size):
        before = Backend.waits
        found = npl.calibrate_checkpoint(
            "m.ckpt", Scale(), DataLoader(data, size), device=device, **TARGET, **options
        )
        return [head.threshold for head in found.by_head().values()], Backend.waits - before

    (wanted, _), (few, waits_with_few), (many, waits_with_many) = (
        calibrated("cpu", 20),
        calibrated(DEVICE, 120),
        calibrated(DEVICE, 20),
    )
    assert wanted == few == many
    assert 0 < waits_with_many == waits_with_few
    served = npl.NPClassifier.from_checkpoint("m.ckpt", Scale())
    wanted = served(data.tensors[0])
    assert torch.equal(served.to(DEVICE)(data.tensors[0]).cpu(), wanted)


class Centred(Net):
    centre = torch.zeros(4)

    def forward(self, x):
        return self.net(x - self.centre)


class MovesAtTheStart(Centred):
    def on_fit_start(self):
        self.centre = self.centre.to(self.device)


class MovesLater(Centred):
    def on_train_start(self):
        self.centre = self.centre.to(self.device)


class LoadsItsOwn(MovesAtTheStart):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["centre"] = self.centre

    def on_load_checkpoint(self, checkpoint):
        self.centre = checkpoint["centre"]


@pytest.mark.parametrize("kind", [MovesAtTheStart, MovesLater, LoadsItsOwn])
def test_tensors_that_a_module_moves_or_loads_itself(kind):
    assert_right(best(kind()))


class NeedsTheDevice(Net):
    def forward(self, x):
        if x.device != DEVICE:
            raise RuntimeError("no kernel for the CPU")
        return self.net(x)


def test_a_model_that_runs_on_the_device_alone():
    path = best(NeedsTheDevice())
    with pytest.raises(npl.CalibrationError, match="pass device="):
        npl.NPClassifier.from_checkpoint(path, NeedsTheDevice)
    assert npl.NPClassifier.from_checkpoint(path, NeedsTheDevice, device=DEVICE)(X).device == DEVICE


class AsksTheTrainer(Data):
    def on_after_batch_transfer(self, batch, _):
        devices = self.trainer.strategy.root_device, self.trainer.lightning_module.device
        return [batch[0] + torch.ones(4, device=devices[0]) - torch.ones(4, device=devices[1]), batch[1]]


def test_hooks_that_ask_the_trainer_where_they_are():
    run, model = trainer(callback(dataloader=None), **on_the_device()), Net()
    run.fit(model, datamodule=AsksTheTrainer())
    for source in (Net, model):  # whose Trainer is still attached, and on the device
        path = run.checkpoint_callback.best_model_path
        served = npl.NPClassifier.from_checkpoint(path, source, datamodule=AsksTheTrainer())
        wanted = served(X)
        assert torch.equal(served.to(DEVICE)(X).cpu(), wanted)


def test_a_finished_run_is_calibrated_after_lightning_has_left_the_device():
    fit(**on_the_device()).save_checkpoint("end.ckpt")
    fit(callback(), ckpt_path="end.ckpt", **on_the_device())
    assert_right("end.ckpt")


def test_data_and_indices_that_live_on_the_device():
    x, y, rows = X.to(DEVICE), Y.to(DEVICE), torch.arange(len(X), device=DEVICE)
    data = TensorDataset(x, y)
    for held_out in (
        DataLoader(Subset(data, rows), 200),
        DataLoader(data, 200, sampler=SubsetRandomSampler(rows)),
    ):
        assert_right(best(dataloader=held_out))
    assert npl.calibrate(list(x[:, 0]), list(y), **TARGET) == npl.calibrate(X[:, 0], Y, **TARGET)
    assert (npl.corrupt_labels(y, 0.9, 0.1) == npl.corrupt_labels(Y, 0.9, 0.1)).all()
    assert npl.split_indices(y)[1].tolist() == npl.split_indices(Y)[1].tolist()
    assert len(npl.HeldOutDataModule(Subset(data, rows)).calibration_dataloader().dataset) > 100
