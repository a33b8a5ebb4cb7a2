"""From one batch to the model's output, on its device: the one path that calibration and serving share."""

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


def has_batch_hooks(owner: object) -> bool:
    return any(overrides(owner, hook) for hook in BATCH_HOOKS)


def idle_trainer(
    module: nn.Module, datamodule: LightningDataModule | None, method: object, device: torch.device
) -> Trainer | None:
    """A Trainer for hooks and steps, which often ask `self.trainer`; None if there are none."""
    steps = method not in (None, "forward") or overrides(module, "predict_step")
    is_lightning = isinstance(module, classes("core", "LightningModule"))
    if not ((steps and is_lightning) or has_batch_hooks(module) or has_batch_hooks(datamodule)):
        return None
    try:
        trainer: Any = module.trainer
    except (RuntimeError, AttributeError):
        trainer = None
    # One that trained the module may have done so on another device.
    if trainer is None or (trainer.strategy.root_device != device and trainer.state.status != "running"):
        trainer = module.trainer = lone_trainer(device)  # type: ignore[assignment]
        trainer.datamodule = datamodule
        trainer.strategy.connect(module)
    if datamodule is not None:
        datamodule.trainer = trainer
    return trainer


class BatchScorer:
    """Calls a module by `call`. With `inference_mode`, one that fails in that mode goes on without it.

    `wrapper` is the one that gathers a sharded module's weights, if it needs one.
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
        self.module, self.precision, self.device = module, precision, device
        self.call, self.inference_mode, self.wrapper = call, inference_mode, wrapper
        # As in Lightning, a data module's hook wins over the model's.
        self.before, self.transfer, self.after = (
            next((getattr(owner, hook) for owner in (datamodule, module) if overrides(owner, hook)), None)
            for hook in BATCH_HOOKS
        )

    @property
    def has_hooks(self) -> bool:
        return any((self.before, self.transfer, self.after))

    def prepare(self, batch: Any) -> Any:
        batch = map_tensors(batch, self._cast)
        if self.has_hooks and isinstance(batch, dict | list):
            batch = with_fields(batch, {})  # hooks may edit it, and it may be the user's
        if self.before:
            batch = self.before(batch, 0)
        batch = self.transfer(batch, self.device, 0) if self.transfer else self._move(batch)
        return self.after(batch, 0) if self.after else batch

    def _cast(self, tensor: Tensor) -> Tensor:
        dtype = PRECISIONS[self.precision][0]
        # Lightning's 32-bit precision passes doubles through, and so does this.
        keeps = not tensor.is_floating_point() or (tensor.dtype, dtype) == (torch.float64, torch.float32)
        return tensor if keeps or tensor.dtype == dtype else tensor.to(dtype)

    def _move(self, batch: Any) -> Any:
        """As Lightning does, which however copies objects, and refuses frozen dataclasses."""
        if hasattr(batch, "to"):
            return move_data_to_device(batch, self.device)
        fields = fields_of(batch)
        moved = {key: new for key, old in fields.items() if (new := self._move(old)) is not old}
        editable = type(batch) in (dict, list)
        return with_fields(batch, moved) if moved or editable else batch

    def run(self, batch: Any) -> tuple[Tensor, Any]:
        """The output for a prepared batch, and the labels if a `score_fn` gives them."""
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
        if self.wrapper is None:
            return call(self.module, batch)
        return call_through(self.wrapper, self.module, lambda: call(self.module, batch))

    def _run(self, batch: Any) -> tuple[Tensor, Any]:
        with autocast(self.precision, self.device):
            output, labels = self.apply(self.call, batch), None
        if self.call.takes == "score_fn":
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise CalibrationError(
                    f"score_fn must return (scores, labels), not a {type(output).__name__}."
                )
            output, labels = output
        return output_tensor(output), labels

    def scores(
        self, batch: Any, protected: tuple[Label, ...], columns: int | None, path: ScoringPath | None
    ) -> Tensor:
        """The scores of a batch as a loader gives it. The model had `columns` outputs when calibrated."""
        with torch.no_grad():
            output = self.run(self.prepare(batch))[0]
        per_pixel = path is not None and path.per_pixel
        logits, shape = (
            by_pixel(output, path.class_axis if path else None)
            if per_pixel
            else (by_item(output, columns=columns), None)
        )
        if columns and logits.shape[1] != columns:
            raise CalibrationError(
                f"The model gives {logits.shape[1]} outputs per item, but the threshold was found on "
                f"{columns}. Use the model, and the score_fn or scores_from, that were calibrated."
            )
        scores = to_scores(logits, protected)
        return scores if shape is None else scores.reshape(shape)
