"""Calibrate one module on one loader: the step that the callback and `calibrate_checkpoint` share."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from np_lightning.stats.calibrate import calibrate_quietly, check_labels
from np_lightning.stats.calibration import Calibration, Scoring
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import Settings
from np_lightning.training.batches import USE_SCORE_FN
from np_lightning.training.datamodule import SplitPart
from np_lightning.training.heldout import HeldOut
from np_lightning.training.modes import (
    PRECISIONS,
    check_precision,
    on_device,
    plain_precision,
    weights_as,
    weights_dtype,
)
from np_lightning.training.probe import with_probe
from np_lightning.training.ranks import Ranks
from np_lightning.training.scorer import ScoreFn, Scorer, has_batch_hooks
from np_lightning.training.scoring import Scored, score_loader
from np_lightning.training.weights import borrowed_weights


@dataclass(frozen=True)
class Site:
    """Where scoring happens."""

    device: torch.device
    ranks: Ranks = field(default_factory=Ranks)
    trainer: Any = None
    datamodule: Any = None
    progress: bool = False

    @classmethod
    def of(cls, trainer: Any) -> "Site":
        ranks = Ranks(trainer.global_rank, trainer.world_size)
        progress = getattr(trainer.progress_bar_callback, "is_enabled", False)
        return cls(trainer.strategy.root_device, ranks, trainer, trainer.datamodule, progress)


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
        settings = self.settings
        return self.name or f"{settings.rule}_alpha{settings.alpha:g}_delta{settings.delta:g}"

    def _scorer(self, module: nn.Module, site: Site, precision: str) -> Scorer:
        return Scorer(module, self.settings.protected, precision, site.device, self.score_fn, site.datamodule)

    def _check_split(self, dataset: Any) -> None:
        if not isinstance(dataset, SplitPart):
            return
        find_rule(self.settings.rule).check_split(dataset.held_out_shares)
        if self.settings.protected == (0,) != dataset.protected:
            raise CalibrationError(
                f"The data was split to protect {list(dataset.protected)}, but the calibration would protect "
                "class 0. Pass the same protected=... to both."
            )

    def score(
        self, module: nn.Module, loader: Any, site: Site, precision: str, trial: bool = False
    ) -> Scored:
        self._check_split(getattr(loader, "dataset", None))
        scorer = self._scorer(module, site, precision)
        return score_loader(scorer, loader, site.ranks, site.trainer, progress=site.progress, trial=trial)

    def rehearse(self, module: nn.Module, loader: Any, site: Site) -> None:
        """Raise now whatever does not depend on the trained weights."""
        # Not in the serving precision: changing the weights' type would detach DDP's gradient hooks.
        dtype = weights_dtype(module)
        mixed = site.trainer.precision if "mixed" in site.trainer.precision else None
        precision = mixed if mixed in PRECISIONS and dtype == torch.float32 else plain_precision(dtype)
        try:
            scored = self.score(module, loader, site, precision, trial=True)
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
        self, module: nn.Module, held_out: HeldOut, site: Site, checkpoint: Any = None
    ) -> Calibration:
        """The calibration of `checkpoint`'s weights, or of the module's own, which it keeps either way."""
        trained = weights_dtype(module)
        precision = self.precision or ("64-true" if trained == torch.float64 else "32-true")
        with ExitStack() as stack:
            stack.enter_context(on_device(module, site.device))
            stack.enter_context(weights_as(module, PRECISIONS[precision][0]))
            if checkpoint is not None:
                site.ranks.gather(lambda: stack.enter_context(borrowed_weights(module, checkpoint)))
            scored = self.score(module, held_out.loader, site, precision)
            form = Scoring(
                precision,
                str(trained).removeprefix("torch."),
                scored.named_batches,
                self.score_fn is not None,
                has_batch_hooks(site.datamodule),
                *scored.input_form,
            )
            scorer = self._scorer(module, site, precision)
            scoring, randomness = site.ranks.on_first(lambda: with_probe(scorer, form, site.trainer))
        calibration = calibrate_quietly(scored.scores, scored.labels, self.settings, scored.columns)

        notes = [*calibration.warnings, *held_out.warnings, *scored.warnings, *randomness]
        if self.precision is None and plain_precision(trained) != precision:
            notes.append(
                f"The model was trained in {plain_precision(trained)} but calibrated in 32-true, which is "
                "what load_from_checkpoint and NPClassifier give. The threshold can fail in another "
                "precision; set precision=... to the one that you will serve in."
            )
        names = getattr(site.datamodule, "decision_names", None)
        return replace(
            calibration,
            warnings=tuple(notes),
            scoring=scoring,
            name=self.name,
            class_names=names and tuple(names),
        )
