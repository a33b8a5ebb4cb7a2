"""A model and its threshold, as one module that gives decisions."""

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
    _weights: list[tuple[type, torch.dtype]] | None = None  # a pickle of version 0.1.0 has none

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
                "the same kind of datamodule=..., so that they run here too."
            )
        self.score_fn, self.scores_from, self.hooks_from = score_fn, scores_from, datamodule
        self._weights = _kinds_of_weights(model)
        self.scorer()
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
        module = restore_module(model, checkpoint, init_args or {}, getattr(torch, scoring.weights_dtype))
        module.to(dtype=PRECISIONS[scoring.precision][0])
        if device is not None:
            module.to(device)
        return cls(module, calibration, score_fn, datamodule, scores_from=scores_from)

    def scorer(self) -> BatchScorer:
        precision = self.scoring.precision
        if float_types(self.model) - {PRECISIONS[precision][0]}:
            raise CalibrationError(
                f"The model was cast after loading, but its threshold holds in {precision}. Calibrate again "
                "with the precision that you serve in."
            )
        if self._weights not in (None, _kinds_of_weights(self.model)) and is_quantised(self.model):
            raise CalibrationError(f"The model was quantised after loading. {CALIBRATE_QUANTISED}")
        device = device_of(self)
        return BatchScorer(self.model, precision, device, self._call(), self.hooks_from)

    def _call(self) -> ModelCall:
        if self.calibration.scoring is not None:
            return stored_call(self.scoring, self.score_fn, self.scores_from)
        if self.score_fn is not None:
            return ModelCall(self.score_fn, "score_fn")
        whole = callable(self.scores_from) or self.scores_from == "predict_step"
        return ModelCall(self.scores_from or "forward", "batch" if whole else "usual")

    @contextmanager
    def serving(self) -> Iterator[BatchScorer]:
        """The scorer, with the model in the state that it needs."""
        scorer = self.scorer()
        with evaluating(
            self.model, idle_trainer(self.model, self.hooks_from, scorer.call.method, scorer.device)
        ):
            yield scorer

    def score(self, x: Any) -> Tensor:
        """The scores of items without labels: the model's input, or a batch that may lack its labels."""
        return self._scores_of_unlabelled(self.as_batch(x))

    def score_batch(self, batch: Any) -> Tensor:
        """The scores of a batch like those of the held-out loader, with or without its labels."""
        return self._scores_of_unlabelled(self._complete(batch, is_batch=True))

    def as_batch(self, x: Any) -> Any:
        """`x` in the form of the held-out loader's batches."""
        return self._complete(x, is_batch=False)

    def verify(self, dataloader: Loader) -> None:
        """Raise unless the held-out items get the scores that they got in the calibration."""
        with same_random_state():
            batches = single_pass(dataloader, Ranks()).batches
            are_maps = self.scoring.path is not None and self.scoring.path.per_pixel
            verify_scores(
                self.calibration, batches, lambda own: few_per_item(to_numpy(self.score_batch(own)), are_maps)
            )

    def _complete(self, x: Any, is_batch: bool) -> Any:
        dtype = PRECISIONS[self.scoring.precision][0]
        if self.scoring.path is not None:
            return complete_batch(x, self.scoring.path, dtype, is_batch)
        # Without a record of the batches: they were (x, y, ...) or had named fields.
        if callable(self.scores_from) or (named_fields(x) is not None and self.scoring.named_batches):
            return x
        if is_batch and is_positional(x):
            if len(x) > 1:
                return x
            [x] = x
        if isinstance(x, np.ndarray):
            x = torch.tensor(x, dtype=dtype if x.dtype.kind == "f" else None)
        handles_labels = self.score_fn is not None or self.scorer().has_hooks
        if is_batch and named_fields(x) is not None:
            return x
        return [x, torch.zeros(count_items(x), dtype=torch.long) if handles_labels else None]

    def _scores(self, batch: Any) -> Tensor:
        coding = self.calibration.coding
        with self.serving() as scorer:
            return scorer.scores(batch, coding.protected, coding.columns, self.scoring.path)

    def _scores_of_unlabelled(self, batch: Any) -> Tensor:
        try:
            return self._scores(batch)
        except (LookupError, TypeError, AttributeError) as error:
            if self.score_fn is None:
                raise
            raise CalibrationError(
                f"score_fn failed on {outline(batch)} ({type(error).__name__}: {error}). If it needs the "
                "labels, as to drop padding, it cannot serve items without them. Calibrate with scores_from "
                "in its place; "
                'rule="weighted" takes masks and tokens in their own shape.'
            ) from error

    def _host_scores(self, batch: Any) -> Floats:
        return few_per_item(to_numpy(self._scores(batch)))

    def _forward_scores(self, x: Tensor) -> Floats:
        with self.serving() as scorer, torch.no_grad(), autocast(scorer.precision, scorer.device):
            logits = by_item(output_tensor(self.model(x.to(scorer.device))), len(x))
        return to_numpy(to_scores(logits, self.calibration.coding.protected))

    def decide(self, scores: Tensor) -> Tensor | NDArray:
        """A tensor of the user's labels; an array, if they are text."""
        if any(isinstance(answer, str) for answer in self.calibration.coding.decisions):
            return self.calibration.decide(scores, lambda kept, *answers: np.where(to_numpy(kept), *answers))
        return self.calibration.decide(scores, torch.where)

    def forward(self, x: Any) -> Any:
        return self.decide(self.score(x))

    def setup(self, stage: str) -> None:
        if has_batch_hooks(datamodule_of(self.trainer)):
            raise CalibrationError(
                "The Trainer would run the data module's transfer hooks on top of those that the classifier "
                "runs itself. Pass datamodule.predict_dataloader() to trainer.predict, not the data module."
            )

    def predict_step(self, batch: Any, *_: Any) -> Any:
        return self.decide(self.score_batch(batch))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the scorer moves it, between the model's own hooks


def _kinds_of_weights(model: nn.Module) -> list[tuple[type, torch.dtype]]:
    return [(type(weight), weight.dtype) for weight in model.parameters()]
