"""Put a module that is being trained into the state that it will be served in, for a while.

That state is: on the scoring device, in the serving precision and evaluation mode, and without gradients.
Afterwards the module and the random generators are as they were. A dry run is the trial that is made before
training, so that a mistake shows early.
"""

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
        with ExitStack() as undo:
            context.ranks.on_each(lambda: _enter(undo, module, precision, context, checkpoint, dry_run))
            result = step(context)
            context.ranks.on_each(undo.close)
        return result

    with HeldSignals() as signals:
        interruptible = replace(context, between_batches=signals.check)
        try:
            return attempt(interruptible)
        except Exception as error:
            # A signal to one rank reaches the others as an ordinary failure.
            signalled_here = isinstance(error, Signalled)
            signalled_anywhere = any(context.ranks.gather(lambda: signalled_here))
            if not signalled_anywhere:
                raise
    with HeldSignals():
        return attempt(context)


def _enter(
    undo: ExitStack,
    module: nn.Module,
    precision: str,
    context: RunContext,
    checkpoint: Mapping[str, Any] | None,
    dry_run: bool,
) -> None:
    """Bring the module into the serving state. Closing `undo` brings it back."""
    weights_dtype = PRECISIONS[precision][0]
    undo.enter_context(same_random_state())
    if context.is_sharded:  # its weights stay as they are
        undo.callback(sharding.reshard, module)
    else:
        undo.enter_context(on_device(module, context.device))
        if dry_run and _is_under_ddp(context):  # casting DDP's own parameters would detach its hooks
            undo.enter_context(stand_in_parameters(module, weights_dtype))
        undo.enter_context(weights_as(module, weights_dtype))
    if checkpoint is not None:
        undo.enter_context(borrowed_weights(module, checkpoint))
    undo.enter_context(same_running_statistics(module))
    if context.is_sharded:
        sharding.share_buffers(module)
    if dry_run:
        undo.enter_context(_without_logging(module))
    undo.enter_context(evaluating(module, context.trainer))
    undo.enter_context(torch.no_grad())


def _is_under_ddp(context: RunContext) -> bool:
    return context.trainer is not None and isinstance(context.trainer.model, DistributedDataParallel)


@contextmanager
def _without_logging(module: nn.Module) -> Iterator[None]:
    """Refuse calls of `self.log`.

    Lightning would take them during the dry run, and refuse them only after training.
    """

    def refuse(*_: Any, **__: Any) -> None:
        raise CalibrationError(
            "It calls self.log, which Lightning does not allow after training.", code="model-failed"
        )

    attributes = vars(module)
    had_instance_log = "log" in attributes
    instance_log = attributes.get("log")
    attributes["log"] = refuse
    try:
        yield
    finally:
        del attributes["log"]
        if had_instance_log:
            attributes["log"] = instance_log
