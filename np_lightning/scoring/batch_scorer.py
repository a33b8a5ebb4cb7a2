"""Take one batch to the model's output, on its device: the one path that calibration and serving share.

A batch is first *prepared* as Lightning would prepare it: cast to the precision, moved to the device, and
passed through any *batch hooks*, the methods with which a module or a data module changes it on the way.
Then the module is called on it.
"""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from np_lightning.runtime.compat import classes, lone_trainer, overrides
from np_lightning.runtime.sharding import call_through
from np_lightning.scoring.batches import fields_of, map_tensors, with_fields
from np_lightning.scoring.calls import ModelCall
from np_lightning.scoring.masks import by_pixel
from np_lightning.scoring.modes import PRECISIONS, autocast
from np_lightning.scoring.outputs import by_item, output_tensor, to_scores
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.scoring import ScoringPath

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_LOADER_INDEX = 0  # the hooks' `dataloader_idx`


def has_batch_hooks(owner: object) -> bool:
    """Tell whether a module or a data module overrides any batch hook."""
    return any(overrides(owner, hook) for hook in BATCH_HOOKS)


def idle_trainer(
    module: nn.Module, datamodule: LightningDataModule | None, method: object, device: torch.device
) -> Trainer | None:
    """Attach a Trainer for hooks and steps, which often ask `self.trainer`, and return it.

    `method` is what gives the scores, if that is known. Where no hook or step will run, return None.
    """
    may_run_step = method not in (None, "forward") or overrides(module, "predict_step")
    is_lightning = isinstance(module, classes("core", "LightningModule"))
    needs_trainer = (may_run_step and is_lightning) or has_batch_hooks(module) or has_batch_hooks(datamodule)
    if not needs_trainer:
        return None

    trainer = _usable_trainer(module, device)
    if trainer is None:
        trainer = lone_trainer(device)
        module.trainer = trainer  # type: ignore[assignment]
        trainer.datamodule = datamodule  # type: ignore[attr-defined]
        trainer.strategy.connect(module)  # type: ignore[arg-type]
    if datamodule is not None:
        datamodule.trainer = trainer
    return trainer


def _usable_trainer(module: nn.Module, device: torch.device) -> Trainer | None:
    """Return the module's Trainer, if it has one that is on `device` or is running."""
    try:
        trainer: Any = module.trainer
    except (RuntimeError, AttributeError):
        return None
    if trainer is None:
        return None
    # One that trained the module may have done so on another device.
    if trainer.strategy.root_device != device and trainer.state.status != "running":
        return None
    return trainer


def _find_hook(
    name: str, module: nn.Module, datamodule: LightningDataModule | None
) -> Callable[..., Any] | None:
    """Find a batch hook that is overridden. As in Lightning, the data module's wins over the model's."""
    for owner in (datamodule, module):
        if overrides(owner, name):
            return getattr(owner, name)
    return None


class BatchScorer:
    """Prepares batches for a module, and calls the module on them.

    Attributes:
        precision: In Lightning's words, such as "32-true".
        call: How the module is called.
        inference_mode: Whether to run in `torch.inference_mode`. A module that fails in that mode goes on
            without it.
        wrapper: The one that gathers a sharded module's weights, if it needs one.
        before, transfer, after: The batch hooks, each None unless it is overridden.
    """

    def __init__(
        self,
        module: nn.Module,
        precision: str,
        device: torch.device,
        call: ModelCall,
        datamodule: LightningDataModule | None = None,
        inference_mode: bool = False,
        wrapper: nn.Module | None = None,
    ) -> None:
        self.module = module
        self.precision = precision
        self.device = device
        self.call = call
        self.inference_mode = inference_mode
        self.wrapper = wrapper
        self.before = _find_hook("on_before_batch_transfer", module, datamodule)
        self.transfer = _find_hook("transfer_batch_to_device", module, datamodule)
        self.after = _find_hook("on_after_batch_transfer", module, datamodule)

    @property
    def has_hooks(self) -> bool:
        return any((self.before, self.transfer, self.after))

    def prepare(self, batch: Any) -> Any:
        """Cast a loader's batch and move it to the device, through any batch hooks."""
        batch = map_tensors(batch, self._cast)
        if self.has_hooks and isinstance(batch, dict | list):
            batch = with_fields(batch, {})  # a copy: hooks may edit it, and it may be the user's
        if self.before:
            batch = self.before(batch, _LOADER_INDEX)
        batch = self.transfer(batch, self.device, _LOADER_INDEX) if self.transfer else self._move(batch)
        if self.after:
            batch = self.after(batch, _LOADER_INDEX)
        return batch

    def _cast(self, tensor: Tensor) -> Tensor:
        """Give a floating-point tensor the type of the weights."""
        weights_dtype, _ = PRECISIONS[self.precision]
        if not tensor.is_floating_point() or tensor.dtype == weights_dtype:
            return tensor
        # Lightning's 32-bit precision passes doubles through, and so does this.
        if tensor.dtype == torch.float64 and weights_dtype == torch.float32:
            return tensor
        return tensor.to(weights_dtype)

    def _move(self, batch: Any) -> Any:
        """Move a batch to the device.

        Containers are not left to Lightning, which copies objects and refuses frozen dataclasses.
        """
        if hasattr(batch, "to"):
            return move_data_to_device(batch, self.device)
        moved = {}
        for key, old_value in fields_of(batch).items():
            new_value = self._move(old_value)
            if new_value is not old_value:
                moved[key] = new_value
        # A plain dict or list is copied even if nothing moved, since the model may edit it.
        if moved or type(batch) in (dict, list):
            return with_fields(batch, moved)
        return batch

    def run(self, batch: Any) -> tuple[Tensor, Any]:
        """Return the output for a prepared batch, and the labels if a `score_fn` gives them."""
        if self.inference_mode:
            try:
                with torch.inference_mode():
                    return self._run(batch)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # as from autograd inside forward; any other cause will raise again
                self.inference_mode = False
        with torch.no_grad():
            return self._run(batch)

    def apply(self, call: ModelCall, batch: Any) -> Any:
        """Make `call` on a prepared batch, through the wrapper if there is one, and return what it gives."""
        if self.wrapper is None:
            return call(self.module, batch)
        return call_through(self.wrapper, self.module, lambda: call(self.module, batch))

    def _run(self, batch: Any) -> tuple[Tensor, Any]:
        """Call the module in its precision, and split the result into the output and any labels."""
        with autocast(self.precision, self.device):
            result = self.apply(self.call, batch)
        if self.call.takes != "score_fn":
            return output_tensor(result), None
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise CalibrationError(
                f"score_fn must return (scores, labels), not a {type(result).__name__}.", code="bad-scores"
            )
        output, labels = result
        return output_tensor(output), labels

    def scores(
        self, batch: Any, protected: tuple[Label, ...], columns: int | None, path: ScoringPath | None
    ) -> Tensor:
        """Score a batch as a loader gives it.

        The other arguments are from the calibration: its protected labels, how many outputs the model had
        if more than one, and the record of how it scored if it has one.
        """
        with torch.no_grad():
            output, _ = self.run(self.prepare(batch))

        if path is not None and path.per_pixel:
            logits, map_shape = by_pixel(output, path.class_axis)
            _require_columns(logits, columns)
            return to_scores(logits, protected).reshape(map_shape)

        logits = by_item(output, columns=columns)
        _require_columns(logits, columns)
        return to_scores(logits, protected)


def _require_columns(logits: Tensor, columns: int | None) -> None:
    """Refuse an output of another width than the one that was calibrated."""
    if columns and logits.shape[1] != columns:
        raise CalibrationError(
            f"The model gives {logits.shape[1]} outputs per item, but the threshold was found on "
            f"{columns}. Use the model, and the score_fn or scores_from, that were calibrated.",
            code="model-differs",
        )
