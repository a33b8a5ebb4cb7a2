"""What `np-lightning fit` shows of its training when nobody watches."""

import math
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar

from np_lightning.progress import ProgressLog


class TrainingLog(ProgressBar):
    """As a progress bar, it turns on the calibration's own progress too."""

    is_enabled = True

    def enable(self) -> None:
        self.is_enabled = True

    def disable(self) -> None:
        self.is_enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        total = int(steps) if 0 < steps < math.inf else None
        self._log = ProgressLog("Training", "steps", total, trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.is_enabled and trainer.is_global_zero:
            self._log.update(trainer.global_step)
