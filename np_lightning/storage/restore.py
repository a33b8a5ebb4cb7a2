"""From a checkpoint's contents to a module that is ready to score."""

import inspect
import io
import os
import pickle
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import LightningModule
from torch import nn

from np_lightning.runtime.compat import overrides
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.storage.weights import load_weights, plain_name


def restore_module(
    model: nn.Module | type[LightningModule],
    checkpoint: Mapping[str, Any],
    init_args: Mapping[str, Any],
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """A module with the checkpoint's weights, in `dtype` or else in the type that they were saved in."""
    try:
        module = _build_module(model, checkpoint, init_args)
    except CalibrationError as error:
        # Lightning's own way fails if configure_model needs the run's processes, or if a buffer has grown.
        with suppress(CalibrationError):
            if isinstance(model, type):
                return _with_weights(_build_bare(model, checkpoint, init_args), checkpoint, dtype)
        raise error
    return _with_weights(module, checkpoint, dtype)


def _build_bare(
    model: type[LightningModule], checkpoint: Mapping[str, Any], init_args: Mapping[str, Any]
) -> nn.Module:
    no_weights = {"placeholder": torch.zeros(0)}  # Lightning warns of an empty dict
    with patch.object(model, "configure_model", LightningModule.configure_model, create=True):
        return _build_module(model, {**checkpoint, "state_dict": no_weights}, {**init_args, "strict": False})


def _with_weights(module: nn.Module, checkpoint: Mapping[str, Any], dtype: torch.dtype | None) -> nn.Module:
    lacks_layers = set(map(plain_name, checkpoint["state_dict"])) - set(map(plain_name, module.state_dict()))
    if lacks_layers and overrides(module, "configure_model"):
        with suppress(Exception):  # as when it goes on to shard them; loading will show if any is missing
            module.configure_model()  # type: ignore[operator]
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
    if any(name != plain_name(name) for name in checkpoint["state_dict"]):
        options["strict"] = False  # `load_weights` follows, which is strict but knows compiled names
    # What is unpickled here was just written, from objects that were loaded on the user's terms.
    trusting = {**options, "weights_only": False}
    content = {key: value for key, value in checkpoint.items() if key != "optimizer_states"}
    try:
        if "weights_only" in inspect.signature(model.load_from_checkpoint).parameters:
            return _load_as_lightning_does(model, content, trusting)
        try:
            return _load_as_lightning_does(model, content, options)
        except pickle.UnpicklingError:  # an override that hands its keywords on to Lightning's method
            return _load_as_lightning_does(model, content, trusting)
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise CalibrationError(
            f"{model.__name__} cannot be built from the checkpoint ({type(error).__name__}: {error}). Check "
            "the class, give the arguments that the checkpoint lacks as init_args={...}, or pass an instance."
        ) from error


def _load_as_lightning_does(
    model: type[LightningModule], checkpoint: Mapping[str, Any], options: Mapping[str, Any]
) -> nn.Module:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Found keys that are")  # `load_weights` judges those
        source: Any = io.BytesIO()
        if model.load_from_checkpoint.__module__.split(".")[0] not in ("lightning", "pytorch_lightning"):
            # A class's own method may want a path, or read it twice.
            source = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "model.ckpt")
        torch.save(checkpoint, source)
        if isinstance(source, io.BytesIO):
            source.seek(0)
        return model.load_from_checkpoint(source, map_location="cpu", **options)
