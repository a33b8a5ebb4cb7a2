"""At the end of a run, give its live weights and its files their calibrations, for all callbacks at once.

Identical weights are scored once. Under DDP every rank makes the same calls, and rank 0's weights count,
since they are the ones saved: batch norm statistics differ between ranks at the end of training. A sharded
module cannot take a file's weights, so only its final ones are calibrated.
"""

import os
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from lightning.pytorch import Trainer

from np_lightning.heldout.find import HeldOut
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.context import RunContext
from np_lightning.stats.messages.diagnostic import diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.results.multilabel import AnyCalibration
from np_lightning.storage.checkpoint_files import read_checkpoint, resolve, write_checkpoint
from np_lightning.storage.entry import KEY, earlier_calibrations, make_entry
from np_lightning.storage.weights import cpu_copy, fingerprint, live_fingerprint
from np_lightning.training import kept_files, reporting
from np_lightning.training.calibrator import Calibrator
from np_lightning.training.naming import dropped
from np_lightning.training.run_results import RunResults


@dataclass(frozen=True, eq=False)
class Job:
    """One callback's calibration of `paths`, on the loader that it was `given`, or else the run's."""

    calibrator: Calibrator
    given: Loader | None
    held_out: Callable[[], HeldOut]
    paths: Sequence[str]
    results: RunResults

    def shares_pass_with(self, other: "Job") -> bool:
        return self.given is other.given and self.calibrator.scores_like(other.calibrator)


class EndOfRun:
    def __init__(self, trainer: Trainer, jobs: Sequence[Job]) -> None:
        self.trainer, self.jobs, self.context = trainer, jobs, RunContext.of(trainer)
        self.ranks, self.module = self.context.ranks, trainer.lightning_module
        # One that fails does not keep the others from their calibrations.
        self.failures: list[tuple[str, Exception]] = []

    def calibrate(self, with_files: bool) -> None:
        trained = None
        try:
            if self.context.is_sharded:
                trained, others = live_fingerprint(self.trainer), []
            else:
                trained, *others = self.ranks.gather(lambda: fingerprint(self.module.state_dict()))
            self._calibrate_live(trained, any(other != trained for other in others))
            if with_files:
                self._calibrate_files()
        except Exception as error:
            self.failures.append(("", error))
        if self.failures:
            causes = dict.fromkeys(f"{place}{_in_words(error)}" for place, error in self.failures)
            raise CalibrationError(
                f"Calibration failed after training. {' '.join(causes)}\n{self._rescue(trained)}\n"
                f"Finish with {function('calibrate_checkpoint')}."
            ) from self.failures[0][1]

    def _calibrate_live(self, weights: str, ranks_differ: bool) -> None:
        def rank_0_weights() -> Mapping[str, Any] | None:
            if not ranks_differ:
                return None
            return self.ranks.share_tensors(lambda: {"state_dict": cpu_copy(self.module.state_dict())})

        self._calibrate_weights(self.jobs, weights, rank_0_weights, "")
        for job in self.jobs:
            job.results.final = weights if weights in job.results.by_weights else None

    def _calibrate_weights(
        self,
        jobs: Sequence[Job],
        weights: str,
        fetch: Callable[[], Mapping[str, Any] | None],
        place: str,
    ) -> None:
        waiting = [job for job in jobs if weights not in job.results.by_weights]
        checkpoint = fetch() if waiting else None
        while waiting:
            together = [job for job in waiting if job.shares_pass_with(waiting[0])]
            waiting = [job for job in waiting if job not in together]
            protected = list(dict.fromkeys(job.calibrator.protected for job in together))
            try:
                held_out = together[0].held_out()
                scored = together[0].calibrator.score(
                    self.module, held_out.loader, self.context, protected, checkpoint
                )
            except Exception as error:
                self.failures.append((place, error))
                continue
            for job in together:
                try:
                    job.results.by_weights[weights] = job.calibrator.calibrate(scored, held_out, self.context)
                except Exception as error:
                    self.failures.append((place, error))

    def _calibrate_files(self) -> None:
        wanted = self.ranks.on_first(lambda: [[resolve(path) for path in job.paths] for job in self.jobs])
        paths = self.ranks.on_first(lambda: kept_files.oldest_first({path for own in wanted for path in own}))
        for path in paths:
            jobs = [job for job, own in zip(self.jobs, wanted, strict=True) if path in own]
            if any(path not in job.results.written for job in jobs):
                try:
                    self._calibrate_file(path, jobs)
                except Exception as error:
                    self.failures.append((f"For {path}: ", error))

    def _calibrate_file(self, path: str, jobs: Sequence[Job]) -> None:
        plugin = self.trainer.strategy.checkpoint_io
        checkpoint: dict[str, Any] = {}

        def read() -> str | None:
            try:
                checkpoint.update(
                    read_checkpoint(path, not kept_files.is_own_file(self.trainer, path), plugin)
                )
            except FileNotFoundError:  # unless it is still tracked, a better one has replaced it
                if path in map(resolve, kept_files.all_tracked(self.trainer)):
                    reporting.warn_on_rank_zero(self.trainer, [diagnose("checkpoint-gone", path=path)])
                return None
            return fingerprint(checkpoint["state_dict"])

        def without_optimizer() -> dict[str, Any]:
            return {key: value for key, value in checkpoint.items() if key != "optimizer_states"}

        def write(weights: str) -> None:
            earlier = earlier_calibrations(checkpoint)  # as in a finished run's file, when it is resumed
            if written := stamp(checkpoint, weights, [job.results for job in self.jobs]):
                write_checkpoint(checkpoint, path, plugin)
                kept_files.offer_to_loggers(self.trainer, path)
                reporting.warn_on_rank_zero(self.trainer, dropped(earlier, written))

        weights = self.ranks.on_first(read)
        if weights is not None and self.context.is_sharded:
            if not all(weights in job.results.by_weights for job in jobs) and not self.failures:
                reporting.warn_on_rank_zero(self.trainer, [diagnose("sharded-file-uncalibrated", path=path)])
            self.ranks.on_first(lambda: write(weights))
        elif weights is not None:
            self._calibrate_weights(
                jobs, weights, lambda: self.ranks.share_tensors(without_optimizer), f"For {path}: "
            )
            self.ranks.on_first(lambda: write(weights))
        for job in jobs:
            job.results.written[path] = weights is not None and weights in job.results.by_weights

    def _rescue(self, trained: str | None) -> str:
        """Save the weights whose fingerprint is `trained`, and say where they are."""
        name = f"trained-step{self.trainer.global_step}-{uuid.uuid4().hex[:8]}.ckpt"
        for folder in (self.trainer.default_root_dir, tempfile.gettempdir()):
            path = self.ranks.on_first(partial(os.path.join, folder, name))
            try:
                self.ranks.gather(partial(self._save, path))
            except Exception:
                continue
            where = f"The trained weights are safe in {path}"
            if (
                trained
                and not self.context.is_sharded
                and self.ranks.on_first(self._live_fingerprint) not in (None, trained)
            ):
                where += (
                    "\nBut the module's own loading code failed, so its extra state may be a checkpoint's."
                )
            return where
        kept = kept_files.best_and_last(self.trainer)
        return f"The final weights could not be saved either; the run's checkpoints are {kept}."

    def _save(self, path: str) -> None:
        """`save_checkpoint` ends in a barrier, which a rank that fails to write must still reach."""
        try:
            self.trainer.save_checkpoint(path)
        except Exception:
            self.trainer.strategy.barrier()
            raise

    def _live_fingerprint(self) -> str | None:
        with suppress(Exception):  # nothing may hide where the weights are
            return fingerprint(self.module.state_dict())
        return None


def stamp(
    checkpoint: dict[str, Any], weights: str, results: Sequence[RunResults], saved: str = ""
) -> list[AnyCalibration]:
    """Write every known calibration of `weights` into a checkpoint, which may hold only the `saved` ones."""
    found = [known.by_weights[weights] for known in results if weights in known.by_weights]
    if found:
        checkpoint[KEY] = make_entry(found, saved or weights)
    return found


def _in_words(error: Exception) -> str:
    return str(error) if isinstance(error, CalibrationError) else f"{type(error).__name__}: {error}"
