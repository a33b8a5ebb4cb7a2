"""A second device for machines without a GPU, on torch's PrivateUse1 backend. It needs its own process.

Its tensors keep their bytes in host memory, and each operator runs the CPU's kernel on them. As on CUDA,
NumPy cannot read them, and mixing them with CPU tensors raises.
"""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map


class Backend(backend_registration._DummyBackendModule):
    has_float64 = True  # Apple's MPS has none
    waits = 0  # how often a real device would have kept the host waiting

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


backend_registration._setup_privateuseone_for_python_backend("standin", Backend())
DEVICE, HOST, aten = torch.device("standin", 0), torch.device("cpu"), torch.ops.aten
_AS_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_TOUCH_NO_VALUES = {
    "set_",
    "is_set_to",
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
}
_ACCEPT_HOST_INDICES = {"index", "index_put_", "_index_put_impl_"}
_NEED_VALUES = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "_unique2",
    "unique_dim",
    "bincount",
}


def _set_storage(tensor, *storage_and_layout):
    return aten.set_.source_Storage_storage_offset.redispatch(_AS_CPU, tensor, *storage_and_layout)


def _share(tensor, original):
    """Make `tensor` a view of the bytes of one on the other device."""
    held = original.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(held.data_ptr(), tensor.device, held.nbytes())
    storage.keeps_alive = held
    return _set_storage(tensor, storage, original.storage_offset(), original.shape, original.stride())


def _on_device(value):
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.float64 and not Backend.has_float64:
        raise TypeError("This device has no float64.")
    return _share(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def _on_host(value):
    if isinstance(value, torch.device):
        return HOST
    if not isinstance(value, torch.Tensor) or value.device != DEVICE:
        return value
    return (
        _share(torch.empty(0, dtype=value.dtype), value)
        if value.numel()
        else torch.empty(value.shape, dtype=value.dtype)
    )


def _kernel(operator, name):
    def run(*args, **kwargs):
        if name == "set_" and isinstance(args[-1], torch.UntypedStorage):
            return _set_storage(*args, 0, (args[1].nbytes() // args[0].element_size(),), (1,))
        if name in _TOUCH_NO_VALUES:
            return operator.redispatch(_AS_CPU, *args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        operands = [args[0], *args[2:3]] if name in _ACCEPT_HOST_INDICES else tensors
        if name != "copy_" and any(own.ndim and own.device == HOST for own in operands):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got some on the CPU."
            )
        is_masked = name == "index" and any(own.dtype == torch.bool for own in tensors[1:])
        Backend.waits += name in _NEED_VALUES or is_masked or (name == "copy_" and args[0].device == HOST)
        on_host = {id(own): _on_host(own) for own in tensors}
        args, kwargs = tree_map(lambda leaf: on_host.get(id(leaf), _on_host(leaf)), (args, kwargs))
        result = operator(*args, **kwargs)
        for own in tensors:
            if own.shape != on_host[id(own)].shape:  # it was an `out` argument, and was resized
                _share(own, on_host[id(own)])
        given = {id(on_host[id(own)]): own for own in tensors}
        return tree_map(lambda leaf: given[id(leaf)] if id(leaf) in given else _on_device(leaf), result)

    return run


def _resize(tensor, size, memory_format=None):
    return _share(tensor, _on_host(tensor).clone().resize_(size, memory_format=memory_format))


def _autocast(operator):
    def run(*args):
        dtype = torch.get_autocast_dtype(DEVICE.type)
        with torch._C._ExcludeDispatchKeyGuard(
            torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastPrivateUse1)
        ):
            return operator(*(own.to(dtype) if isinstance(own, torch.Tensor) else own for own in args))

    return run


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """The backend has no allocator, which `deepcopy` would use."""
    if storage.device != DEVICE:
        return clone(storage)
    return torch.empty(0, dtype=torch.uint8, device=DEVICE).set_(storage).clone().untyped_storage()


_OPERATORS, _OTHERS = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
for _full_name in torch._C._dispatch_get_all_op_names():
    _has = lambda key: torch._C._dispatch_has_kernel_for_dispatch_key(_full_name, key)  # noqa: B023, E731
    _name, _, _overload = _full_name.removeprefix("aten::").partition(".")
    _is_primitive = _has("CPU") or (
        _name in ("copy_", "convolution", "convolution_backward") and not _overload
    )
    if _full_name.startswith("aten::") and _is_primitive and not _has("CompositeImplicitAutograd"):
        _operator = getattr(getattr(aten, _name), _overload or "default")
        _OPERATORS.impl(
            _operator, _resize if _name == "resize_" else _kernel(_operator, _name), "PrivateUse1"
        )
_OTHERS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _operator in (aten.linear.default, aten.conv2d.default):
    _OPERATORS.impl(_operator, _autocast(_operator), "AutocastPrivateUse1")
# So that `module.to` keeps its Parameter objects, as it does between the CPU and CUDA.
_OPERATORS.impl(
    "_has_compatible_shallow_copy_type", lambda first, second: first.layout == second.layout, "PrivateUse1"
)
torch.autograd.set_multithreading_enabled(False)
torch.UntypedStorage.clone = _clone_storage


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def on_the_device():
    """Arguments for a Trainer."""
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, _Accelerator())}
