"""Keep the trained weights when a calibration fails."""

import os
import tempfile
import uuid

from lightning.pytorch import Trainer

from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.errors import CalibrationError
from np_lightning.storage.entry import HOW_TO_CALIBRATE
from np_lightning.training.kept_files import best_and_last


def rescue(trainer: Trainer, error: Exception) -> CalibrationError:
    """Save the trained weights after a failed calibration, and make the error that says where they are."""
    name = f"trained-step{trainer.global_step}-{uuid.uuid4().hex[:8]}.ckpt"
    where = (
        f"The final weights could not be saved either; the run's checkpoints are {best_and_last(trainer)}."
    )
    for folder in (trainer.default_root_dir, tempfile.gettempdir()):
        path = Ranks.of(trainer).on_first(lambda: os.path.join(folder, name))  # noqa: B023
        try:
            _save_everywhere(trainer, path)
        except Exception:
            continue
        where = f"The trained weights are safe in {path}"
        break
    return CalibrationError(
        f"Calibration failed after training. {error}\n{where}\nFinish with {HOW_TO_CALIBRATE}."
    )


def _save_everywhere(trainer: Trainer, path: str) -> None:
    """`save_checkpoint` ends in a barrier, which a rank that fails to write must still reach."""

    def save() -> None:
        try:
            trainer.save_checkpoint(path)
        except Exception:
            trainer.strategy.barrier()
            raise

    Ranks.of(trainer).gather(save)
