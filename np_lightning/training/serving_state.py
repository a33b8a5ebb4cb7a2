"""Put a module that is being trained into the state that it will be served in, for a while."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from np_lightning.runtime import sharding
from np_lightning.runtime.context import RunContext
from np_lightning.runtime.randomness import same_random_state
from np_lightning.runtime.signals import HeldSignals, Signalled
from np_lightning.scoring.modes import PRECISIONS, evaluating, on_device, weights_as
from np_lightning.scoring.snapshot import same_running_statistics, stand_in_parameters
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.storage.weights import borrowed_weights

T = TypeVar("T")


def in_serving_state(
    step: Callable[[RunContext], T],
    module: nn.Module,
    precision: str,
    context: RunContext,
    checkpoint: Mapping[str, Any] | None = None,
    dry_run: bool = False,
) -> T:
    """Run `step`, with any `checkpoint`'s weights. A rank that cannot get there, or back, fails them all.

    A signal ends the step after its current batch. Its handler runs once the module is itself again, and the
    step then starts over. Later signals wait for its end, or a timer's could keep it from ever ending.
    """

    def attempt(context: RunContext) -> T:
        with ExitStack() as stack:
            context.ranks.on_each(lambda: _enter(stack, module, precision, context, checkpoint, dry_run))
            result = step(context)
            context.ranks.on_each(stack.close)
        return result

    with HeldSignals() as signals:
        try:
            return attempt(replace(context, between_batches=signals.check))
        except Exception as error:
            is_ours = isinstance(error, Signalled)
            if not any(context.ranks.gather(lambda: is_ours)):
                raise
    with HeldSignals():
        return attempt(context)


def _enter(
    stack: ExitStack,
    module: nn.Module,
    precision: str,
    context: RunContext,
    checkpoint: Mapping[str, Any] | None,
    dry_run: bool,
) -> None:
    dtype = PRECISIONS[precision][0]
    stack.enter_context(same_random_state())
    if context.is_sharded:  # its weights stay as they are
        stack.callback(sharding.reshard, module)
    else:
        stack.enter_context(on_device(module, context.device))
        if dry_run and context.trainer and isinstance(context.trainer.model, DistributedDataParallel):
            stack.enter_context(stand_in_parameters(module, dtype))
        stack.enter_context(weights_as(module, dtype))
    if checkpoint is not None:
        stack.enter_context(borrowed_weights(module, checkpoint))
    stack.enter_context(same_running_statistics(module))
    if context.is_sharded:
        sharding.share_buffers(module)
    if dry_run:
        stack.enter_context(_without_logging(module))
    stack.enter_context(evaluating(module, context.trainer))
    stack.enter_context(torch.no_grad())


@contextmanager
def _without_logging(module: nn.Module) -> Iterator[None]:
    """Lightning would take it during the dry run, and refuse it only after training."""

    def refuse(*_: Any, **__: Any) -> None:
        raise CalibrationError("It calls self.log, which Lightning does not allow after training.")

    own = {name: value for name, value in vars(module).items() if name == "log"}
    vars(module)["log"] = refuse
    try:
        yield
    finally:
        del vars(module)["log"]
        vars(module).update(own)
