"""From a checkpoint's contents to a module that is ready to score."""

import inspect
import io
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import nn

from np_lightning.stats.errors import CalibrationError
from np_lightning.storage.weights import load_weights, plain_name


def restore_module(
    model: nn.Module | type[LightningModule],
    checkpoint: Mapping[str, Any],
    init_args: Mapping[str, Any],
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """A module with the checkpoint's weights, in `dtype` or else in the type that they were saved in."""
    module = _build_module(model, checkpoint, init_args)
    if dtype is None:
        parameters = dict(module.named_parameters())
        saved = {
            value.dtype
            for name, value in checkpoint["state_dict"].items()
            if name in parameters and value.is_floating_point()
        }
        dtype = saved.pop() if len(saved) == 1 else torch.float32
    # Cast first: doubles must not pass through floats, and unsaved buffers must be rounded as in training.
    module.to(dtype=dtype)
    load_weights(module, checkpoint)
    return module


def _build_module(
    model: nn.Module | type[LightningModule], checkpoint: Mapping[str, Any], init_args: Mapping[str, Any]
) -> nn.Module:
    """`model` itself if it is an instance; else the one that Lightning makes of the class and checkpoint."""
    if isinstance(model, nn.Module):
        if init_args:
            raise CalibrationError(
                f"{sorted(init_args)} can be used only with a class, not with an instance."
            )
        return getattr(model, "_orig_mod", model)
    if not hasattr(model, "load_from_checkpoint"):
        raise CalibrationError(f"model must be a LightningModule class or a module, not {model!r}.")
    options = dict(init_args)
    if "weights_only" in inspect.signature(model.load_from_checkpoint).parameters:  # Lightning 2.6 and later
        options["weights_only"] = (
            False  # what it unpickles is written just below, from objects already loaded
        )
    if any(name != plain_name(name) for name in checkpoint["state_dict"]):
        options["strict"] = False  # `load_weights` follows, which is strict but knows compiled names
    buffer = io.BytesIO()
    torch.save({key: value for key, value in checkpoint.items() if key != "optimizer_states"}, buffer)
    buffer.seek(0)
    try:
        with warnings.catch_warnings():
            if options.get("strict") is False:
                warnings.filterwarnings("ignore", "Found keys that are")
            return model.load_from_checkpoint(buffer, map_location="cpu", **options)
    except (TypeError, RuntimeError) as error:
        raise CalibrationError(
            f"{model.__name__} cannot be built from the checkpoint ({error}). Check the class, or pass an "
            "instance."
        ) from error
