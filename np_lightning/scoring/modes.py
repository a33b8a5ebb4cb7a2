"""Put a module into the state it will be served in, and put everything back afterwards."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from np_lightning.scoring.snapshot import caches, restored

# Precision: the type of the weights, and the type that autocast computes in.
PRECISIONS: dict[str, tuple[torch.dtype, torch.dtype | None]] = {
    "32-true": (torch.float32, None),
    "64-true": (torch.float64, None),
    "bf16-true": (torch.bfloat16, None),
    "16-true": (torch.float16, None),
    "bf16-mixed": (torch.float32, torch.bfloat16),
    "16-mixed": (torch.float32, torch.float16),
}


def float_types(module: nn.Module) -> set[torch.dtype]:
    return {weight.dtype for weight in module.parameters() if weight.is_floating_point()}


def weights_dtype(module: nn.Module) -> torch.dtype:
    types = float_types(module)
    return types.pop() if len(types) == 1 else torch.float32


def is_quantised(module: nn.Module) -> bool:
    """Whether it has layers of torch.ao's, or weights that are whole numbers or of a packed type."""
    return any(".quantized." in type(part).__module__ for part in module.modules()) or any(
        weight.dtype in (torch.int8, torch.uint8) or "quant" in type(weight).__module__
        for weight in module.parameters()
    )


def plain_precision(dtype: torch.dtype) -> str:
    return next(name for name, types in PRECISIONS.items() if types == (dtype, None))


def autocast(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    """Autocast as the precision says, which includes switching off a caller's own."""
    dtype = PRECISIONS[precision][1]
    if dtype is None and not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, dtype=dtype, enabled=dtype is not None)


def device_of(module: nn.Module) -> torch.device:
    first = next(chain(module.parameters(), module.buffers()), None)
    return torch.device(getattr(module, "device", "cpu")) if first is None else first.device


@contextmanager
def on_device(module: nn.Module, device: torch.device) -> Iterator[None]:
    home = device_of(module)
    if home != device:
        module.to(device)
    try:
        yield
    finally:
        if home != device:
            module.to(home)


@contextmanager
def weights_as(module: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    if float_types(module) <= {dtype}:
        yield
        return
    original = weights_dtype(module)
    # Casting back could lose digits, so the original values are kept.
    with _gradients_aside(module), restored(module, copy=False) as snapshot:
        cast = None
        try:
            module.to(dtype=dtype)
            cast = caches(module)
            yield
        finally:
            if cast is not None:
                snapshot.leave(slot for slot, now in caches(module).items() if now is not cast.get(slot))
            module.to(dtype=original)  # for what tracks its own type, as Lightning does


@contextmanager
def _gradients_aside(module: nn.Module) -> Iterator[None]:
    """A cast would widen them too, on the device."""
    gradients = [(weight, weight.grad.cpu()) for weight in module.parameters() if weight.grad is not None]
    try:
        module.zero_grad(set_to_none=True)
        yield
    finally:
        for weight, gradient in gradients:
            weight.grad = gradient.to(weight.device)


@contextmanager
def evaluating(module: nn.Module, trainer: Trainer | None = None) -> Iterator[None]:
    """Eval mode for the module; and for the trainer, which batch hooks ask before they augment."""
    modes = [(part, part.training) for part in module.modules()]
    stage = trainer.state.stage if trainer else None
    try:
        module.eval()
        if trainer is not None:
            trainer.validating = True
        yield
    finally:
        for part, mode in modes:
            part.training = mode
        if trainer is not None:
            trainer.state.stage = stage
