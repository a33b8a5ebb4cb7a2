"""Sets of weights: their fingerprints, and getting them into a module."""

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from np_lightning.runtime.compat import overrides
from np_lightning.stats.errors import CalibrationError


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


def cpu_copy(state_dict: Mapping[str, Any]) -> Any:
    return apply_to_collection(state_dict, Tensor, lambda tensor: tensor.detach().to("cpu", copy=True))


def _has_load_hook(module: nn.Module, checkpoint: Mapping[str, Any]) -> bool:
    """Whether `on_load_checkpoint` applies: bare weights, such as another rank's, were never a checkpoint."""
    return len(checkpoint) > 1 and overrides(module, "on_load_checkpoint")


def load_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    """As Lightning loads a checkpoint, but whether or not either side was compiled."""
    checkpoint = {**checkpoint, "state_dict": copy.copy(checkpoint["state_dict"])}  # the hook may edit it
    if _has_load_hook(module, checkpoint):
        module.on_load_checkpoint(checkpoint)  # type: ignore[operator]
    own_names = {plain_name(name): name for name in module.state_dict()}
    weights = checkpoint["state_dict"]
    for name in list(weights):
        weights[own_names.get(plain_name(name), name)] = weights.pop(name)
    try:
        module.load_state_dict(weights, strict=getattr(module, "strict_loading", True) is not False)
    except RuntimeError as error:
        raise CalibrationError(
            f"The checkpoint's weights do not fit this {type(module).__name__}: {error}"
        ) from None


@contextmanager
def borrowed_weights(module: nn.Module, checkpoint: Mapping[str, Any]) -> Iterator[None]:
    """Give `module` a checkpoint's weights for a while. Its own wait on the CPU, to spare device memory."""
    own = cpu_copy(module.state_dict())
    # Modules may keep state of their own in a checkpoint; save and restore that the same way.
    own_extras = None
    if _has_load_hook(module, checkpoint):
        own_extras = copy.deepcopy({key: value for key, value in checkpoint.items() if key != "state_dict"})
        own_extras["state_dict"] = copy.copy(own)
        module.on_save_checkpoint(own_extras)  # type: ignore[operator]
    try:
        load_weights(module, checkpoint)
        yield
    finally:
        if own_extras is not None:
            module.on_load_checkpoint(own_extras)  # type: ignore[operator]
        module.load_state_dict(own)
