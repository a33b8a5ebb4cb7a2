"""Calibrate one module on one loader: the step that the callback and `calibrate_checkpoint` share."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from np_lightning.heldout.checks import check_split
from np_lightning.heldout.find import HeldOut
from np_lightning.heldout.sampling import single_pass
from np_lightning.runtime.compat import Loader
from np_lightning.runtime.context import RunContext
from np_lightning.scoring.batch_scorer import BatchScorer, ScoreFn
from np_lightning.scoring.batches import USE_SCORE_FN
from np_lightning.scoring.full_pass import ScoredItems, score_all
from np_lightning.scoring.hooks import has_batch_hooks
from np_lightning.scoring.modes import (
    PRECISIONS,
    check_precision,
    on_device,
    plain_precision,
    weights_as,
    weights_dtype,
)
from np_lightning.scoring.probe import with_probe
from np_lightning.stats.calibrate import calibrate_quietly, check_labels
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.record import Scoring
from np_lightning.stats.settings import Settings
from np_lightning.storage.weights import borrowed_weights


@dataclass(frozen=True)
class Calibrator:
    settings: Settings
    score_fn: ScoreFn | None = None
    precision: str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        check_precision(self.precision)
        if self.score_fn is not None and not callable(self.score_fn):
            raise CalibrationError("score_fn must be a function: (module, batch) -> (scores, labels).")

    @property
    def label(self) -> str:
        return _label(self.name, self.settings)

    def _scorer(self, module: nn.Module, context: RunContext, precision: str) -> BatchScorer:
        return BatchScorer(
            module, self.settings.protected, precision, context.device, self.score_fn, context.datamodule
        )

    def score(
        self, module: nn.Module, loader: Loader, context: RunContext, precision: str, trial: bool = False
    ) -> ScoredItems:
        check_split(loader, self.settings)
        scorer = self._scorer(module, context, precision)
        return score_all(scorer, single_pass(loader, context.ranks), context, trial)

    def rehearse(self, module: nn.Module, loader: Loader, context: RunContext) -> None:
        """Raise now whatever does not depend on the trained weights."""
        # Not in the serving precision: changing the weights' type would detach DDP's gradient hooks.
        dtype = weights_dtype(module)
        mixed = context.trainer.precision if context.trainer and "mixed" in context.trainer.precision else ""
        precision = mixed if mixed in PRECISIONS and dtype == torch.float32 else plain_precision(dtype)
        try:
            scored = self.score(module, loader, context, precision, trial=True)
        except CalibrationError:
            raise
        except Exception as error:
            fix = (
                "Check score_fn."
                if self.score_fn
                else f"The default calls module(x) on each batch. {USE_SCORE_FN}"
            )
            raise CalibrationError(
                f"The held-out data cannot be scored ({type(error).__name__}: {error}). {fix}"
            ) from error
        check_labels(scored.labels, self.settings, scored.columns)

    def calibrate(
        self,
        module: nn.Module,
        held_out: HeldOut,
        context: RunContext,
        checkpoint: Mapping[str, Any] | None = None,
    ) -> Calibration:
        """The calibration of `checkpoint`'s weights, or of the module's own, which it keeps either way."""
        trained = weights_dtype(module)
        precision = self.precision or ("64-true" if trained == torch.float64 else "32-true")
        with ExitStack() as stack:
            stack.enter_context(on_device(module, context.device))
            stack.enter_context(weights_as(module, PRECISIONS[precision][0]))
            if checkpoint is not None:
                context.ranks.gather(lambda: stack.enter_context(borrowed_weights(module, checkpoint)))
            scored = self.score(module, held_out.loader, context, precision)
            form = Scoring(
                precision,
                str(trained).removeprefix("torch."),
                scored.named_batches,
                self.score_fn is not None,
                has_batch_hooks(context.datamodule),
                *scored.input_form,
            )
            scorer = self._scorer(module, context, precision)
            scoring, randomness = context.ranks.on_first(lambda: with_probe(scorer, form, context.trainer))
        calibration = calibrate_quietly(scored.scores, scored.labels, self.settings, scored.columns)

        notes = [*calibration.warnings, *held_out.warnings, *scored.warnings, *randomness]
        if self.precision is None and plain_precision(trained) != precision:
            notes.append(
                f"The model was trained in {plain_precision(trained)} but calibrated in 32-true, which is "
                "what load_from_checkpoint and NPClassifier give. The threshold can fail in another "
                "precision; set precision=... to the one that you will serve in."
            )
        names = getattr(context.datamodule, "decision_names", None)
        return replace(
            calibration,
            warnings=tuple(notes),
            scoring=scoring,
            name=self.name,
            class_names=names and tuple(names),
        )


def label_of(calibration: Calibration) -> str:
    """What tells a calibration from the others of its run or checkpoint."""
    return _label(calibration.name, calibration)


def _label(name: str | None, target: Settings | Calibration) -> str:
    return name or f"{target.rule}_alpha{target.alpha:g}_delta{target.delta:g}"
