"""Serve a model and its threshold as one module that gives decisions.

The threshold holds only for scores that are made as the held-out ones were. A calibration's `scoring`
records how: the precision, the call of the model and, in its `path`, the form of the batches. One that was
made from bare scores has no such record. Transfer hooks are the methods, such as `on_after_batch_transfer`,
with which a model or a data module prepares each batch.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.plugins import CheckpointIO
from numpy.typing import NDArray
from torch import Tensor, nn
from typing_extensions import Unpack

from np_lightning.files import PathLike
from np_lightning.heldout.sampling import single_pass
from np_lightning.runtime.compat import Loader, Module, datamodule_of
from np_lightning.runtime.failures import type_and_message
from np_lightning.runtime.randomness import same_random_state
from np_lightning.runtime.ranks import Ranks
from np_lightning.scoring.batch_scorer import BatchScorer, has_batch_hooks, idle_trainer
from np_lightning.scoring.batches import is_positional, named_fields, outline
from np_lightning.scoring.calls import ModelCall, ScoreFn, ScoresFrom, stored_call
from np_lightning.scoring.masks import few_per_item
from np_lightning.scoring.modes import PRECISIONS, autocast, device_of, evaluating, float_types, is_quantised
from np_lightning.scoring.outputs import by_item, output_tensor, to_scores
from np_lightning.scoring.unlabelled import complete_batch, count_items
from np_lightning.serving.checks import check_on_loading, verify_scores
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.about_models import CALIBRATE_QUANTISED
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.results.multilabel import AnyCalibration
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import Selectors, select, stored_calibrations
from np_lightning.storage.restore import restore_module


class NPClassifier(Module):
    """Scores as the calibration did (same hooks, precision and reduction) and applies its threshold.

    Get one with `from_checkpoint`, or from any module and the result of `calibrate` on its outputs. It is a
    LightningModule, so `trainer.predict(classifier, loader)` gives decisions batch by batch.

    Examples:
        >>> import torch
        >>> import np_lightning as npl
        >>> labels = torch.arange(400) % 2
        >>> x, model = torch.randn(400, 1) + 4 * labels[:, None], torch.nn.Identity()
        >>> classifier = npl.NPClassifier(model, npl.calibrate(model(x), labels, alpha=0.1, delta=0.1))
        >>> classifier(torch.tensor([[-1.0], [5.0]])).tolist()
        [0, 1]
    """

    scores_from: ScoresFrom | None = None
    # The class and type of each parameter at the start. A pickle of version 0.1.0 has none.
    _weights: list[tuple[type, torch.dtype]] | None = None

    def __init__(
        self,
        model: nn.Module,
        calibration: AnyCalibration,
        score_fn: ScoreFn | None = None,
        datamodule: LightningDataModule | None = None,
        *,
        scores_from: ScoresFrom | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.calibration = calibration
        self.scoring = calibration.scoring or Scoring()
        if self.scoring.datamodule_hooks and datamodule is None:
            raise CalibrationError(
                "The threshold was found on batches that a data module's transfer hooks had prepared. Pass "
                "the same kind of datamodule=..., so that they run here too.",
                code="model-differs",
            )
        self.score_fn = score_fn
        self.scores_from = scores_from
        self.hooks_from = datamodule
        self._weights = _kinds_of_weights(model)
        self.scorer()  # refuses now what could not score later
        self.eval()
        with same_random_state():
            diagnostics = check_on_loading(calibration, model, self._host_scores, self._forward_scores)
        warn(diagnostics)

    @classmethod
    def from_checkpoint(
        cls,
        path: PathLike,
        model: nn.Module | type[LightningModule],
        *,
        scores_from: ScoresFrom | None = None,
        score_fn: ScoreFn | None = None,
        datamodule: LightningDataModule | None = None,
        device: torch.device | str | None = None,
        init_args: Mapping[str, Any] | None = None,
        weights_only: bool = True,
        checkpoint_io: CheckpointIO | None = None,
        **which: Unpack[Selectors],
    ) -> "NPClassifier":
        """Load weights and threshold together.

        Args:
            path: A calibrated checkpoint, or a sharded one's folder.
            model: The LightningModule class, with any `init_args`, or an instance to load into.
            scores_from, score_fn, datamodule: Required if a function, or a data module's hooks, shaped
                the scores during calibration.
            device: Where to load it, and to check its scores. By default the CPU, or where an instance is.

        The other arguments are those of `load_calibration`.

        Returns:
            The classifier, once it has reproduced the scores that the checkpoint holds.

        Raises:
            CalibrationError: If the file has no calibration for its weights, or the scores differ.
        """
        checkpoint = read_checkpoint(path, weights_only, checkpoint_io)
        calibration = select(stored_calibrations(checkpoint, path), which)
        scoring = calibration.scoring or Scoring()
        trained_dtype = getattr(torch, scoring.weights_dtype)
        module = restore_module(model, checkpoint, init_args or {}, trained_dtype)
        module.to(dtype=_serving_dtype(scoring))
        if device is not None:
            module.to(device)
        return cls(module, calibration, score_fn, datamodule, scores_from=scores_from)

    def scorer(self) -> BatchScorer:
        """Make a scorer for the model where it is now. Refuse a model that was cast or quantised since."""
        precision = self.scoring.precision
        other_dtypes = float_types(self.model) - {_serving_dtype(self.scoring)}
        if other_dtypes:
            raise CalibrationError(
                f"The model was cast after loading, but its threshold holds in {precision}. Calibrate again "
                "with the precision that you serve in.",
                code="model-differs",
            )
        weights_were_replaced = self._weights is not None and self._weights != _kinds_of_weights(self.model)
        if weights_were_replaced and is_quantised(self.model):
            raise CalibrationError(
                f"The model was quantised after loading. {CALIBRATE_QUANTISED}", code="model-differs"
            )
        device = device_of(self)
        return BatchScorer(self.model, precision, device, self._model_call(), self.hooks_from)

    def _model_call(self) -> ModelCall:
        """Decide how the model is called: as the calibration records, or else as the arguments say."""
        if self.calibration.scoring is not None:
            return stored_call(self.scoring, self.score_fn, self.scores_from)
        if self.score_fn is not None:
            return ModelCall(self.score_fn, "score_fn")
        method = self.scores_from or "forward"
        takes_whole_batch = callable(self.scores_from) or self.scores_from == "predict_step"
        if takes_whole_batch:
            return ModelCall(method, "batch")
        return ModelCall(method, "usual")

    @contextmanager
    def serving(self) -> Iterator[BatchScorer]:
        """Give the scorer, and keep the model in the state that it needs."""
        scorer = self.scorer()
        trainer = idle_trainer(self.model, self.hooks_from, scorer.call.method, scorer.device)
        with evaluating(self.model, trainer):
            yield scorer

    def score(self, x: Any) -> Tensor:
        """Score items without labels: the model's input, or a batch that may lack its labels."""
        return self._scores_of_unlabelled(self.as_batch(x))

    def score_batch(self, batch: Any) -> Tensor:
        """Score a batch like those of the held-out loader, with or without its labels."""
        return self._scores_of_unlabelled(self._complete(batch, is_batch=True))

    def as_batch(self, x: Any) -> Any:
        """Put `x` into the form of the held-out loader's batches."""
        return self._complete(x, is_batch=False)

    def verify(self, dataloader: Loader) -> None:
        """Raise unless the held-out items get the scores that they got in the calibration."""
        path = self.scoring.path
        scores_are_maps = path is not None and path.per_pixel

        def score_as_stored(batch: Any) -> Floats:
            return few_per_item(to_numpy(self.score_batch(batch)), scores_are_maps)

        with same_random_state():
            batches = single_pass(dataloader, Ranks()).batches
            verify_scores(self.calibration, batches, score_as_stored)

    def _complete(self, x: Any, is_batch: bool) -> Any:
        """Add the fields that `x` lacks. Unless it `is_batch`, it may be the model's input alone."""
        dtype = _serving_dtype(self.scoring)
        if self.scoring.path is not None:
            return complete_batch(x, self.scoring.path, dtype, is_batch)
        return self._complete_without_record(x, dtype, is_batch)

    def _complete_without_record(self, x: Any, dtype: torch.dtype, is_batch: bool) -> Any:
        """Complete `x` on the assumption that the batches were `(x, y, ...)` or had named fields."""
        if callable(self.scores_from):
            return x
        if named_fields(x) is not None and self.scoring.named_batches:
            return x
        if is_batch and is_positional(x):
            if len(x) > 1:  # it has its labels
                return x
            [x] = x
        if isinstance(x, np.ndarray):
            is_float = x.dtype.kind == "f"
            x = torch.tensor(x, dtype=dtype if is_float else None)
        may_handle_labels = self.score_fn is not None or self.scorer().has_hooks
        if is_batch and named_fields(x) is not None:
            return x
        if not may_handle_labels:
            return [x, None]
        stand_in_labels = torch.zeros(count_items(x), dtype=torch.long)
        return [x, stand_in_labels]

    def _scores(self, batch: Any) -> Tensor:
        """Score a complete batch."""
        coding = self.calibration.coding
        with self.serving() as scorer:
            return scorer.scores(batch, coding.protected, coding.columns, self.scoring.path)

    def _scores_of_unlabelled(self, batch: Any) -> Tensor:
        """Score a batch whose labels may be stand-ins, and explain a `score_fn` that fails on it."""
        try:
            return self._scores(batch)
        except (LookupError, TypeError, AttributeError) as error:
            if self.score_fn is None:
                raise
            raise CalibrationError(
                f"score_fn failed on {outline(batch)} ({type_and_message(error)}). If it needs the "
                "labels, as to drop padding, it cannot serve items without them. Calibrate with scores_from "
                'in its place; rule="weighted" takes masks and tokens in their own shape.',
                code="model-failed",
            ) from error

    def _host_scores(self, batch: Any) -> Floats:
        """Score a complete batch into an array, with only a few scores of each map or sequence."""
        return few_per_item(to_numpy(self._scores(batch)))

    def _forward_scores(self, x: Tensor) -> Floats:
        """Score a tensor by `forward` alone, without hooks, to check a calibration of format 1."""
        with self.serving() as scorer, torch.no_grad(), autocast(scorer.precision, scorer.device):
            output = self.model(x.to(scorer.device))
            logits = by_item(output_tensor(output), len(x))
        return to_numpy(to_scores(logits, self.calibration.coding.protected))

    def decide(self, scores: Tensor) -> Tensor | NDArray:
        """Turn scores into a tensor of the user's labels; or into an array, if those are text."""
        labels_are_text = any(isinstance(label, str) for label in self.calibration.coding.decisions)
        if labels_are_text:
            return self.calibration.decide(scores, _where_on_host)
        return self.calibration.decide(scores, torch.where)

    def forward(self, x: Any) -> Any:
        """Score items without labels, and decide on them."""
        return self.decide(self.score(x))

    def setup(self, stage: str) -> None:
        """Refuse a Trainer whose data module would prepare each batch a second time."""
        if has_batch_hooks(datamodule_of(self.trainer)):
            raise CalibrationError(
                "The Trainer would run the data module's transfer hooks on top of those that the classifier "
                "runs itself. Pass datamodule.predict_dataloader() to trainer.predict, not the data module.",
                code="conflicting-settings",
            )

    def predict_step(self, batch: Any, *_: Any) -> Any:
        """Score one of a loader's batches, and decide on it."""
        return self.decide(self.score_batch(batch))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Leave the batch where it is. The scorer moves it, between the model's own hooks."""
        return batch


def _serving_dtype(scoring: Scoring) -> torch.dtype:
    """Look up the type that the weights had while the held-out items were scored."""
    return PRECISIONS[scoring.precision][0]


def _kinds_of_weights(model: nn.Module) -> list[tuple[type, torch.dtype]]:
    """List each parameter's class and type, which quantising changes."""
    return [(type(weight), weight.dtype) for weight in model.parameters()]


def _where_on_host(condition: Tensor, if_true: Any, if_false: Any) -> NDArray:
    """Choose as `torch.where` does, but into an array, which can hold text."""
    return np.where(to_numpy(condition), if_true, if_false)
