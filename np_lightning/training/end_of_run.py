"""Calibrate a run's live weights and its files at its end, for all callbacks at once.

The live weights are those in the module. A set of weights is known by its fingerprint, a hash, so identical
ones are scored once; an argument called `weights` is such a fingerprint. Under DDP every rank makes the same
calls, and rank 0's weights count, since they are the ones saved: batch norm statistics differ between ranks
at the end of training. A sharded module cannot take a file's weights, so only its final ones are calibrated.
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
from np_lightning.runtime.failures import cause_in_words, code_of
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
    """One callback's work at the end of a run.

    Attributes:
        given: The loader that the callback was given, or None if it uses the run's.
        held_out: Finds and checks the loader to calibrate on.
        paths: The checkpoint files to calibrate, besides the live weights.
        results: Where the calibrations go, by the fingerprint of their weights.
    """

    calibrator: Calibrator
    given: Loader | None
    held_out: Callable[[], HeldOut]
    paths: Sequence[str]
    results: RunResults

    def shares_pass_with(self, other: "Job") -> bool:
        """Tell whether one pass over the held-out data gives both jobs their scores."""
        return self.given is other.given and self.calibrator.scores_like(other.calibrator)

    def has_calibrated(self, weights: str) -> bool:
        return weights in self.results.by_weights


@dataclass(frozen=True)
class _Failure:
    """An error, and the file that it concerns. The live weights have no `path`."""

    error: Exception
    path: str | None = None

    def in_words(self) -> str:
        cause = cause_in_words(self.error)
        if self.path is None:
            return cause
        return f"For {self.path}: {cause}"


class EndOfRun:
    """Carries out the jobs. One that fails does not keep the others from their calibrations."""

    def __init__(self, trainer: Trainer, jobs: Sequence[Job]) -> None:
        self.trainer = trainer
        self.jobs = jobs
        self.context = RunContext.of(trainer)
        self.ranks = self.context.ranks
        self.module = trainer.lightning_module
        self.failures: list[_Failure] = []

    def calibrate(self, with_files: bool) -> None:
        """Calibrate the live weights and, if asked, the jobs' files.

        Raises:
            CalibrationError: If anything failed, once the trained weights are saved. It names every cause,
                and has the code of the first, if that has one.
        """
        trained_weights = None
        try:
            trained_weights, ranks_differ = self._fingerprint_live_weights()
            self._calibrate_live(trained_weights, ranks_differ)
            if with_files:
                self._calibrate_files()
        except Exception as error:
            self.failures.append(_Failure(error))
        if not self.failures:
            return

        distinct_causes = dict.fromkeys(failure.in_words() for failure in self.failures)
        where_weights_are = self._rescue(trained_weights)
        first_error = self.failures[0].error
        raise CalibrationError(
            f"Calibration failed after training. {' '.join(distinct_causes)}\n{where_weights_are}\n"
            f"Finish with {function('calibrate_checkpoint')}.",
            code=code_of(first_error) or "calibration-failed",
        ) from first_error

    def _fingerprint_live_weights(self) -> tuple[str, bool]:
        """Return rank 0's fingerprint, and whether any rank has another."""
        if self.context.is_sharded:
            return live_fingerprint(self.trainer), False
        by_rank = self.ranks.gather(lambda: fingerprint(self.module.state_dict()))
        return by_rank[0], len(set(by_rank)) > 1

    def _calibrate_live(self, weights: str, ranks_differ: bool) -> None:
        """Calibrate the weights that rank 0's module has, and note them as each job's final ones."""

        def fetch_from_rank_0() -> Mapping[str, Any] | None:
            if not ranks_differ:
                return None
            return self.ranks.share_tensors(lambda: {"state_dict": cpu_copy(self.module.state_dict())})

        self._calibrate_weights(self.jobs, weights, fetch_from_rank_0, path=None)
        for job in self.jobs:
            job.results.final = weights if job.has_calibrated(weights) else None

    def _calibrate_weights(
        self,
        jobs: Sequence[Job],
        weights: str,
        fetch_checkpoint: Callable[[], Mapping[str, Any] | None],
        path: str | None,
    ) -> None:
        """Calibrate one set of weights for the jobs that have not yet, in as few passes as possible.

        Args:
            fetch_checkpoint: Gives every rank the weights, or None if the module has them already.
            path: The file that they come from, to name in a failure.
        """
        waiting = [job for job in jobs if not job.has_calibrated(weights)]
        if not waiting:
            return
        checkpoint = fetch_checkpoint()
        while waiting:
            together = [job for job in waiting if job.shares_pass_with(waiting[0])]
            waiting = [job for job in waiting if job not in together]
            self._calibrate_in_one_pass(together, weights, checkpoint, path)

    def _calibrate_in_one_pass(
        self, jobs: Sequence[Job], weights: str, checkpoint: Mapping[str, Any] | None, path: str | None
    ) -> None:
        """Score the held-out data once, and calibrate each job on those scores."""
        protected = list(dict.fromkeys(job.calibrator.protected for job in jobs))
        first = jobs[0]
        try:
            held_out = first.held_out()
            scored = first.calibrator.score(self.module, held_out.loader, self.context, protected, checkpoint)
        except Exception as error:
            self.failures.append(_Failure(error, path))
            return
        for job in jobs:
            try:
                job.results.by_weights[weights] = job.calibrator.calibrate(scored, held_out, self.context)
            except Exception as error:
                self.failures.append(_Failure(error, path))

    def _calibrate_files(self) -> None:
        """Calibrate each file that some job wants and has not dealt with, oldest first."""

        def resolve_paths() -> list[list[str]]:
            return [[resolve(path) for path in job.paths] for job in self.jobs]

        paths_by_job = self.ranks.on_first(resolve_paths)
        distinct_paths = {path for paths in paths_by_job for path in paths}
        for path in self.ranks.on_first(lambda: kept_files.oldest_first(distinct_paths)):
            jobs = [job for job, paths in zip(self.jobs, paths_by_job, strict=True) if path in paths]
            if all(path in job.results.written for job in jobs):
                continue
            try:
                self._calibrate_file(path, jobs)
            except Exception as error:
                self.failures.append(_Failure(error, path))

    def _calibrate_file(self, path: str, jobs: Sequence[Job]) -> None:
        """Calibrate a file's weights, and write the calibrations into it."""
        checkpoint: dict[str, Any] = {}  # only rank 0 reads it

        def read_and_fingerprint() -> str | None:
            content = self._read(path)
            if content is None:
                return None
            checkpoint.update(content)
            return fingerprint(checkpoint["state_dict"])

        def without_optimizer() -> dict[str, Any]:
            return {key: value for key, value in checkpoint.items() if key != "optimizer_states"}

        weights = self.ranks.on_first(read_and_fingerprint)
        if weights is None:
            for job in jobs:
                job.results.written[path] = False
            return

        if self.context.is_sharded:
            is_calibrated = all(job.has_calibrated(weights) for job in jobs)
            if not is_calibrated and not self.failures:
                reporting.warn_on_rank_zero(self.trainer, [diagnose("sharded-file-uncalibrated", path=path)])
        else:
            self._calibrate_weights(jobs, weights, lambda: self.ranks.share_tensors(without_optimizer), path)
        self.ranks.on_first(lambda: self._write(path, checkpoint, weights))
        for job in jobs:
            job.results.written[path] = job.has_calibrated(weights)

    def _read(self, path: str) -> dict[str, Any] | None:
        """Read one of the run's checkpoints, or return None if it is gone."""
        try:
            is_trusted = kept_files.is_own_file(self.trainer, path)
            return read_checkpoint(path, not is_trusted, self.trainer.strategy.checkpoint_io)
        except FileNotFoundError:  # unless it is still tracked, a better one has replaced it
            if path in map(resolve, kept_files.all_tracked(self.trainer)):
                reporting.warn_on_rank_zero(self.trainer, [diagnose("checkpoint-gone", path=path)])
            return None

    def _write(self, path: str, checkpoint: dict[str, Any], weights: str) -> None:
        """Rewrite a file with every job's calibration of its weights, if there is any."""
        earlier = earlier_calibrations(checkpoint)  # as in a finished run's file, when it is resumed
        written = stamp(checkpoint, weights, [job.results for job in self.jobs])
        if not written:
            return
        write_checkpoint(checkpoint, path, self.trainer.strategy.checkpoint_io)
        kept_files.offer_to_loggers(self.trainer, path)
        reporting.warn_on_rank_zero(self.trainer, dropped(earlier, written))

    def _rescue(self, trained_weights: str | None) -> str:
        """Save the live weights, and say where they are.

        Args:
            trained_weights: Their fingerprint when training ended, if it could be taken.
        """
        path = self._save_anywhere()
        if path is None:
            kept = kept_files.best_and_last(self.trainer)
            return f"The final weights could not be saved either; the run's checkpoints are {kept}."
        where = f"The trained weights are safe in {path}"
        if self._has_changed_since(trained_weights):
            where += "\nBut the module's own loading code failed, so its extra state may be a checkpoint's."
        return where

    def _save_anywhere(self) -> str | None:
        """Save a checkpoint in the run's folder, or else the temporary one. Return its path, or None."""
        name = f"trained-step{self.trainer.global_step}-{uuid.uuid4().hex[:8]}.ckpt"
        for folder in (self.trainer.default_root_dir, tempfile.gettempdir()):
            path = self.ranks.on_first(partial(os.path.join, folder, name))  # each rank drew another name
            try:
                self.ranks.gather(partial(self._save, path))
            except Exception:
                continue
            return path
        return None

    def _save(self, path: str) -> None:
        """Save a checkpoint. That ends in a barrier, which a rank that fails to write must still reach."""
        try:
            self.trainer.save_checkpoint(path)
        except Exception:
            self.trainer.strategy.barrier()
            raise

    def _has_changed_since(self, trained_weights: str | None) -> bool:
        """Tell whether the module can be seen to have kept something of a file's weights."""
        if trained_weights is None or self.context.is_sharded:
            return False
        live_weights = self.ranks.on_first(self._fingerprint_if_possible)
        return live_weights is not None and live_weights != trained_weights

    def _fingerprint_if_possible(self) -> str | None:
        with suppress(Exception):  # nothing may hide where the weights are
            return fingerprint(self.module.state_dict())
        return None


def stamp(
    checkpoint: dict[str, Any], weights: str, results: Sequence[RunResults], saved: str = ""
) -> list[AnyCalibration]:
    """Write every known calibration of `weights` into a checkpoint, and return those.

    Args:
        results: Each callback's.
        saved: The fingerprint of what the checkpoint will hold, if that is only some of the weights.
    """
    calibrations = [result.by_weights[weights] for result in results if weights in result.by_weights]
    if calibrations:
        checkpoint[KEY] = make_entry(calibrations, saved or weights)
    return calibrations
