"""The whole job at a small size, on the handwritten digits that scikit-learn ships."""

import tempfile
from pathlib import Path

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from np_lightning.heldout.datamodule import HeldOutDataModule
from np_lightning.runtime.compat import quieten_lightning
from np_lightning.serving.classifier import NPClassifier
from np_lightning.stats.maths.noise import corrupt_labels
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import records_of
from np_lightning.stats.sampling.split import split_indices
from np_lightning.stats.settings import RuleName
from np_lightning.training.callback import NoisyNPCalibration
from np_lightning.training.trainer import Trainer

M0, M1 = 0.9, 0.1
_RULES: tuple[RuleName, ...] = ("umbrella", "exact", "original")


class DigitNet(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 2))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.layers(pixels / 8 - 1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def run_demo(seed: int) -> tuple[Calibration, dict[str, dict[str, float]]]:
    """The umbrella rule's calibration, and each rule's errors on true labels."""
    quieten_lightning()
    digits = load_digits()
    pixels, true = torch.tensor(digits.data, dtype=torch.float32), (digits.target >= 5).astype("int64")
    used, test = split_indices(true, held_out=0.35, seed=seed)
    noisy = torch.tensor(corrupt_labels(true[used], M0, M1, seed=seed))
    data = HeldOutDataModule(TensorDataset(pixels[used], noisy), seed=seed + 1)

    lightning.seed_everything(seed, verbose=False)
    callbacks = [
        NoisyNPCalibration(alpha=0.1, delta=0.1, m0=M0, m1=M1, rule=rule, seed=seed, verbose=False)
        for rule in _RULES
    ]
    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(
            max_epochs=40,
            devices=1,
            plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
            default_root_dir=folder,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(DigitNet(), datamodule=data, callbacks=callbacks)
        [checkpoint] = Path(folder).rglob("*.ckpt")
        classifiers = {rule: NPClassifier.from_checkpoint(checkpoint, DigitNet, rule=rule) for rule in _RULES}
    found = {rule: records_of(own.calibration)[None] for rule, own in classifiers.items()}
    errors = {
        str(rule): found[rule].errors(own.score(pixels[test]), true[test])
        for rule, own in classifiers.items()
    }
    return found["umbrella"], errors
