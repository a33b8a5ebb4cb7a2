"""A module's tensors, set aside so that they can be put back whatever happens in between."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


def _slots(module: nn.Module) -> list[tuple[nn.Module, str, object]]:
    return [
        (owner, name, member)
        for owner in module.modules()
        for name, member in (
            *owner.named_children(),
            *owner.named_parameters(recurse=False, remove_duplicate=False),
            *owner.named_buffers(recurse=False, remove_duplicate=False),
        )
    ]


class Snapshot:
    """The values wait on the CPU, to spare device memory. Putting them back runs none of the module's code.

    Without `copy`, a tensor that is on the CPU already is safe from a cast, but not from being written to.
    """

    def __init__(self, module: nn.Module, copy: bool) -> None:
        self.slots = _slots(module)
        tensors = [*module.parameters(), *module.buffers()]
        self.values = [(t, t.device, t.data.to("cpu", copy=copy)) for t in tensors if not is_lazy(t)]

    def leave(self, slots: Iterable[tuple[nn.Module, str]]) -> None:
        """Do not put these back.

        A cache that the module has rebuilt must stay in step with its attributes.
        """
        chosen = {(id(owner), name) for owner, name in slots}
        self.slots = [slot for slot in self.slots if (id(slot[0]), slot[1]) not in chosen]
        kept = {id(member) for _, _, member in self.slots}
        self.values = [entry for entry in self.values if id(entry[0]) in kept]

    def restore(self) -> None:
        for owner, name, member in self.slots:
            if getattr(owner, name, None) is not member:
                setattr(owner, name, member)
        for tensor, home, values in self.values:
            is_alike = (tensor.dtype, tensor.shape, tensor.device) == (values.dtype, values.shape, home)
            if is_alike and _writable(tensor):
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
def restored(module: nn.Module, copy: bool = True) -> Iterator[Snapshot]:
    snapshot = Snapshot(module, copy)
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
    slots = [slot for slot in _slots(module) if id(slot[2]) in stand_ins]
    try:
        for owner, name, member in slots:
            setattr(owner, name, stand_ins[id(member)])
        yield
    finally:
        for owner, name, member in slots:
            setattr(owner, name, member)


def caches(module: nn.Module) -> dict[tuple[nn.Module, str], Tensor]:
    """The buffers that checkpoints do not hold, such as tables of positions."""
    return {
        (owner, name): buffer
        for owner in module.modules()
        for name, buffer in owner.named_buffers(recurse=False)
        if name in getattr(owner, "_non_persistent_buffers_set", ())
    }


def same_running_statistics(module: nn.Module) -> AbstractContextManager[Snapshot]:
    """A method that switches to training mode, for Monte Carlo dropout, would move batch norm's."""
    norms = [part for part in module.modules() if getattr(part, "track_running_stats", False)]
    statistics = nn.Module()  # their buffers alone, since their parameters may be sharded
    for number, buffer in enumerate(buffer for norm in norms for buffer in norm.buffers(recurse=False)):
        statistics.register_buffer(f"buffer{number}", buffer)
    return restored(statistics)
