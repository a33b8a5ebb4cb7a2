"""The seeded inputs behind the fixtures of commit ebc373b. Changing them voids the fixtures."""

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import np_lightning as npl
from tests.training import toys

TARGET = {"alpha": 0.1, "delta": 0.1}
NOISE = {"m0": 0.95, "m1": 0.05}
BY_SITE = {"m0": {"north": 0.95, "south": 0.9}, "m1": {"north": 0.03, "south": 0.05}}
RATES = {0: 1.0, 1: 0.5}
HEADS = ["mass", "nodule", "scar"]

_random = np.random.RandomState(2)  # frozen across NumPy releases


def _noisy(true):
    return np.where(_random.rand(*true.shape) < 0.03, 1 - true, true)


def _scores(true):
    return _random.normal(2.5 * true).round(5)


N = 1200
TRUE = _random.randint(2, size=N)
SCORES, LABELS = _scores(TRUE), _noisy(TRUE)
UNSURE = np.where(np.arange(N) % 11, LABELS, -1)
GROUPS = _random.randint(N // 2, size=N)
SITES = np.where(np.arange(N) % 3, "north", "south")
HEAD_TRUE = _random.randint(2, size=(N, 3))
HEAD_SCORES, HEAD_LABELS = _scores(HEAD_TRUE), _noisy(HEAD_TRUE)
HEAD_UNSURE = np.where(_random.rand(N, 3) < 0.05, -1, HEAD_LABELS)
FEATURES = _random.normal(1.5 * TRUE[:, None], size=(N, 3)).round(3)
HEAD_FEATURES = HEAD_SCORES.round(3)
WITH_COPIES = np.r_[np.arange(N - 200), np.flatnonzero(LABELS[: N - 200] == 0)[:200]]  # as if oversampled
MASKS = _random.randint(2, size=(120, 4, 4))
PIXELS = _random.normal(1.5 * MASKS[..., None], size=(*MASKS.shape, 3))

# An audit is aimed only where the protected class is rare.
RARE_TRUE = (_random.rand(5000) > 0.15).astype(int)
RARE_SCORES, RARE_LABELS = _scores(RARE_TRUE), _noisy(RARE_TRUE)


class Linear(L.LightningModule):
    """It draws no random numbers, so every release of torch trains it alike."""

    def __init__(self, heads: bool = False):
        super().__init__()
        self.save_hyperparameters()
        self.weight = nn.Parameter(torch.eye(3) if heads else torch.tensor([0.5, 0.3, 0.4]))

    def forward(self, x):
        return x @ self.weight

    def training_step(self, batch, _):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1].clamp(min=0).float())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def floats(values):
    return torch.tensor(values, dtype=torch.float32)


def dataset(x=FEATURES, y=LABELS):
    return TensorDataset(floats(x), torch.tensor(y))


def loader(x=FEATURES, y=LABELS):
    return DataLoader(dataset(x, y), 400)


class Data(L.LightningDataModule):
    """Trains on shifted copies of the first held-out items."""

    def __init__(self, x=FEATURES, y=LABELS):
        super().__init__()
        self.x, self.y = x, y

    def train_dataloader(self):
        return loader(self.x[:50] + 0.1, self.y[:50])

    def calibration_dataloader(self):
        return loader(self.x, self.y)


def fit(callbacks, data, heads=False, epochs=1, ckpt_path=None):
    run = toys.trainer(*callbacks, max_epochs=epochs, enable_checkpointing=False)
    run.fit(Linear(heads), datamodule=data, ckpt_path=ckpt_path)
    return run


def callback(**options):
    return npl.NoisyNPCalibration(**TARGET | options, verbose=False)


def held_out_module(rows=slice(None), x=FEATURES, y=LABELS, **options):
    return npl.HeldOutDataModule(dataset(x[rows], y[rows]), batch_size=400, shuffle=False, **options)
