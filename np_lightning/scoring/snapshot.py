"""A module's tensors, set aside so that they can be put back whatever happens in between."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


class Snapshot:
    """The values wait on the CPU, to spare device memory. Putting them back runs none of the module's code.

    Without `copy`, a tensor that is on the CPU already is safe from a cast, but not from being written to.
    """

    def __init__(self, module: nn.Module, copy: bool, parameters: bool) -> None:
        self.slots = [
            (owner, name, member)
            for owner in module.modules()
            for name, member in (
                *owner.named_children(),
                *owner.named_parameters(recurse=False, remove_duplicate=False),
                *owner.named_buffers(recurse=False, remove_duplicate=False),
            )
        ]
        tensors = [*(module.parameters() if parameters else ()), *module.buffers()]
        self.values = [(t, t.device, t.data.to("cpu", copy=copy)) for t in tensors if not is_lazy(t)]

    def restore(self) -> None:
        for owner, name, member in self.slots:
            if getattr(owner, name, None) is not member:
                setattr(owner, name, member)
        for tensor, home, values in self.values:
            if (tensor.dtype, tensor.shape, tensor.device) == (
                values.dtype,
                values.shape,
                home,
            ) and _writable(tensor):
                tensor.data.copy_(values)
            else:
                tensor.data = values
        # Last, since a full device then leaves the right values on the CPU.
        for tensor, home, _ in self.values:
            if tensor.device != home:
                tensor.data = tensor.data.to(home)


def _writable(tensor: Tensor) -> bool:
    """Whether values can go back in place, which keeps any storage that the tensor shares."""
    return tensor.layout == torch.strided and not tensor.is_inference() and 0 not in tensor.stride()


@contextmanager
def restored(module: nn.Module, copy: bool = True, parameters: bool = True) -> Iterator[Snapshot]:
    snapshot = Snapshot(module, copy, parameters)
    try:
        yield snapshot
    finally:
        try:
            snapshot.restore()
        except BaseException:  # an interruption must not leave half of the weights
            snapshot.restore()
            raise


@contextmanager
def stand_in_parameters(module: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """Other objects for the parameters that are not of `dtype`. Casting DDP's own would detach its hooks."""
    stand_ins = {
        id(p): nn.Parameter(p.data, p.requires_grad) for p in module.parameters() if p.dtype != dtype
    }
    with restored(module, copy=False, parameters=False) as snapshot:
        for owner, name, member in snapshot.slots:
            if id(member) in stand_ins:
                setattr(owner, name, stand_ins[id(member)])
        yield
