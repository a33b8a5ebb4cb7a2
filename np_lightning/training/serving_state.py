"""Put a module that is being trained into the state that it will be served in, for a while."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from np_lightning.runtime.context import RunContext
from np_lightning.runtime.randomness import same_random_state
from np_lightning.scoring.modes import PRECISIONS, evaluating, on_device, weights_as
from np_lightning.scoring.snapshot import same_running_statistics, stand_in_parameters
from np_lightning.storage.weights import borrowed_weights


@contextmanager
def in_serving_state(
    module: nn.Module,
    precision: str,
    context: RunContext,
    checkpoint: Mapping[str, Any] | None = None,
    dry_run: bool = False,
) -> Iterator[None]:
    """With `checkpoint`'s weights, if given. A rank that cannot get there, or back, fails all of them."""
    dtype = PRECISIONS[precision][0]
    with ExitStack() as stack:

        def enter() -> None:
            stack.enter_context(same_random_state())
            stack.enter_context(on_device(module, context.device))
            if dry_run and context.trainer and isinstance(context.trainer.model, DistributedDataParallel):
                stack.enter_context(stand_in_parameters(module, dtype))
            stack.enter_context(weights_as(module, dtype))
            if checkpoint is not None:
                stack.enter_context(borrowed_weights(module, checkpoint))
            stack.enter_context(same_running_statistics(module))
            stack.enter_context(evaluating(module, context.trainer))
            stack.enter_context(torch.no_grad())

        context.ranks.on_each(enter)
        yield
        context.ranks.on_each(stack.close)
