"""What the image data modules share: a training part, a held-out part, and a record of the split."""

import os
from collections.abc import Sequence
from typing import Any

import lightning
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from np_lightning.heldout.datamodule import SplitPart, require_same_split, training_loader
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.sampling.split import Split
from np_lightning.stats.sampling.split_copies import Splitter, split_digest


class LabelledImages(Dataset):
    """uint8 images, from anything that can be indexed, with labels 0 (protected) and 1."""

    def __init__(self, images: Any, labels: NDArray) -> None:
        self.images, self.labels = images, labels.tolist()

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return torch.as_tensor(self.images[index]), self.labels[index]


class SplitImages(lightning.LightningDataModule):
    """Subclasses call `adopt` in `setup`.

    Attributes:
        names: A name per item, such as its path below the root.
        labels: 0 for items labelled protected, 1 for the rest.
        decision_names: What to call those two.
        class_codes: The label, 0 or 1, of each class name in its normalised form.
        image_size, bit_depth: How to read images without a Trainer. By default as the model says.
        notes: Warnings about the data, for the calibration's record.
    """

    decision_names: tuple[str, str]
    class_codes: dict[int | str, int]
    image_size: int | None = None
    held_out: tuple[float, float] | None = None
    groups: Sequence[str] | None = None
    subgroups: list[str] | None = None
    bit_depth: int | None = None
    notes: Sequence[Diagnostic] = ()
    splitter: Splitter | None = None

    def __init__(self, batch_size: int, seed: int | None, num_workers: int = 0) -> None:
        super().__init__()
        self.batch_size, self.num_workers = batch_size, num_workers
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.dataset: LabelledImages | None = None

    def adopt(self, images: Any, labels: NDArray, names: Sequence[str], split: Split) -> None:
        self.dataset = LabelledImages(images, labels)
        self.labels, self.names, self.split = labels, names, split
        self.train_labels = labels[split.train]

    def part(self, indices: NDArray[np.int64], held_out_shares: Any = None, **about_split: Any) -> SplitPart:
        assert self.dataset is not None, "setup() has not run"
        return SplitPart(self.dataset, indices.tolist(), None, held_out_shares, **about_split)

    def picture(self, index: int) -> Tensor:
        """An item as a person should see it."""
        assert self.dataset is not None, "setup() has not run"
        return self.dataset[index][0]

    def train_dataloader(self) -> DataLoader:
        workers = {"num_workers": self.num_workers, "persistent_workers": self.num_workers > 0}
        return training_loader(self.part(self.split.train), self.batch_size, **workers)

    def calibration_dataloader(self) -> DataLoader:
        keys = {"groups": self.groups, "subgroups": self.subgroups}
        part = self.part(self.split.held_out, notes=self.notes, splitter=self.splitter, **keys)
        return DataLoader(part.hold_out(self.split), batch_size=self.batch_size, num_workers=self.num_workers)

    def state_dict(self) -> dict[str, Any]:
        return {"split": split_digest(self.split.train, self.names)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        is_other = state_dict != self.state_dict()
        if is_other and self.splitter and (trained := self.splitter.as_trained(state_dict["split"])):
            self.split, self.train_labels = trained, self.labels[trained.train]
        require_same_split(state_dict, self.state_dict(), self.trainer)
