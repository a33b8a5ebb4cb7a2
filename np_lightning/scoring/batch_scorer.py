"""From one batch to its scores, on the model's device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from numpy.typing import NDArray
from torch import Tensor, nn

from np_lightning.runtime.compat import overrides
from np_lightning.scoring.batches import USE_SCORE_FN, named_fields, read_labels, run_model
from np_lightning.scoring.hooks import BATCH_HOOKS
from np_lightning.scoring.modes import PRECISIONS, autocast
from np_lightning.scoring.outputs import to_scores
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label, as_labels, to_numpy

ScoreFn = Callable[[Any, Any], tuple[Any, Any]]


class BatchScorer:
    """The one path from a batch to scores, shared by calibration and serving."""

    def __init__(
        self,
        module: nn.Module,
        protected: tuple[Label, ...],
        precision: str,
        device: torch.device,
        score_fn: ScoreFn | None = None,
        datamodule: LightningDataModule | None = None,
    ) -> None:
        self.module, self.protected, self.precision = module, protected, precision
        self.device, self.score_fn = device, score_fn
        # As in Lightning, a data module's hook wins over the model's.
        self.before, self.transfer, self.after = (
            next((getattr(owner, hook) for owner in (datamodule, module) if overrides(owner, hook)), None)
            for hook in BATCH_HOOKS
        )

    def _cast(self, tensor: Tensor) -> Tensor:
        dtype = PRECISIONS[self.precision][0]
        # Lightning's 32-bit precision passes doubles through, and so does this.
        keeps = not tensor.is_floating_point() or (tensor.dtype, dtype) == (torch.float64, torch.float32)
        return tensor if keeps else tensor.to(dtype)

    def prepare(self, batch: Any) -> Any:
        batch = apply_to_collection(batch, Tensor, self._cast, allow_frozen=True)
        if self.before:
            batch = self.before(batch, 0)
        batch = self.transfer(batch, self.device, 0) if self.transfer else self._move(batch)
        return self.after(batch, 0) if self.after else batch

    def _move(self, batch: Any) -> Any:
        if named_fields(batch) is None or hasattr(batch, "to"):
            return move_data_to_device(batch, self.device)
        # Lightning's mover refuses frozen dataclasses.
        return apply_to_collection(batch, Tensor, move_data_to_device, self.device, allow_frozen=True)

    def score(self, batch: Any, n_items: int | None = None) -> tuple[Tensor, Any, int | None]:
        """The scores, labels and output width of a prepared batch. Given `n_items`, it needs no labels."""
        with autocast(self.precision, self.device):
            if self.score_fn is None:
                labels = read_labels(batch) if n_items is None else None
                output = run_model(self.module, batch)
            else:
                result = self.score_fn(self.module, batch)
                if not isinstance(result, tuple | list) or len(result) != 2:
                    raise CalibrationError(
                        f"score_fn must return (scores, labels), not a {type(result).__name__}."
                    )
                output, labels = result
                output = torch.as_tensor(output) if isinstance(output, np.ndarray | list) else output
        if n_items is None:
            labels = flat_labels(labels)
            n_items = len(labels)
        scores, columns = to_scores(output, self.protected, n_items)
        return scores, labels, columns


def flat_labels(labels: Any) -> Tensor | NDArray:
    if not isinstance(labels, Tensor):
        return as_labels(np.atleast_1d(to_numpy(labels)))
    if labels.ndim > 2 or labels.shape[1:].numel() != 1:
        raise CalibrationError(
            f"Labels must be one hard class per item, but have shape {list(labels.shape)}: soft or one-hot "
            f"labels cannot be used. {USE_SCORE_FN}"
        )
    return labels.reshape(-1)
