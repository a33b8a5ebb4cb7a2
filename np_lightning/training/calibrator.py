"""Calibrate one module on one loader: the step that the callback and `calibrate_checkpoint` share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.parameter import is_lazy
from torch.utils.data import Subset

from np_lightning.heldout.datamodule import HeldOutDataModule
from np_lightning.heldout.find import HeldOut
from np_lightning.heldout.own_split import allow_for_split, has_several_classes, own_split
from np_lightning.heldout.sampling import single_pass
from np_lightning.runtime.compat import Loader, allows_inference_mode
from np_lightning.runtime.context import RunContext
from np_lightning.runtime.sharding import replica_size
from np_lightning.scoring.batch_scorer import BatchScorer, has_batch_hooks
from np_lightning.scoring.calls import ModelCall
from np_lightning.scoring.description import describe_scoring
from np_lightning.scoring.diagnostics import check_scoring
from np_lightning.scoring.full_pass import FullPass
from np_lightning.scoring.modes import (
    PRECISIONS,
    plain_precision,
    weights_dtype,
)
from np_lightning.scoring.options import SOURCES, OneLabel, ScoringOptions
from np_lightning.scoring.tally import Protected, ScoredItems
from np_lightning.stats.calibrating.pipeline import calibrate_problem, check_problem
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.inputs.given_items import Origin
from np_lightning.stats.inputs.labels import ignored_labels, protected_labels
from np_lightning.stats.inputs.masks import MaskScores
from np_lightning.stats.inputs.rates import require_by_label
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.audit_design import is_of_a_pool
from np_lightning.stats.records.coding import EACH_HEAD
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.records.record import Request
from np_lightning.stats.records.scoring import BatchPart, Scoring
from np_lightning.stats.resolving.goals import check_settings
from np_lightning.stats.resolving.resolve import ResolvedSettings, resolve_typed
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL, PER_ITEM_KEYS
from np_lightning.storage.weights import parameters_digest
from np_lightning.training.naming import label_for
from np_lightning.training.serving_state import in_serving_state

T = TypeVar("T")


@dataclass(frozen=True)
class ScoringPass:
    """The result of reading the held-out data with one set of weights. Calibrations may share it."""

    items: ScoredItems
    scoring: dict[Protected, Scoring]
    diagnostics: dict[Protected, list[Diagnostic]]


@dataclass(frozen=True)
class Calibrator:
    """One calibration's arguments.

    Attributes:
        precision: As the user gave it.
        settled: The precision and the call that were seen to work before training.
    """

    settings: ResolvedSettings
    options: ScoringOptions
    precision: str | None
    name: str | None
    settled: tuple[str, ModelCall] | None = None

    @classmethod
    def of(
        cls, settings: ResolvedSettings, options: ScoringOptions, precision: str | None, name: str | None
    ) -> "Calibrator":
        """With `options` told what the settings need from the batches."""
        check_settings(settings)
        require_by_label(settings["sampling_rates"], "The callback")
        if precision is not None and precision not in PRECISIONS:
            raise CalibrationError(
                f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.", code="bad-setting"
            )
        given = {key: settings[key] for key in PER_ITEM_KEYS}
        fields = tuple((key, at) for key, at in given.items() if isinstance(at, str | int) or callable(at))
        options = replace(
            options,
            key_fields=fields,
            ignore=ignored_labels(settings["ignore"]),
            heads=bool(settings["task"]),
        )
        if not options.heads:
            rule = find_rule(settings["rule"])
            may_lack_labels = rule.takes_protected_alone(settings["groups"] is not None) or is_of_a_pool(
                settings["audit"]
            )
            if_unlabelled = OneLabel(protected_labels(settings["protected"])[0]) if may_lack_labels else None
            options = replace(options, masks=rule.uses_weights, if_unlabelled=if_unlabelled)
        return cls(settings, options, precision, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state["settings"], ResolvedSettings):
            state = _upgraded(state)
        vars(self).update(state)

    @property
    def protected(self) -> Protected:
        """The classes that the score sets against the others."""
        return EACH_HEAD if self.options.heads else protected_labels(self.settings["protected"])

    @property
    def label(self) -> str:
        settings = self.settings
        return label_for(
            self.name, self.options.heads, settings["rule"], settings["alpha"], settings["delta"]
        )

    def scores_like(self, other: "Calibrator") -> bool:
        # Once both are settled, it no longer matters which could have taken masks, or no labels.
        theirs = other.options
        alike = replace(self.options, masks=theirs.masks, if_unlabelled=theirs.if_unlabelled) == theirs
        return alike and (self.precision, self.settled) == (other.precision, other.settled)

    def dry_run(
        self, module: nn.Module, loader: Loader, context: RunContext
    ) -> tuple["Calibrator", list[Diagnostic]]:
        """Raise or warn of whatever does not depend on the trained weights, and settle how to score."""
        allow_for_split(loader, self.settings)
        protected = [self.protected]
        unsettled = replace(self, settled=None)
        if any(map(is_lazy, module.parameters())):  # they take their shapes from a batch, and cannot be cast
            unsettled._score(module, loader, context, _training_precision(module, context), protected, True)

        def attempt(
            precision: str, context: RunContext
        ) -> tuple["Calibrator", ScoredItems, list[Diagnostic]]:
            scorer, scored = unsettled._score(module, loader, context, precision, protected, dry_run=True)
            diagnostics = context.once(lambda: check_scoring(scorer, self.options, scored))
            return replace(self, settled=(precision, scorer.call)), scored, diagnostics

        settled, scored, diagnostics = unsettled._first_that_works(attempt, module, context, dry_run=True)
        return settled, [*check_problem(self._problem(scored, loader, None)), *diagnostics]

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

        def attempt(precision: str, context: RunContext) -> ScoringPass:
            scorer, scored = self._score(module, loader, context, precision, protected)
            given = Scoring(precision, trained, datamodule_hooks=has_batch_hooks(context.datamodule))
            form = context.ranks.on_first(lambda: _form_of_batches(scored))
            parameters = (
                "" if context.is_sharded else context.ranks.on_first(lambda: parameters_digest(module))
            )
            described = context.once(lambda: self._describe(scorer, scored, given, parameters, form))
            return ScoringPass(replace(scored, first=None), *described)

        return self._first_that_works(attempt, module, context, checkpoint)

    def calibrate(self, scored: ScoringPass, held_out: HeldOut, context: RunContext) -> AnyCalibration:
        items, scoring = scored.items, scored.scoring[self.protected]
        scores = items.scores[self.protected]
        problem = self._problem(items, held_out.loader, scores)
        calibration = calibrate_problem(problem)
        diagnostics = [*held_out.diagnostics, *items.diagnostics, *scored.diagnostics[self.protected]]
        trained = plain_precision(getattr(torch, scoring.weights_dtype))
        if self.precision is None and scoring.precision == "32-true" != trained:
            diagnostics.append(diagnose("trained-in-other-precision", trained=trained))
        names = getattr(context.datamodule, "decision_names", None)
        if names and isinstance(calibration, Calibration):
            codes = getattr(context.datamodule, "class_codes", {})
            calibration = replace(calibration, class_names=tuple(names), class_codes=tuple(codes.items()))
        return replace(
            calibration.with_diagnostics(diagnostics),
            scoring=scoring,
            name=self.name,
            provenance=Provenance.of(_data_name(held_out.loader, context), scores),
            request=self._request(problem, calibration),
        )

    def score_only(self, module: nn.Module, loader: Loader, context: RunContext) -> ScoredItems:
        """The scores of other data, such as test data, as `settled` says."""

        def attempt(precision: str, context: RunContext) -> ScoredItems:
            return self._score(module, loader, context, precision, [self.protected])[1]

        return self._first_that_works(attempt, module, context)

    def _first_that_works(
        self,
        attempt: Callable[[str, RunContext], T],
        module: nn.Module,
        context: RunContext,
        checkpoint: Mapping[str, Any] | None = None,
        dry_run: bool = False,
    ) -> T:
        """In the serving state of each precision in turn. If none works, the first one's error counts."""
        errors = []
        for precision in self._precisions(module, context):
            try:
                return in_serving_state(
                    partial(attempt, precision), module, precision, context, checkpoint, dry_run
                )
            except CalibrationError as error:
                errors.append(error)
        raise errors[0]

    def _problem(self, scored: ScoredItems, loader: Loader, scores: Any) -> Problem:
        """With the groups and rates that the batches or the split hold. A dry run has no `scores`."""
        settings = allow_for_split(loader, self.settings.replacing(**scored.keys))
        split, diagnostics = own_split(loader, None, ())
        if scored.pixels is not None:
            scores = MaskScores(scored.scores[self.protected], scored.pixels[self.protected])
            # The images that have protected pixels count, and must all have had the same chance.
            counted = scores.counts[:, 0] > 0
            diagnostics = own_split(loader, counted, (False,))[1] if counted.any() else []
        elif not self.options.heads:
            split, diagnostics = own_split(loader, scored.labels, self.options.ignore)
        columns = None if self.options.heads else scored.columns
        problem = pose(scores, scored.labels, settings, Origin(from_model=True, columns=columns, split=split))
        if scored.surplus and scored.pixels is None and settings["groups"] is None:
            diagnostics.append(diagnose("more-scores-than-items"))
        problem.items.diagnostics.extend(diagnostics)
        return problem

    def _request(self, problem: Problem, calibration: AnyCalibration) -> Request:
        """Record what was asked for, so that the checkpoint's next calibration can take it over."""
        chosen = problem.settings.chosen_names()
        supplied = [name for name in PER_ITEM_KEYS if name in chosen]
        if any(head.guarantee.holds_for_any_noise for head in records_of(calibration).values()):
            supplied.append("audit")
        settings = problem.arguments() | {"name": self.name, "precision": self.precision}
        for name in SOURCES:
            source = getattr(self.options, name)
            if callable(source):  # a function cannot be stored
                supplied.append(name)
            else:
                settings[name] = source
        settings = {name: value for name, value in settings.items() if value is not None}
        return Request(settings, tuple(sorted(chosen)), tuple(supplied))

    def _precisions(self, module: nn.Module, context: RunContext) -> list[str]:
        if self.settled is not None:
            return [self.settled[0]]
        if self.precision is not None:
            return [self.precision]
        if context.is_sharded:
            return [_training_precision(module, context)]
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
        dry_run: bool = False,
    ) -> tuple[BatchScorer, ScoredItems]:
        # Tensors that a module makes in inference mode could never be trained.
        inference = not dry_run and allows_inference_mode(context.trainer) and not context.is_sharded
        call = self.settled[1] if self.settled else ModelCall()
        sharded = context.trainer if context.is_sharded else None
        wrapper = sharded.model if sharded and sharded.model is not module else None
        scorer = BatchScorer(module, precision, context.device, call, context.datamodule, inference, wrapper)
        options = replace(self.options, if_unlabelled=None) if has_several_classes(loader) else self.options
        full_pass = FullPass(scorer, options, protected, self.settled is not None, dry_run)
        scored = full_pass.run(
            single_pass(loader, context.ranks, replica_size(sharded) if sharded else 0), context
        )
        if sharded:
            _require_computed_in(precision, scored)
        return scorer, scored

    def _describe(
        self, scorer: BatchScorer, scored: ScoredItems, given: Scoring, parameters: str, form: BatchPart
    ) -> tuple[dict[Protected, Scoring], dict[Protected, list[Diagnostic]]]:
        scoring, diagnostics = {}, {}
        # Again, since an untrained head may give every item the same score, which hides a difference.
        about_scores = check_scoring(scorer, self.options, scored)
        for protected in scored.scores:
            scoring[protected], found = describe_scoring(
                scorer, self.options, scored, protected, given, parameters, form
            )
            diagnostics[protected] = [*about_scores, *found]
        return scoring, diagnostics


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Resolve the settings of a calibrator that an earlier release pickled."""
    typed = state["settings"]._asdict()
    if "options" in state:
        settings = resolve_typed(**typed)
        calibrator = Calibrator.of(settings, state["options"], state["precision"], state["name"])
        return vars(replace(calibrator, settled=state["settled"]))
    heads, reading = state["heads"], state["reading"]  # version 0.1.0 kept these apart
    if heads is not None:
        typed.update(task=MULTILABEL, protected=DEFAULT_PROTECTED)
        typed.update(head_names=heads.names, leave_out=heads.leave_out, joint=heads.joint)
    options = ScoringOptions(reading.score_fn, reading.scores_from, reading.labels_from)
    return vars(Calibrator.of(resolve_typed(**typed), options, state["precision"], state["name"]))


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


def _form_of_batches(scored: ScoredItems) -> BatchPart:
    assert scored.first is not None
    return scored.first.sample.describe(scored.first.raw)


def _require_computed_in(precision: str, scored: ScoredItems) -> None:
    """A sharded module cannot be cast, and FSDP may compute in another type than its weights'."""
    weights, autocast = PRECISIONS[precision]
    found = scored.first.output.dtype if scored.first else weights
    if found.is_floating_point and found not in (weights, autocast) and found.itemsize < 4:
        raise CalibrationError(
            f"The sharded model computes in {found}, so its threshold would not hold in {precision}. Pass "
            f'precision="{plain_precision(found)}", and serve it so; or calibrate its checkpoint afterwards.',
            code="conflicting-settings",
        )
