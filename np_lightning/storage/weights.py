"""Sets of weights: their fingerprints, and getting them into a module."""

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


def plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "")  # torch.compile's wrapper


def _digest(tensor: Tensor) -> str:
    values = tensor.detach().cpu()
    values = values.dequantize() if values.is_quantized else values.to_dense()
    # Half-precision weights widen without loss, and are the same weights once a loader has widened them.
    if values.is_floating_point() and values.element_size() < 4:
        values = values.float()
    raw = values.contiguous().reshape(-1).view(torch.uint8).numpy() if values.numel() else b""
    return f"{values.dtype}{list(values.shape)}{hashlib.sha256(raw).hexdigest()}"  # type: ignore[arg-type]


def fingerprint(state_dict: Mapping[str, Any]) -> str:
    """A SHA-256 of the weights' names, shapes and values. Stored checkpoints depend on it never changing."""

    def describe(value: Any) -> Any:
        if isinstance(value, Tensor):
            return _digest(value)
        if isinstance(value, Mapping):
            return sorted(
                ([plain_name(str(key)), describe(item)] for key, item in value.items()),
                key=lambda pair: pair[0],
            )
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        return value if isinstance(value, str | int | float | None) else type(value).__name__

    return hashlib.sha256(json.dumps(describe(state_dict)).encode()).hexdigest()


def live_fingerprint(trainer: Trainer) -> str:
    """That of rank 0's weights, on every rank."""
    weights = whole_weights(trainer)
    return Ranks.of(trainer).on_first(lambda: fingerprint(weights))


def parameters_digest(module: nn.Module) -> str:
    """A SHA-256 of all the parameters' values, under whatever names, whether or not checkpoints hold them."""
    return hashlib.sha256("".join(sorted(map(_digest, module.parameters()))).encode()).hexdigest()


def cpu_copy(state_dict: Mapping[str, Any], copies: Mapping[Any, Tensor] | None = None) -> Any:
    """`copies` are those that exist already, by `_place`."""

    def copied(tensor: Tensor) -> Tensor:
        known = (copies or {}).get(_place(tensor))
        return tensor.detach().to("cpu", copy=True) if known is None else known

    state = copy.copy(state_dict)  # keeps `_metadata`, which tells modules the version of their entries
    for name, value in state_dict.items():
        state[name] = copied(value) if isinstance(value, Tensor) else copy.deepcopy(value)  # type: ignore[index]
    return state


def _place(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided or not tensor.data_ptr():
        return id(tensor)
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def saved_weights(module: nn.Module, checkpoint: dict[str, Any]) -> Mapping[str, Any]:
    """The weights that a checkpoint will hold once the module's own `on_save_checkpoint` has had it."""
    if not overrides(module, "on_save_checkpoint"):
        return checkpoint["state_dict"]
    trial = _copy_containers(checkpoint)
    module.on_save_checkpoint(trial)  # type: ignore[operator]
    return trial.get("state_dict", {})


def _copy_containers(value: Any) -> Any:
    if not isinstance(value, dict | list):
        return value
    copied = copy.copy(value)
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        copied[key] = _copy_containers(value[key])
    return copied


def _has_load_hook(module: nn.Module, checkpoint: Mapping[str, Any]) -> bool:
    """Whether `on_load_checkpoint` applies: bare weights, such as another rank's, were never a checkpoint."""
    return len(checkpoint) > 1 and overrides(module, "on_load_checkpoint")


def load_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    """As Lightning loads a checkpoint, but whether or not either side was compiled."""
    checkpoint = {**checkpoint, "state_dict": copy.copy(checkpoint["state_dict"])}  # the hook may edit it
    if _has_load_hook(module, checkpoint):
        with _tensors_stay_put(module):
            module.on_load_checkpoint(checkpoint)  # type: ignore[operator]
    own_names = {plain_name(name): name for name in module.state_dict()}
    weights = checkpoint["state_dict"]
    for name in list(weights):
        weights[own_names.get(plain_name(name), name)] = weights.pop(name)
    try:
        _load(module, weights, getattr(module, "strict_loading", True) is not False)
    except (RuntimeError, KeyError) as error:
        cause = f"it is quantised, and they are not. {CALIBRATE_QUANTISED}" if is_quantised(module) else error
        raise CalibrationError(
            f"The checkpoint's weights do not fit this {type(module).__name__}: {cause}"
        ) from None


def _load(module: nn.Module, weights: Mapping[str, Any], strict: bool) -> None:
    """Buffers take the saved shape, since a memory bank has none until it is fitted."""
    for name, buffer in list(module.named_buffers()):
        saved, (owner, _, own) = weights.get(name), name.rpartition(".")
        if isinstance(saved, Tensor) and not is_lazy(buffer) and saved.shape != buffer.shape:
            setattr(module.get_submodule(owner), own, buffer.new_empty(saved.shape))
    module.load_state_dict(weights, strict=strict)


@contextmanager
def _tensors_stay_put(module: nn.Module) -> Iterator[None]:
    """The hook gets tensors on the CPU. Lightning moves the module afterwards, but here it has moved."""

    def tensors() -> dict[tuple[nn.Module, str], Tensor]:
        return {
            (owner, name): value
            for owner in module.modules()
            for name, value in (*vars(owner).items(), *owner.named_buffers(recurse=False))
            if isinstance(value, Tensor)
        }

    before, device = tensors(), device_of(module)
    yield
    for (owner, name), value in tensors().items():
        home = before[owner, name].device if (owner, name) in before else device
        if value.device != home:
            setattr(owner, name, value.to(home))


@contextmanager
def borrowed_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> Iterator[None]:
    """Give `module` a checkpoint's weights for a while. Its own wait on the CPU, to spare device memory."""
    with restored(module) as snapshot:
        snapshot.leave(caches(module))
        own = cpu_copy(module.state_dict(), {_place(tensor): values for tensor, _, values in snapshot.values})
        # Modules may keep state of their own in a checkpoint; save and restore that the same way.
        own_extras = None
        if _has_load_hook(module, checkpoint):
            own_extras = copy.deepcopy(
                {key: value for key, value in checkpoint.items() if key != "state_dict"}
            )
            own_extras["state_dict"] = copy.copy(own)
            module.on_save_checkpoint(own_extras)  # type: ignore[operator]
        try:
            load_weights(module, checkpoint)
            yield
        finally:
            # For state that is not a parameter or a buffer. Those go back even if this fails.
            if own_extras is not None:
                module.on_load_checkpoint(own_extras)  # type: ignore[operator]
            _load(module, own, strict=False)
