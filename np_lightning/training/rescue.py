"""Keep the trained weights when a calibration fails."""

import os
import tempfile
import uuid
from contextlib import suppress

from lightning.pytorch import Trainer

from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function
from np_lightning.storage.weights import fingerprint
from np_lightning.training.kept_files import best_and_last


def rescue(trainer: Trainer, cause: str, trained: str | None) -> CalibrationError:
    """Save the weights whose fingerprint is `trained`, and make the error that says where they are."""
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
        if trained and Ranks.of(trainer).on_first(lambda: _fingerprint(trainer)) not in (None, trained):
            where += "\nBut the module's own loading code failed, so its extra state may be a checkpoint's."
        break
    return CalibrationError(
        f"Calibration failed after training. {cause}\n{where}\nFinish with "
        f"{function('calibrate_checkpoint')}."
    )


def _fingerprint(trainer: Trainer) -> str | None:
    with suppress(Exception):  # nothing may hide where the weights are
        return fingerprint(trainer.lightning_module.state_dict())
    return None


def _save_everywhere(trainer: Trainer, path: str) -> None:
    """`save_checkpoint` ends in a barrier, which a rank that fails to write must still reach."""

    def save() -> None:
        try:
            trainer.save_checkpoint(path)
        except Exception:
            trainer.strategy.barrier()
            raise

    Ranks.of(trainer).gather(save)
