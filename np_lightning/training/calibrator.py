"""Calibrate one module on one loader: the step that the callback and `calibrate_checkpoint` share."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.parameter import is_lazy
from torch.utils.data import Subset

from np_lightning.heldout.datamodule import HeldOutDataModule
from np_lightning.heldout.find import HeldOut
from np_lightning.heldout.own_split import allow_for_split, has_several_classes, split_doubts
from np_lightning.heldout.sampling import single_pass
from np_lightning.runtime.compat import Loader, allows_inference_mode
from np_lightning.runtime.context import RunContext
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.description import describe_scoring
from np_lightning.scoring.doubts import doubts
from np_lightning.scoring.full_pass import FullPass, Protected, ScoredItems
from np_lightning.scoring.hooks import has_batch_hooks
from np_lightning.scoring.modes import (
    PRECISIONS,
    check_precision,
    plain_precision,
    weights_dtype,
)
from np_lightning.scoring.reading import OneLabel, Reading
from np_lightning.scoring.routes import Route
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibrate import calibrate_items, calibrate_quietly, check_items, check_labels
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.heads import Heads, shared_settings
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import as_scores, distinct, known_labels
from np_lightning.stats.masks import MaskScores, read_masks
from np_lightning.stats.multilabel import AnyCalibration, calibrate_heads, check_heads
from np_lightning.stats.provenance import Provenance
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import SplitRates
from np_lightning.stats.scoring_record import Scoring
from np_lightning.stats.settings import PER_ITEM_KEYS, Settings
from np_lightning.stats.validation import read_settings
from np_lightning.storage.weights import parameters_digest
from np_lightning.training.naming import label_for
from np_lightning.training.serving_state import in_serving_state

T = TypeVar("T")


@dataclass(frozen=True)
class ScoringPass:
    """The result of reading the held-out data with one set of weights. Calibrations may share it."""

    items: ScoredItems
    scoring: dict[Protected, Scoring]
    warnings: dict[Protected, list[str]]


@dataclass(frozen=True)
class Calibrator:
    """One calibration's arguments.

    Attributes:
        precision: As the user gave it.
        heads: For a multi-label model, whose `settings` may hold a value per head.
        rehearsed: The precision and the route that were seen to work before training.
    """

    settings: Settings
    reading: Reading = field(default_factory=Reading)
    precision: str | None = None
    name: str | None = None
    heads: Heads | None = None
    rehearsed: tuple[str, Route] | None = None

    def __post_init__(self) -> None:
        check_precision(self.precision)

    @classmethod
    def of(
        cls,
        arguments: Mapping[str, Any],
        reading: Reading,
        precision: str | None,
        name: str | None,
        heads: Heads | None,
    ) -> "Calibrator":
        """With `reading` told what the settings need from the batches."""
        settings = (shared_settings if heads else read_settings)(**arguments)
        given = {key: getattr(settings, key) for key in PER_ITEM_KEYS}
        fields = tuple((key, at) for key, at in given.items() if isinstance(at, str | int) or callable(at))
        reading = replace(reading, key_fields=fields, ignore=settings.ignore, heads=bool(heads))
        if heads is None:
            rule = find_rule(settings.rule)
            if_unlabelled = None if rule.needs_others else OneLabel(settings.protected[0])
            reading = replace(reading, masks=rule.uses_weights, if_unlabelled=if_unlabelled)
        return cls(settings, reading, precision, name, heads)

    @property
    def label(self) -> str:
        settings = self.settings
        return label_for(self.name, self.heads is not None, settings.rule, settings.alpha, settings.delta)

    def scores_like(self, other: "Calibrator") -> bool:
        # Once both have been rehearsed, it no longer matters which could have taken masks, or no labels.
        theirs = other.reading
        alike = replace(self.reading, masks=theirs.masks, if_unlabelled=theirs.if_unlabelled) == theirs
        return alike and (self.precision, self.rehearsed) == (other.precision, other.rehearsed)

    def rehearse(
        self, module: nn.Module, loader: Loader, context: RunContext
    ) -> tuple["Calibrator", list[str]]:
        """Raise or warn of whatever does not depend on the trained weights, and settle how to score."""
        allow_for_split(loader, self.settings)
        protected = [self.settings.protected]
        unsettled = replace(self, rehearsed=None)
        if any(map(is_lazy, module.parameters())):  # they take their shapes from a batch, and cannot be cast
            unsettled._score(module, loader, context, _training_precision(module, context), protected, True)

        def attempt(precision: str) -> tuple["Calibrator", ScoredItems, list[str]]:
            with in_serving_state(module, precision, context, rehearsal=True):
                scorer, scored = unsettled._score(
                    module, loader, context, precision, protected, rehearsal=True
                )
                notes = context.ranks.on_first(lambda: list(doubts(scorer, self.reading, scored)))
            return replace(self, rehearsed=(precision, scorer.route)), scored, notes

        settled, scored, notes = _first_that_works(attempt, unsettled._precisions(module, context))
        settings = self._settings_for(scored, loader)
        notes += self._split_doubts(scored, loader)
        if self.heads is not None:
            return settled, [*check_heads(scored.labels, settings, self.heads), *notes]
        if scored.pixels is None:
            return settled, [*check_labels(scored.labels, settings, scored.columns), *notes]
        check_items(self._pixels(scored, settings)[1], settings)
        return settled, notes

    def score(
        self,
        module: nn.Module,
        loader: Loader,
        context: RunContext,
        protected: Sequence[Protected],
        checkpoint: Mapping[str, Any] | None = None,
    ) -> ScoringPass:
        """Score with `checkpoint`'s weights, or with the module's own, which it keeps either way."""
        trained = str(weights_dtype(module)).removeprefix("torch.")

        def attempt(precision: str) -> ScoringPass:
            with in_serving_state(module, precision, context, checkpoint):
                scorer, scored = self._score(module, loader, context, precision, protected)
                given = Scoring(precision, trained, datamodule_hooks=has_batch_hooks(context.datamodule))
                described = context.ranks.on_first(lambda: self._describe(scorer, scored, given))
            return ScoringPass(replace(scored, first=None, sample=None), *described)

        return _first_that_works(attempt, self._precisions(module, context))

    def calibrate(self, scored: ScoringPass, held_out: HeldOut, context: RunContext) -> AnyCalibration:
        items, protected = scored.items, self.settings.protected
        settings = self._settings_for(items, held_out.loader)
        calibration: AnyCalibration
        if self.heads is not None:
            calibration = calibrate_heads(items.scores[protected], items.labels, settings, self.heads)
        elif items.pixels is None:
            calibration = calibrate_quietly(items.scores[protected], items.labels, settings, items.columns)
        else:
            as_scores(items.scores[protected], "The masks' scores")
            calibration = calibrate_items(*self._pixels(items, settings), 0, settings)
        scoring = scored.scoring[protected]
        notes = [*calibration.warnings, *held_out.warnings, *items.warnings, *scored.warnings[protected]]
        notes += self._split_doubts(items, held_out.loader)
        trained = plain_precision(getattr(torch, scoring.weights_dtype))
        if self.precision is None and scoring.precision == "32-true" != trained:
            notes.append(
                f"The model was trained in {trained} but calibrated in 32-true, which is what "
                "load_from_checkpoint and NPClassifier give. The threshold can fail in another precision; "
                "set precision=... to the one that you will serve in."
            )
        names = getattr(context.datamodule, "decision_names", None)
        if names and isinstance(calibration, Calibration):
            codes = getattr(context.datamodule, "class_codes", {})
            calibration = replace(calibration, class_names=tuple(names), class_codes=tuple(codes.items()))
        provenance = Provenance.of(_data_name(held_out.loader, context), items.scores[protected])
        return replace(
            calibration, warnings=tuple(notes), scoring=scoring, name=self.name, provenance=provenance
        )

    def score_only(self, module: nn.Module, loader: Loader, context: RunContext) -> ScoredItems:
        """The scores of other data, such as test data, as `rehearsed` says."""
        [precision] = self._precisions(module, context)
        with in_serving_state(module, precision, context):
            return self._score(module, loader, context, precision, [self.settings.protected])[1]

    def _settings_for(self, scored: ScoredItems, loader: Loader) -> Settings:
        """With the groups that the batches or the split hold."""
        labels = scored.labels if scored.pixels is None else None
        settings = allow_for_split(loader, self.settings._replace(**scored.keys), labels)  # type: ignore[arg-type]
        if scored.pixels is not None and isinstance(settings.sampling_rates, SplitRates):
            return settings._replace(sampling_rates=self.settings.sampling_rates)  # not by a pixel's label
        return settings

    def _split_doubts(self, scored: ScoredItems, loader: Loader) -> list[str]:
        if scored.pixels is None:
            return split_doubts(loader, scored.labels, self.settings.ignore)
        # Of masks, the images that have protected pixels count, and must all have had the same chance.
        count = scored.pixels[self.settings.protected][:, 0] > 0
        return split_doubts(loader, count, (False,)) if count.any() else []

    def _pixels(self, scored: ScoredItems, settings: Settings) -> tuple[Floats, HeldOutLabels]:
        assert scored.pixels is not None
        masks = MaskScores(scored.scores[settings.protected], scored.pixels[settings.protected])
        classes = distinct(known_labels(scored.labels, settings.ignore)[0])
        return read_masks(masks, classes, settings, scored.columns)

    def _precisions(self, module: nn.Module, context: RunContext) -> list[str]:
        if self.rehearsed is not None:
            return [self.rehearsed[0]]
        if self.precision is not None:
            return [self.precision]
        # Some kernels exist in half precision alone. Such a model can only be served as it was trained.
        full = "64-true" if weights_dtype(module) == torch.float64 else "32-true"
        return list(dict.fromkeys([full, _training_precision(module, context)]))

    def _score(
        self,
        module: nn.Module,
        loader: Loader,
        context: RunContext,
        precision: str,
        protected: Sequence[Protected],
        rehearsal: bool = False,
    ) -> tuple[BatchScorer, ScoredItems]:
        # Tensors that a module makes in inference mode could never be trained.
        inference = not rehearsal and allows_inference_mode(context.trainer)
        route = self.rehearsed[1] if self.rehearsed else Route()
        scorer = BatchScorer(module, precision, context.device, route, context.datamodule, inference)
        reading = replace(self.reading, if_unlabelled=None) if has_several_classes(loader) else self.reading
        full_pass = FullPass(scorer, reading, protected, self.rehearsed is not None, rehearsal)
        return scorer, full_pass.run(single_pass(loader, context.ranks), context)

    def _describe(
        self, scorer: BatchScorer, scored: ScoredItems, given: Scoring
    ) -> tuple[dict[Protected, Scoring], dict[Protected, list[str]]]:
        parameters, scoring, notes = parameters_digest(scorer.module), {}, {}
        # Again, since an untrained head may give every item the same score, which hides a difference.
        doubted = list(doubts(scorer, self.reading, scored))
        for protected in scored.scores:
            scoring[protected], found = describe_scoring(
                scorer, self.reading, scored, protected, given, parameters
            )
            notes[protected] = [*doubted, *found]
        return scoring, notes


def _data_name(loader: Loader, context: RunContext) -> str:
    data = getattr(loader, "dataset", loader)
    while isinstance(data, Subset):
        data = data.dataset
    source = (
        data
        if context.datamodule is None or isinstance(context.datamodule, HeldOutDataModule)
        else context.datamodule
    )
    place = getattr(source, "table", None) or getattr(source, "root", None)
    return type(source).__name__ + (f" of {Path(place).name}" if isinstance(place, str | Path) else "")


def _training_precision(module: nn.Module, context: RunContext) -> str:
    dtype, chosen = weights_dtype(module), context.trainer.precision if context.trainer else ""
    return (
        chosen
        if "mixed" in chosen and chosen in PRECISIONS and dtype == torch.float32
        else plain_precision(dtype)
    )


def _first_that_works(attempt: Callable[[str], T], precisions: list[str]) -> T:
    try:
        return attempt(precisions[0])
    except CalibrationError as error:
        if len(precisions) > 1:
            with suppress(CalibrationError):
                return attempt(precisions[1])
        raise error
