"""Small models and data for real Trainers, and an oracle that shares no scoring code with the package."""

import fsspec
import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import SWALR
from torch.utils.data import DataLoader, TensorDataset, default_collate

import np_lightning as npl

SETTINGS = {"alpha": 0.1, "delta": 0.1, "m0": 0.95, "m1": 0.05}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
PROBE_ITEMS = 8  # four made-up ones, twice


def points(n, seed):
    rng = np.random.default_rng(seed)
    true = rng.integers(2, size=n)
    x = rng.normal(size=(n, 4)) + true[:, None]
    return torch.tensor(x, dtype=torch.float32), torch.tensor(np.where(rng.random(n) < 0.05, 1 - true, true))


X, Y = points(401, 1)


def loader(x=X, y=Y, batch_size=50, **options):
    return DataLoader(TensorDataset(x, y), batch_size, **options)


def train_loader():
    return loader(*points(192, 0), 32, shuffle=True)


def val_loader():
    return loader(*points(200, 2))


class Steps:
    """An ordinary module's methods, without a base class, so that both Lightning packages can use them."""

    def __init__(self, outputs: int = 2, lr: float = 0.03):
        super().__init__()
        self.save_hyperparameters({"outputs": outputs, "lr": lr})
        torch.manual_seed(0)
        self.net = nn.Sequential(
            nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, outputs)
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, _):
        logits, y = self.net(batch[0]), batch[1]
        if logits.shape[1] == 1:
            return nn.functional.binary_cross_entropy_with_logits(logits[:, 0], y.to(logits.dtype))
        return nn.functional.cross_entropy(logits, y)

    def validation_step(self, batch, _):
        self.log(
            "val_loss", float(abs(self.current_epoch - 1)), batch_size=1, sync_dist=True
        )  # epoch 1 is best

    def test_step(self, batch, _):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.hparams.lr, eps=1e-4)


class Net(Steps, L.LightningModule):
    pass


class Data(L.LightningDataModule):
    def __init__(self, batch_size: int = 32):
        super().__init__()
        self.batch_size = batch_size

    def train_dataloader(self):
        return train_loader()

    def val_dataloader(self):
        return val_loader()

    def calibration_dataloader(self):
        return loader()


def callback(**options):
    return npl.NoisyNPCalibration(**{**SETTINGS, "dataloader": loader(), **options})


def trainer(*callbacks, **options):
    return L.Trainer(**{**QUIET, "max_epochs": 3, "callbacks": list(callbacks), **options})


def fit(*callbacks, model=None, val=None, ckpt_path=None, **options):
    run = trainer(*callbacks, **options)
    run.fit(Net() if model is None else model, train_loader(), val, ckpt_path=ckpt_path)
    return run


def read(path):
    # Older torch pickles a function in weight averaging's scheduler.
    with fsspec.open(str(path)) as stream, torch.serialization.safe_globals([getattr, SWALR]):
        return torch.load(stream, weights_only=True)


def scores_of(state_dict, x=X, dtype=torch.float32):
    model = (
        Net(len(state_dict[[name for name in state_dict if name.endswith("4.bias")][-1]])).to(dtype).eval()
    )
    model.load_state_dict({name.replace("_orig_mod.", ""): value for name, value in state_dict.items()})
    with torch.no_grad():
        logits = model(x.to(dtype)).double()
    return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits.squeeze(1)


def expected(state_dict, x=X, y=Y, dtype=torch.float32, **settings):
    return npl.calibrate(scores_of(state_dict, x, dtype), y, **{**SETTINGS, **settings})


def assert_same(found, wanted):
    assert found.threshold == pytest.approx(wanted.threshold, abs=1e-5)
    assert (found.n0, found.n1, found.type2) == (wanted.n0, wanted.n1, wanted.type2)


def assert_right(path, **settings):
    """The file's threshold is the one for the weights beside it."""
    found = npl.load_calibration(path, alpha=settings.get("alpha"))
    assert_same(found, expected(read(path)["state_dict"], **settings))
    return found


def assert_live_right(calibrating, run, **settings):
    assert_same(calibrating.calibration, expected(run.lightning_module.state_dict(), **settings))


def saved(model=None, **options):
    """The path of a calibrated checkpoint."""
    return fit(callback(**options), model=model, max_epochs=2).checkpoint_callback.best_model_path


def batches(make, x=X, y=Y, batch_size=50):
    """A loader whose batches are `make(x, y)`."""
    return DataLoader(TensorDataset(x, y), batch_size, collate_fn=lambda items: make(*default_collate(items)))
