"""The calibrations of one training run: for its live weights, and in the files that it leaves."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.training.calibrator import Calibrator, Site
from np_lightning.training.compat import classes
from np_lightning.training.heldout import HeldOut
from np_lightning.training.record import HOW_TO_CALIBRATE
from np_lightning.training.storage import read_checkpoint, resolve, write_checkpoint
from np_lightning.training.weights import cpu_copy, fingerprint


def model_checkpoints(trainer: Any) -> list[Any]:
    return [c for c in trainer.callbacks if isinstance(c, classes("callbacks", "ModelCheckpoint"))]


def best_and_last(trainer: Any) -> list[str]:
    return [
        path for c in model_checkpoints(trainer) for path in (c.best_model_path, c.last_model_path) if path
    ]


def all_tracked(trainer: Any) -> list[str]:
    return [*best_and_last(trainer), *(path for c in model_checkpoints(trainer) for path in c.best_k_models)]


class Session:
    """Calibrations by the fingerprint of their weights, so that identical weights are scored once.

    Under DDP every rank makes the same calls. Rank 0's weights count, since they are the ones saved: batch
    norm statistics differ between ranks at the end of training.
    """

    def __init__(self) -> None:
        self.results: dict[str, Calibration] = {}
        self.final: str | None = None
        self.written: set[str] = set()

    def calibrate_live(self, calibrator: Calibrator, held_out: Callable[[], HeldOut], site: Site) -> None:
        module = site.trainer.lightning_module
        self.final = None
        weights, *others = site.ranks.gather(lambda: fingerprint(module.state_dict()))
        if weights not in self.results:
            shared = None
            if any(other != weights for other in others):
                shared = site.ranks.on_first(lambda: {"state_dict": cpu_copy(module.state_dict())})
            self.results[weights] = calibrator.calibrate(module, held_out(), site, shared)
        self.final = weights

    def calibrate_files(
        self,
        paths: Iterable[str],
        calibrator: Calibrator,
        held_out: Callable[[], HeldOut],
        site: Site,
        stamp: Callable[[dict[str, Any], str], None],
    ) -> None:
        """Give each file its own calibration. One that fails does not keep the others from theirs."""
        failures = []
        for path in site.ranks.on_first(lambda: list(dict.fromkeys(map(resolve, paths)))):
            if path not in self.written:
                try:
                    self._calibrate_file(path, calibrator, held_out, site, stamp)
                except Exception as error:
                    failures.append((path, error))
        if failures:
            raise CalibrationError(
                " ".join(f"For {path}: {error}" for path, error in failures)
            ) from failures[0][1]

    def _calibrate_file(
        self,
        path: str,
        calibrator: Calibrator,
        held_out: Callable[[], HeldOut],
        site: Site,
        stamp: Callable[[dict[str, Any], str], None],
    ) -> None:
        trainer, checkpoint = site.trainer, {}

        def read() -> str | None:
            try:
                checkpoint.update(
                    read_checkpoint(path, not _is_own_file(trainer, path), trainer.strategy.checkpoint_io)
                )
            except FileNotFoundError:
                return None  # since replaced by a better one
            return fingerprint(checkpoint["state_dict"])

        weights = site.ranks.on_first(read)
        if weights is None:
            return
        if weights not in self.results:
            shared = site.ranks.on_first(
                lambda: {k: v for k, v in checkpoint.items() if k != "optimizer_states"}
            )
            self.results[weights] = calibrator.calibrate(trainer.lightning_module, held_out(), site, shared)

        def write() -> None:
            stamp(checkpoint, weights)
            write_checkpoint(checkpoint, path, trainer.strategy.checkpoint_io)

        site.ranks.on_first(write)
        self.written.add(path)


def _is_own_file(trainer: Any, path: str) -> bool:
    """Whether this run wrote or resumed the file, which may then hold hyperparameters of any type."""
    folders = tuple(
        resolve(c.dirpath).rstrip("/") + ("/" if "://" in str(c.dirpath) else os.sep)
        for c in model_checkpoints(trainer)
        if c.dirpath
    )
    return path.startswith(folders) or (trainer.ckpt_path is not None and path == resolve(trainer.ckpt_path))


def rescue(site: Site, error: Exception) -> CalibrationError:
    """Save the trained weights after a failed calibration, and make the error that says where they are."""
    trainer = site.trainer
    name = f"trained-step{trainer.global_step}-{uuid.uuid4().hex[:8]}.ckpt"
    where = (
        f"The final weights could not be saved either; the run's checkpoints are {best_and_last(trainer)}."
    )
    for folder in (trainer.default_root_dir, tempfile.gettempdir()):
        path = site.ranks.on_first(lambda: os.path.join(folder, name))  # noqa: B023
        try:
            _save_everywhere(site, path)
        except Exception:
            continue
        where = f"The trained weights are safe in {path}"
        break
    return CalibrationError(
        f"Calibration failed after training. {error}\n{where}\nFinish with {HOW_TO_CALIBRATE}."
    )


def _save_everywhere(site: Site, path: str) -> None:
    """`save_checkpoint` ends in a barrier, which a rank that fails to write must still reach."""

    def save() -> None:
        try:
            site.trainer.save_checkpoint(path)
        except Exception:
            site.trainer.strategy.barrier()
            raise

    site.ranks.gather(save)
