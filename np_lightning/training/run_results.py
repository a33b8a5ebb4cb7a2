"""The calibrations of one training run: for its live weights, and in the files that it leaves."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from lightning.pytorch import Trainer

from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.storage.checkpoint_files import read_checkpoint, resolve, write_checkpoint
from np_lightning.storage.weights import cpu_copy, fingerprint
from np_lightning.training.kept_files import is_own_file

# Calibrates a checkpoint's weights, or the module's own if it is given none.
Calibrate = Callable[[Mapping[str, Any] | None], Calibration]
# Writes the calibrations for a fingerprint into a checkpoint.
Stamp = Callable[[dict[str, Any], str], None]


class RunResults:
    """Calibrations by the fingerprint of their weights, so that identical weights are scored once.

    Under DDP every rank makes the same calls. Rank 0's weights count, since they are the ones saved: batch
    norm statistics differ between ranks at the end of training.
    """

    def __init__(self) -> None:
        self.by_weights: dict[str, Calibration] = {}
        self.final: str | None = None
        self.written: set[str] = set()

    def calibrate_live(self, trainer: Trainer, calibrate: Calibrate) -> None:
        module, ranks = trainer.lightning_module, Ranks.of(trainer)
        self.final = None
        weights, *others = ranks.gather(lambda: fingerprint(module.state_dict()))
        if weights not in self.by_weights:
            shared = None
            if any(other != weights for other in others):
                shared = ranks.on_first(lambda: {"state_dict": cpu_copy(module.state_dict())})
            self.by_weights[weights] = calibrate(shared)
        self.final = weights

    def calibrate_files(
        self, trainer: Trainer, paths: Iterable[str], calibrate: Calibrate, stamp: Stamp
    ) -> None:
        """Give each file its own calibration. One that fails does not keep the others from theirs."""
        failures = []
        for path in Ranks.of(trainer).on_first(lambda: list(dict.fromkeys(map(resolve, paths)))):
            if path not in self.written:
                try:
                    self._calibrate_file(trainer, path, calibrate, stamp)
                except Exception as error:
                    failures.append((path, error))
        if failures:
            raise CalibrationError(
                " ".join(f"For {path}: {error}" for path, error in failures)
            ) from failures[0][1]

    def _calibrate_file(self, trainer: Trainer, path: str, calibrate: Calibrate, stamp: Stamp) -> None:
        ranks, plugin = Ranks.of(trainer), trainer.strategy.checkpoint_io
        checkpoint: dict[str, Any] = {}

        def read() -> str | None:
            try:
                checkpoint.update(read_checkpoint(path, not is_own_file(trainer, path), plugin))
            except FileNotFoundError:
                return None  # since replaced by a better one
            return fingerprint(checkpoint["state_dict"])

        weights = ranks.on_first(read)
        if weights is None:
            return
        if weights not in self.by_weights:
            shared = ranks.on_first(lambda: {k: v for k, v in checkpoint.items() if k != "optimizer_states"})
            self.by_weights[weights] = calibrate(shared)

        def write() -> None:
            stamp(checkpoint, weights)
            write_checkpoint(checkpoint, path, plugin)

        ranks.on_first(write)
        self.written.add(path)
