"""Four overlapping groups of CIFAR-10's classes as findings, from `fit` to ONNX.

python scripts/multilabel_cifar10.py CIFAR10_FOLDER OUT_FOLDER
"""

import sys
from pathlib import Path

import lightning as L
import numpy as np
import onnxruntime
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import np_lightning as npl
from np_lightning.report import write_report
from np_lightning.vision.cifar10_files import load_cifar10

FINDINGS = {
    "machine": ["airplane", "automobile", "ship", "truck"],
    "on wheels": ["automobile", "truck"],
    "flies": ["airplane", "bird"],
    "pet": ["cat", "dog"],
}
M0, M1, LABELLED = 0.95, 0.01, 16_000


class Findings(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        stages = [
            nn.Sequential(
                nn.Conv2d(before, after, 3, padding=1), nn.MaxPool2d(2), nn.BatchNorm2d(after), nn.ReLU()
            )
            for before, after in ((3, 24), (24, 48), (48, 96))
        ]
        self.net = nn.Sequential(*stages, nn.Flatten(), nn.Dropout(0.3), nn.Linear(96 * 16, len(FINDINGS)))

    def forward(self, images: Tensor) -> Tensor:
        return self.net(images.float() / 128 - 1)

    def training_step(self, batch: list[Tensor], _: int) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1].float())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


if __name__ == "__main__":
    L.seed_everything(0)
    cifar, out = load_cifar10(sys.argv[1]), Path(sys.argv[2])
    classes = [Path(name).parent.name for name in cifar.names]
    true = np.column_stack([np.isin(classes, members) for members in FINDINGS.values()]).astype(int)
    labelled, unseen = np.split(np.random.default_rng(0).permutation(len(true)), [LABELLED])
    # corrupt_labels counts class 0 as the protected one.
    noisy = [
        1 - npl.corrupt_labels(1 - column, M0, M1, seed=head) for head, column in enumerate(true[labelled].T)
    ]
    dataset = TensorDataset(torch.tensor(cifar.images[labelled]), torch.tensor(np.column_stack(noisy)))

    callback = npl.NoisyNPCalibration(
        0.1, 0.1, M0, M1, rule="exact", task="multilabel", head_names=list(FINDINGS)
    )
    trainer = L.Trainer(
        max_epochs=6, callbacks=[callback], default_root_dir=out, logger=False, enable_progress_bar=False
    )
    trainer.fit(Findings(), datamodule=npl.HeldOutDataModule(dataset))

    trainer.save_checkpoint(out / "model.ckpt")
    classifier = npl.NPClassifier.from_checkpoint(out / "model.ckpt", Findings)
    write_report(classifier.calibration, out / "report.html")
    npl.export(classifier, dataset.tensors[0][:2], out / "model.onnx")
    session = onnxruntime.InferenceSession(out / "model.onnx")
    batches = (cifar.images[part] for part in np.array_split(unseen, 100))
    decisions = np.concatenate([session.run(None, {"input": batch})[1] for batch in batches])
    for name, decided, own in zip(FINDINGS, decisions.T, true[unseen].T == 1, strict=True):
        print(
            f"{name}: ONNX on {len(own):,} unseen images: type I {1 - decided[own].mean():.3f}, type II "
            f"{decided[~own].mean():.3f}"
        )
