"""Work shared among the processes of a run. With one process, each step is a plain call."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from np_lightning.stats.messages.errors import CalibrationError

T = TypeVar("T")
_PIECE_BYTES = 2**25


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Trainer) -> "Ranks":
        return cls(trainer.global_rank, trainer.world_size)

    def gather(self, step: Callable[[], T]) -> list[T]:
        """Run `step` on every rank and give all results to all. If it fails on one, it raises on all."""
        if self.size == 1:
            return [step()]
        result, failure = None, None
        try:
            result = step()
        except Exception as error:
            failure = error
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, (result, failure and f"{type(failure).__name__}: {failure}"))
        if failure is not None:
            raise failure
        for rank, (_, message) in enumerate(outcomes):
            if message:
                raise CalibrationError(f"Process {rank} failed with {message}")
        return [result for result, _ in outcomes]

    def on_each(self, step: Callable[[], T]) -> T:
        """Run `step` on every rank. Each keeps its own result; only a failure travels."""
        own: list[T] = []
        self.gather(lambda: own.append(step()))
        return own[0]

    def on_first(self, step: Callable[[], T]) -> T:
        """Run `step` on rank 0 alone and give its result, or its failure, to all."""
        if self.size == 1:
            return step()
        box: list[Any] = [None]
        self.gather(lambda: box.__setitem__(0, step()) if self.rank == 0 else None)
        dist.broadcast_object_list(box, src=0)
        return box[0]

    def share_tensors(self, step: Callable[[], T]) -> T:
        """As `on_first`, for a result that holds weights.

        Pickling would send a storage once for each of its views, and NCCL stages a message on the device.
        So they go in `torch.save`'s form, a piece at a time.
        """
        if self.size == 1:
            return step()
        buffer, own = io.BytesIO(), []

        def pack() -> int:
            own.append(step())
            torch.save(own[0], buffer)
            size = buffer.tell()
            buffer.seek(0)
            return size

        for _ in range(0, self.on_first(pack), _PIECE_BYTES):
            piece = self.on_first(lambda: buffer.read(_PIECE_BYTES))
            if not own:
                buffer.write(piece)
        buffer.seek(0)
        return self.on_each(lambda: own[0] if own else torch.load(buffer, "cpu", weights_only=False))
