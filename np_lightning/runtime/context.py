"""The surroundings of one calibration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from lightning.pytorch import LightningDataModule, Trainer

from np_lightning.runtime.compat import datamodule_of
from np_lightning.runtime.ranks import Ranks
from np_lightning.runtime.sharding import is_sharded

T = TypeVar("T")


@dataclass(frozen=True)
class RunContext:
    """The device and processes that score, and the Trainer and data module that batch hooks may consult.

    Attributes:
        between_batches: May raise, to end a pass early.
    """

    device: torch.device
    ranks: Ranks = field(default_factory=Ranks)
    trainer: Trainer | None = None
    datamodule: LightningDataModule | None = None
    progress: bool = False
    between_batches: Callable[[], None] = lambda: None

    @classmethod
    def of(cls, trainer: Trainer) -> "RunContext":
        progress = getattr(trainer.progress_bar_callback, "is_enabled", False)
        return cls(trainer.strategy.root_device, Ranks.of(trainer), trainer, datamodule_of(trainer), progress)

    @property
    def is_sharded(self) -> bool:
        return self.trainer is not None and is_sharded(self.trainer)

    def once(self, step: Callable[[], T]) -> T:
        """Rank 0's result of a step that calls the model. A sharded one needs the other ranks to join in."""
        return self.ranks.gather(step)[0] if self.is_sharded else self.ranks.on_first(step)


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
