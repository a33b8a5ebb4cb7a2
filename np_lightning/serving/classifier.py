"""A model and its threshold, as one module that gives decisions."""

from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor, nn

from np_lightning.files import PathLike
from np_lightning.runtime.compat import datamodule_of
from np_lightning.scoring.batch_scorer import BatchScorer, ScoreFn
from np_lightning.scoring.batches import named_fields
from np_lightning.scoring.hooks import has_batch_hooks, idle_trainer
from np_lightning.scoring.modes import PRECISIONS, evaluating, float_types
from np_lightning.scoring.probe import check_probe
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.record import Scoring
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import select, stored_calibrations
from np_lightning.storage.restore import restore_module


class NPClassifier(lightning.LightningModule):
    """Scores as the calibration did (same hooks, precision and reduction) and applies its threshold.

    Get one with `from_checkpoint`. It is a LightningModule, so `trainer.predict(classifier, loader)` gives
    decisions batch by batch.
    """

    def __init__(
        self,
        model: nn.Module,
        calibration: Calibration,
        score_fn: ScoreFn | None = None,
        datamodule: LightningDataModule | None = None,
    ) -> None:
        super().__init__()
        self.model, self.calibration = model, calibration
        self.scoring = calibration.scoring or Scoring()
        if self.scoring.custom and score_fn is None:
            raise CalibrationError(
                "The threshold was found on the scores of a score_fn. Pass the same score_fn=...."
            )
        if score_fn is not None and calibration.scoring and not self.scoring.custom:
            raise CalibrationError("The threshold was found without a score_fn, so it does not hold for one.")
        if self.scoring.datamodule_hooks and datamodule is None:
            raise CalibrationError(
                "The threshold was found on batches that a data module's transfer hooks had prepared. Pass "
                "the same kind of datamodule=..., so that they run here too."
            )
        self.score_fn, self.hooks_from = score_fn, datamodule
        self.eval()
        check_probe(self.scorer(), self.scoring, idle_trainer(model, datamodule))

    @classmethod
    def from_checkpoint(
        cls,
        path: PathLike,
        model: nn.Module | type[LightningModule],
        *,
        score_fn: ScoreFn | None = None,
        datamodule: LightningDataModule | None = None,
        init_args: Mapping[str, Any] | None = None,
        weights_only: bool = True,
        checkpoint_io: CheckpointIO | None = None,
        **which: Any,
    ) -> "NPClassifier":
        """Load weights and threshold together.

        Args:
            path: A calibrated checkpoint.
            model: The LightningModule class, with any `init_args`, or an instance to load into.
            score_fn, datamodule: Required if they shaped the scores during calibration.

        The other arguments are those of `load_calibration`.
        """
        checkpoint = read_checkpoint(path, weights_only, checkpoint_io)
        calibration = select(stored_calibrations(checkpoint, path), which)
        scoring = calibration.scoring or Scoring()
        module = restore_module(model, checkpoint, init_args or {}, getattr(torch, scoring.weights_dtype))
        return cls(module.to(dtype=PRECISIONS[scoring.precision][0]), calibration, score_fn, datamodule)

    def scorer(self) -> BatchScorer:
        precision = self.scoring.precision
        if float_types(self.model) - {PRECISIONS[precision][0]}:
            raise CalibrationError(
                f"The model was cast after loading, but its threshold holds in {precision}. Calibrate again "
                "with the precision that you serve in."
            )
        device = next((weight.device for weight in self.model.parameters()), self.device)
        return BatchScorer(
            self.model, self.calibration.coding.protected, precision, device, self.score_fn, self.hooks_from
        )

    def score(self, x: Any) -> Tensor:
        """The scores of inputs without labels: what comes first in an `(x, y)` batch, or a dict of fields."""
        return self.score_batch(self.as_batch(x))

    def score_batch(self, batch: Any) -> Tensor:
        """The scores of a whole batch, shaped like those of the held-out loader."""
        scorer = self.scorer()
        with torch.no_grad(), evaluating(self.model, idle_trainer(self.model, self.hooks_from)):
            return scorer.score(scorer.prepare(batch), _batch_size(batch))[0]

    def as_batch(self, x: Any) -> Any:
        """Hooks and `score_fn` expect labels beside the inputs, so zeros stand in for them."""
        if self.scoring.named_batches and named_fields(x) is not None:
            return x
        if isinstance(x, np.ndarray):
            x = torch.tensor(x, dtype=PRECISIONS[self.scoring.precision][0] if x.dtype.kind == "f" else None)
        return [x, torch.zeros(_batch_size(x), dtype=torch.long)]

    def decide(self, scores: Tensor) -> Any:
        """A tensor of the user's labels; an array, if they are text."""
        protected, other = self.calibration.coding.decisions
        if isinstance(protected, str) or isinstance(other, str):
            return self.calibration.predict(scores)
        # NaN compares false, and must not pass for a safe "not protected".
        return torch.where(self.calibration.keeps_protected(scores) | scores.isnan(), protected, other)

    def forward(self, x: Any) -> Any:
        return self.decide(self.score(x))

    def setup(self, stage: str) -> None:
        if has_batch_hooks(datamodule_of(self.trainer)):
            raise CalibrationError(
                "The Trainer would run the data module's transfer hooks on top of those that the classifier "
                "runs itself. Pass datamodule.predict_dataloader() to trainer.predict, not the data module."
            )

    def predict_step(self, batch: Any, *_: Any) -> Any:
        if isinstance(batch, list | tuple):
            return self.decide(self.score_batch(batch)) if len(batch) > 1 else self(batch[0])
        return self(batch)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the scorer moves it, between the model's own hooks


def _batch_size(batch: Any) -> int:
    fields = named_fields(batch)
    if fields is not None:
        return _batch_size(
            next((value for value in fields.values() if isinstance(value, Tensor)), list(fields.values()))
        )
    if isinstance(batch, list | tuple) and batch and not isinstance(batch[0], str | int | float):
        return _batch_size(batch[0])
    return batch.shape[0] if isinstance(batch, Tensor) else len(batch)
