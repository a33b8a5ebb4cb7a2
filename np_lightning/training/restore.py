"""From a checkpoint's contents to a module that is ready to score."""

from collections.abc import Mapping
from typing import Any

import lightning.pytorch
import torch
from torch import nn

from np_lightning.training.scorer import has_batch_hooks
from np_lightning.training.weights import build_module, load_weights


def restore_module(
    model: Any, checkpoint: Mapping[str, Any], init_args: Mapping[str, Any], dtype: torch.dtype | None = None
) -> nn.Module:
    """A module with the checkpoint's weights, in `dtype` or else in the type that they were saved in."""
    module = build_module(model, checkpoint, init_args)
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


def idle_trainer(module: Any, datamodule: Any) -> Any:
    """A Trainer for batch hooks to consult, since they often ask `self.trainer.training`; None if none do."""
    if not (has_batch_hooks(module) or has_batch_hooks(datamodule)):
        return None
    try:
        trainer = module.trainer
    except (RuntimeError, AttributeError):
        trainer = module.trainer = lightning.pytorch.Trainer(
            accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
        )
    if datamodule is not None:
        datamodule.trainer = trainer
    return trainer
