"""The paper's CIFAR-10 task: do not miss vehicles, when some labels are wrong."""

import numpy as np
from torch.utils.data import DataLoader

from np_lightning.stats.maths.noise import corrupt_labels
from np_lightning.stats.sampling.split import PAPER_SHARES, split_indices
from np_lightning.stats.settings import SplitMethod
from np_lightning.vision.cifar10_files import load_cifar10
from np_lightning.vision.splits import SplitImages


class CIFAR10DataModule(SplitImages):
    """Automobiles and trucks are class 0. A stratified share of all images gets corrupted labels and is
    split for training and calibration; the rest keep their true labels, for `test_dataloader` alone.

    Args:
        root: A folder of `{train,test}/<class>/` images, or torchvision's download folder.
        download: Fetch torchvision's archive if `root` has no images.
        m0: The share of vehicles among the images labelled vehicle.
        m1: The share of vehicles among the other images.
        noisy_share: The share of all images that gets corrupted labels.
        held_out: The shares of those labelled vehicle, and of the others, that are kept for calibration.
        batch_size: For training and scoring.
        seed: Drives both splits and the corruption. By default that of `seed_everything`, or 0.
        split_method: Of the split for calibration, as in `split_indices`.
    """

    decision_names = ("vehicle", "non-vehicle")
    held_out: tuple[float, float]

    def __init__(
        self,
        root: str,
        download: bool = False,
        m0: float = 0.95,
        m1: float = 0.05,
        noisy_share: float = 0.2,
        held_out: tuple[float, float] = PAPER_SHARES,
        batch_size: int = 128,
        seed: int | None = None,
        split_method: SplitMethod = "stratified",
    ) -> None:
        super().__init__(batch_size, seed)
        self.root, self.download, self.m0, self.m1 = root, download, m0, m1
        self.noisy_share, self.held_out, self.split_method = noisy_share, held_out, split_method

    def prepare_data(self) -> None:
        # Lightning runs this once per node, so one process downloads or fills the cache.
        if self.download or (self.trainer is not None and self.trainer.world_size > 1):
            load_cifar10(self.root, self.download)

    def setup(self, stage: str) -> None:
        if self.dataset is not None:
            return
        cifar = load_cifar10(self.root)
        labels = cifar.true_labels
        self.class_codes = {
            name.split("/")[1]: int(label) for name, label in zip(cifar.names, labels, strict=True)
        }
        self.evaluation, noisy = split_indices(labels, held_out=self.noisy_share, seed=self.seed)
        labels[noisy] = corrupt_labels(labels[noisy], self.m0, self.m1, seed=self.seed)
        second_seed = int(np.random.SeedSequence(self.seed).generate_state(1)[0])
        inner = split_indices(
            labels[noisy], held_out=self.held_out, seed=second_seed, split_method=self.split_method
        )
        self.adopt(
            cifar.images, labels, cifar.names, inner.with_sides(noisy[inner.train], noisy[inner.held_out])
        )

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.part(self.evaluation), batch_size=self.batch_size)
