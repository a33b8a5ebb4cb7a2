"""Notice that a module has been given other weights, without reading all of them."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

_TENSORS, _VALUES = 64, 8


def _sample(module: nn.Module) -> list[Tensor]:
    trained = [weight for weight in module.parameters() if weight.requires_grad][-_TENSORS:]
    return [weight.detach().flatten()[:_VALUES].to("cpu", torch.float64, copy=True) for weight in trained]


class WeightsWatch:
    def __init__(self, module: nn.Module | None = None) -> None:
        self.module = None if module is None else weakref.ref(module)
        self.trained = [] if module is None else _sample(module)

    def changed(self) -> bool:
        module = self.module() if self.module else None
        now = [] if module is None else _sample(module)
        # Freezing changes which tensors are sampled, and says nothing.
        return len(now) == len(self.trained) and not all(map(torch.equal, now, self.trained))

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightsWatch, ()  # a copy of the callback has no module to watch
