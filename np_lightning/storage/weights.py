"""Recognise sets of weights, copy them, and get them into a module.

A fingerprint is a hash of a whole state dict, which ties a calibration to the weights that it was made for.
A module's hooks are its own `on_save_checkpoint` and `on_load_checkpoint`, with which it may change the
weights or keep extra state in a checkpoint.
"""

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from np_lightning.runtime.compat import overrides
from np_lightning.runtime.ranks import Ranks
from np_lightning.runtime.sharding import whole_weights
from np_lightning.scoring.modes import device_of, is_quantised
from np_lightning.scoring.snapshot import caches, restored
from np_lightning.stats.messages.about_models import CALIBRATE_QUANTISED
from np_lightning.stats.messages.errors import CalibrationError

_FLOAT32_BYTES = 4


def plain_name(name: str) -> str:
    """Remove what the wrapper of `torch.compile` adds to a weight's name."""
    return name.replace("_orig_mod.", "")


def _digest(tensor: Tensor) -> str:
    """Spell out a tensor's type, its shape and a hash of its values."""
    values = tensor.detach().cpu()
    values = values.dequantize() if values.is_quantized else values.to_dense()
    # Half-precision weights widen without loss, and are the same weights once a loader has widened them.
    if values.is_floating_point() and values.element_size() < _FLOAT32_BYTES:
        values = values.float()
    raw_bytes: Any = b""
    if values.numel() > 0:
        raw_bytes = values.contiguous().reshape(-1).view(torch.uint8).numpy()
    return f"{values.dtype}{list(values.shape)}{hashlib.sha256(raw_bytes).hexdigest()}"


def _describe(value: Any) -> Any:
    """Turn part of a state dict into plain data, with a digest for each tensor."""
    if isinstance(value, Tensor):
        return _digest(value)
    if isinstance(value, Mapping):
        pairs = [[plain_name(str(key)), _describe(item)] for key, item in value.items()]
        return sorted(pairs, key=lambda pair: pair[0])
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    return type(value).__name__


def fingerprint(state_dict: Mapping[str, Any]) -> str:
    """Hash the weights' names, shapes and values. Stored checkpoints depend on this never changing."""
    description = json.dumps(_describe(state_dict))
    return hashlib.sha256(description.encode()).hexdigest()


def live_fingerprint(trainer: Trainer) -> str:
    """Give every rank the fingerprint of the weights that rank 0's module has now."""
    weights = whole_weights(trainer)
    return Ranks.of(trainer).on_first(lambda: fingerprint(weights))


def parameters_digest(module: nn.Module) -> str:
    """Hash all the parameters' values, under whatever names, whether or not checkpoints hold them."""
    digests = sorted(_digest(parameter) for parameter in module.parameters())
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def cpu_copy(state_dict: Mapping[str, Any], copies: Mapping[Any, Tensor] | None = None) -> Any:
    """Copy a state dict to the CPU.

    Args:
        copies: Those that exist already and need not be made again, by the `_memory_key` of their original.
    """
    copies = copies or {}
    state: Any = copy.copy(state_dict)  # keeps `_metadata`, which tells modules the version of their entries
    for name, value in state_dict.items():
        if not isinstance(value, Tensor):
            state[name] = copy.deepcopy(value)
            continue
        tensor_copy = copies.get(_memory_key(value))
        if tensor_copy is None:
            tensor_copy = value.detach().to("cpu", copy=True)
        state[name] = tensor_copy
    return state


def _memory_key(tensor: Tensor) -> Any:
    """Make a key that is equal for tensors that read the same memory in the same way."""
    if tensor.layout != torch.strided or not tensor.data_ptr():  # it has no address to go by
        return id(tensor)
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def saved_weights(module: nn.Module, checkpoint: dict[str, Any]) -> Mapping[str, Any]:
    """Find the weights that a checkpoint will hold once the module's `on_save_checkpoint` has had it."""
    if not overrides(module, "on_save_checkpoint"):
        return checkpoint["state_dict"]
    trial = _copy_containers(checkpoint)
    module.on_save_checkpoint(trial)  # type: ignore[operator]
    return trial.get("state_dict", {})


def _copy_containers(value: Any) -> Any:
    """Copy nested dicts and lists, keeping their classes, but not the tensors or other things in them."""
    if not isinstance(value, dict | list):
        return value
    container = copy.copy(value)
    keys = list(value) if isinstance(value, dict) else range(len(value))
    for key in keys:
        container[key] = _copy_containers(value[key])
    return container


def _load_hook_applies(module: nn.Module, checkpoint: Mapping[str, Any]) -> bool:
    """Tell whether to call `on_load_checkpoint`. Bare weights, such as another rank's, are no checkpoint."""
    holds_more_than_weights = len(checkpoint) > 1
    return holds_more_than_weights and overrides(module, "on_load_checkpoint")


def load_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    """Load a checkpoint into a module as Lightning does, but whether or not either side was compiled."""
    checkpoint = {**checkpoint, "state_dict": copy.copy(checkpoint["state_dict"])}  # the hook may edit it
    if _load_hook_applies(module, checkpoint):
        with _tensors_stay_put(module):
            module.on_load_checkpoint(checkpoint)  # type: ignore[operator]
    weights = checkpoint["state_dict"]
    _rename_for(module, weights)
    strict = getattr(module, "strict_loading", True) is not False
    try:
        _load_state_dict(module, weights, strict)
    except (RuntimeError, KeyError) as error:
        cause = str(error)
        if is_quantised(module):
            cause = f"it is quantised, and they are not. {CALIBRATE_QUANTISED}"
        raise CalibrationError(
            f"The checkpoint's weights do not fit this {type(module).__name__}: {cause}",
            code="cannot-load-model",
        ) from None


def _rename_for(module: nn.Module, weights: dict[str, Any]) -> None:
    """Give the weights, in place, the names that they have in this module, compiled or not."""
    module_names = {plain_name(name): name for name in module.state_dict()}
    for saved_name in list(weights):
        module_name = module_names.get(plain_name(saved_name), saved_name)
        weights[module_name] = weights.pop(saved_name)


def _load_state_dict(module: nn.Module, weights: Mapping[str, Any], strict: bool) -> None:
    """Load weights. Buffers take the saved shape, since a memory bank has none until it is fitted."""
    for name, buffer in list(module.named_buffers()):
        saved = weights.get(name)
        if isinstance(saved, Tensor) and not is_lazy(buffer) and saved.shape != buffer.shape:
            owner_name, _, attribute = name.rpartition(".")
            setattr(module.get_submodule(owner_name), attribute, buffer.new_empty(saved.shape))
    module.load_state_dict(weights, strict=strict)


@contextmanager
def _tensors_stay_put(module: nn.Module) -> Iterator[None]:
    """Move the tensors that a loading hook sets to where the old ones were, or else to the module's device.

    The hook gets tensors on the CPU. Lightning moves the module afterwards, but here it has moved.
    """
    tensors_before = _tensor_attributes(module)
    module_device = device_of(module)
    yield
    for (owner, name), tensor in _tensor_attributes(module).items():
        old_tensor = tensors_before.get((owner, name))
        device = module_device if old_tensor is None else old_tensor.device
        if tensor.device != device:
            setattr(owner, name, tensor.to(device))


def _tensor_attributes(module: nn.Module) -> dict[tuple[nn.Module, str], Tensor]:
    """Collect the buffers and the plain tensor attributes, by their submodule and name."""
    tensors = {}
    for owner in module.modules():
        attributes = [*vars(owner).items(), *owner.named_buffers(recurse=False)]
        for name, value in attributes:
            if isinstance(value, Tensor):
                tensors[owner, name] = value
    return tensors


@contextmanager
def borrowed_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> Iterator[None]:
    """Give `module` a checkpoint's weights for a while. Its own wait on the CPU, to spare device memory."""
    with restored(module) as snapshot:
        snapshot.leave(caches(module))
        snapshot_copies = {_memory_key(tensor): values for tensor, _, values in snapshot.values}
        original_weights = cpu_copy(module.state_dict(), snapshot_copies)
        original_checkpoint = None
        if _load_hook_applies(module, checkpoint):
            original_checkpoint = _save_through_hook(module, original_weights, like=checkpoint)
        try:
            load_weights(module, checkpoint)
            yield
        finally:
            # For state that is not a parameter or a buffer. Those go back even if this fails.
            if original_checkpoint is not None:
                module.on_load_checkpoint(original_checkpoint)  # type: ignore[operator]
            _load_state_dict(module, original_weights, strict=False)


def _save_through_hook(
    module: nn.Module, weights: Mapping[str, Any], like: Mapping[str, Any]
) -> dict[str, Any]:
    """Make a checkpoint `like` another, but with these weights and the extra state that the module has now.

    Modules may keep state of their own in a checkpoint, so that is saved and restored the same way.
    """
    checkpoint = copy.deepcopy({key: value for key, value in like.items() if key != "state_dict"})
    checkpoint["state_dict"] = copy.copy(weights)
    module.on_save_checkpoint(checkpoint)  # type: ignore[operator]
    return checkpoint
