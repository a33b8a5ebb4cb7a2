"""Turn a checkpoint's contents into a module that is ready to score.

The `model` is an instance to load into, or a LightningModule class. A class is built by its own
`load_from_checkpoint`, with `init_args` for the arguments that the checkpoint lacks. A weight's plain name
is the one that it has without `torch.compile`.
"""

import inspect
import io
import os
import pickle
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import LightningModule
from torch import nn

from np_lightning.runtime.compat import overrides
from np_lightning.runtime.failures import code_of, type_and_message
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.storage.weights import load_weights, plain_name

_LIGHTNING_PACKAGES = ("lightning", "pytorch_lightning")


def restore_module(
    model: nn.Module | type[LightningModule],
    checkpoint: Mapping[str, Any],
    init_args: Mapping[str, Any],
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """Give a module the checkpoint's weights, in `dtype` or else in the type that they were saved in."""
    try:
        module = _build_module(model, checkpoint, init_args)
    except CalibrationError:
        # Lightning's own way fails if configure_model needs the run's processes, or if a buffer has grown.
        if isinstance(model, type):
            with suppress(CalibrationError):  # the first error is the one to report
                bare_module = _build_bare(model, checkpoint, init_args)
                return _with_weights(bare_module, checkpoint, dtype)
        raise
    return _with_weights(module, checkpoint, dtype)


def _build_bare(
    model: type[LightningModule], checkpoint: Mapping[str, Any], init_args: Mapping[str, Any]
) -> nn.Module:
    """Build a class without loading any weights or running its `configure_model`."""
    no_weights = {"placeholder": torch.zeros(0)}  # Lightning warns of an empty dict
    with patch.object(model, "configure_model", LightningModule.configure_model, create=True):
        return _build_module(model, {**checkpoint, "state_dict": no_weights}, {**init_args, "strict": False})


def _with_weights(module: nn.Module, checkpoint: Mapping[str, Any], dtype: torch.dtype | None) -> nn.Module:
    """Add any layers that the module makes late, cast it, and load the weights."""
    saved_weights = checkpoint["state_dict"]
    saved_names = {plain_name(name) for name in saved_weights}
    module_names = {plain_name(name) for name in module.state_dict()}
    lacks_layers = not saved_names.issubset(module_names)
    if lacks_layers and overrides(module, "configure_model"):
        with suppress(Exception):  # as when it goes on to shard them; loading will show if any is missing
            module.configure_model()  # type: ignore[operator]
    if dtype is None:
        dtype = _saved_dtype(module, saved_weights)
    # Cast first: doubles must not pass through floats, and unsaved buffers must be rounded as in training.
    module.to(dtype=dtype)
    load_weights(module, checkpoint)
    return module


def _saved_dtype(module: nn.Module, saved_weights: Mapping[str, Any]) -> torch.dtype:
    """Find the one floating-point type that the module's parameters were saved in, or else give float32."""
    parameters = dict(module.named_parameters())
    dtypes = set()
    for name, value in saved_weights.items():
        if name in parameters and value.is_floating_point():
            dtypes.add(value.dtype)
    if len(dtypes) == 1:
        return dtypes.pop()
    return torch.float32


def _build_module(
    model: nn.Module | type[LightningModule], checkpoint: Mapping[str, Any], init_args: Mapping[str, Any]
) -> nn.Module:
    """Return an instance as it is, but uncompiled; or have Lightning build a class from the checkpoint."""
    if isinstance(model, nn.Module):
        if init_args:
            raise CalibrationError(
                f"{sorted(init_args)} can be used only with a class, not with an instance.",
                code="conflicting-settings",
            )
        return getattr(model, "_orig_mod", model)
    if not hasattr(model, "load_from_checkpoint"):
        raise CalibrationError(
            f"model must be a LightningModule class or a module, not {model!r}.", code="bad-setting"
        )

    options = dict(init_args)
    was_compiled = any(name != plain_name(name) for name in checkpoint["state_dict"])
    if was_compiled:
        options["strict"] = False  # `load_weights` follows, which is strict but knows compiled names
    without_optimizer = {key: value for key, value in checkpoint.items() if key != "optimizer_states"}
    try:
        return _load_trusting(model, without_optimizer, options)
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise CalibrationError(
            f"{model.__name__} cannot be built from the checkpoint ({type_and_message(error)}). Check "
            "the class, give the arguments that the checkpoint lacks as init_args={...}, or pass an "
            "instance.",
            code=code_of(error) or "cannot-load-model",
        ) from error


def _load_trusting(
    model: type[LightningModule], checkpoint: Mapping[str, Any], options: Mapping[str, Any]
) -> nn.Module:
    """Build a class with `weights_only=False`, if its `load_from_checkpoint` takes or needs that.

    What is unpickled here was just written, from objects that were loaded on the user's terms.
    """
    trusting_options = {**options, "weights_only": False}
    if "weights_only" in inspect.signature(model.load_from_checkpoint).parameters:
        return _load_as_lightning_does(model, checkpoint, trusting_options)
    try:
        return _load_as_lightning_does(model, checkpoint, options)
    except pickle.UnpicklingError:  # an override that hands its keywords on to Lightning's method
        return _load_as_lightning_does(model, checkpoint, trusting_options)


def _load_as_lightning_does(
    model: type[LightningModule], checkpoint: Mapping[str, Any], options: Mapping[str, Any]
) -> nn.Module:
    """Save the checkpoint again, and hand it to the class's `load_from_checkpoint`."""
    defining_package = model.load_from_checkpoint.__module__.split(".")[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found keys that are")  # `load_weights` judges those
        if defining_package in _LIGHTNING_PACKAGES:
            buffer = io.BytesIO()
            torch.save(checkpoint, buffer)
            buffer.seek(0)
            return model.load_from_checkpoint(buffer, map_location="cpu", **options)
        # A class's own method may want a path, or read it twice.
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "model.ckpt")
            torch.save(checkpoint, path)
            return model.load_from_checkpoint(path, map_location="cpu", **options)
