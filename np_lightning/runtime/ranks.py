"""Share work among the processes of a run, so that a failure in one stops them all.

A rank is a process's number, and a step is a function without arguments. Each method waits for the other
ranks, so every rank must make the same calls in the same order. With one process, a step is a plain call.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from np_lightning.runtime.failures import code_of, type_and_message
from np_lightning.stats.messages.errors import CalibrationError

T = TypeVar("T")
_PIECE_BYTES = 2**25  # the most that one message of `share_tensors` holds


@dataclass(frozen=True)
class _Failure:
    """What the other ranks are told of an exception, which may itself be impossible to pickle."""

    description: str
    code: str | None


@dataclass(frozen=True)
class Ranks:
    """This process's `rank` among the `size` processes of a run."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Trainer) -> "Ranks":
        return cls(trainer.global_rank, trainer.world_size)

    def gather(self, step: Callable[[], T]) -> list[T]:
        """Run `step` on every rank, and give all results to all.

        If it fails on any rank, that rank raises its own exception. The others raise a `CalibrationError`
        that quotes the first such exception and keeps its code.
        """
        if self.size == 1:
            return [step()]
        result = None
        error_here = None
        failure_here = None
        try:
            result = step()
        except Exception as error:
            error_here = error
            failure_here = _Failure(type_and_message(error), code_of(error))

        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, (result, failure_here))
        if error_here is not None:
            raise error_here
        results = []
        for rank, (result_there, failure) in enumerate(outcomes):
            if failure is not None:
                raise CalibrationError(
                    f"Process {rank} failed with {failure.description}",
                    code=failure.code or "calibration-failed",
                )
            results.append(result_there)
        return results

    def on_each(self, step: Callable[[], T]) -> T:
        """Run `step` on every rank. Each keeps its own result; only a failure travels."""
        kept_here: list[T] = []

        def run_and_keep() -> None:
            kept_here.append(step())

        self.gather(run_and_keep)
        return kept_here[0]

    def on_first(self, step: Callable[[], T]) -> T:
        """Run `step` on rank 0 alone and give its result, or its failure, to all."""
        if self.size == 1:
            return step()
        message: list[Any] = [None]

        def run_if_first() -> None:
            if self.rank == 0:
                message[0] = step()

        self.gather(run_if_first)
        dist.broadcast_object_list(message, src=0)
        return message[0]

    def share_tensors(self, step: Callable[[], T]) -> T:
        """Run `step` on rank 0 alone and give all its result, which may hold weights.

        Pickling would send a storage once for each of its views, and NCCL stages a message on the device.
        So they go in `torch.save`'s form, a piece at a time.
        """
        if self.size == 1:
            return step()
        is_sender = self.rank == 0
        buffer = io.BytesIO()
        kept_by_sender: list[T] = []

        def run_and_pack() -> int:
            result = step()
            kept_by_sender.append(result)
            torch.save(result, buffer)
            packed_bytes = buffer.tell()
            buffer.seek(0)
            return packed_bytes

        def unpack() -> T:
            if is_sender:
                return kept_by_sender[0]
            buffer.seek(0)
            return torch.load(buffer, "cpu", weights_only=False)

        n_bytes = self.on_first(run_and_pack)
        for _ in range(0, n_bytes, _PIECE_BYTES):
            piece = self.on_first(lambda: buffer.read(_PIECE_BYTES))
            if not is_sender:
                buffer.write(piece)
        return self.on_each(unpack)
