"""The surroundings of one calibration."""

from dataclasses import dataclass, field

import torch
from lightning.pytorch import LightningDataModule, Trainer

from np_lightning.runtime.compat import datamodule_of
from np_lightning.runtime.ranks import Ranks


@dataclass(frozen=True)
class RunContext:
    """The device and processes that score, and the Trainer and data module that batch hooks may consult."""

    device: torch.device
    ranks: Ranks = field(default_factory=Ranks)
    trainer: Trainer | None = None
    datamodule: LightningDataModule | None = None
    progress: bool = False

    @classmethod
    def of(cls, trainer: Trainer) -> "RunContext":
        progress = getattr(trainer.progress_bar_callback, "is_enabled", False)
        return cls(trainer.strategy.root_device, Ranks.of(trainer), trainer, datamodule_of(trainer), progress)


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
