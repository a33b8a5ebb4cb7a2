"""Muon (Jordan et al., 2024) for convolution filters, with AdamW for everything else.

`torch.optim.Muon` takes only matrices, and works in bfloat16, which most CPUs emulate slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_MOMENTUM = 0.8


def orthogonalise(matrix: Tensor, steps: int = 3) -> Tensor:
    """Push the singular values towards 1, keeping the singular vectors."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(steps):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


class FilterMuon(torch.optim.AdamW):
    """AdamW, except in parameter groups marked `"filters": True`, each of which must feed a batch norm."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"] if group.get("filters") else ():
                if weight.grad is None:
                    continue
                velocity = self.state[weight].setdefault("velocity", torch.zeros_like(weight))
                self.state[weight].setdefault("step", torch.tensor(0.0))  # AdamW looks for it when resuming
                direction = weight.grad + _MOMENTUM * velocity.mul_(_MOMENTUM).add_(weight.grad)
                # Batch norm ignores the filters' scale, so fixing it stands in for weight decay.
                weight.mul_(len(weight) ** 0.5 / weight.norm())
                weight.sub_(orthogonalise(direction.flatten(1)).view(weight.shape), alpha=group["lr"])
                weight.grad = None  # so that AdamW passes over it
        super().step()
        return loss
