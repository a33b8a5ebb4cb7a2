"""Calibrate one module on one loader: the steps that the callback and `calibrate_checkpoint` share.

A *pass* reads the held-out data once, and gives every rank all the scores and labels. A *dry run* is a pass
before training, which reads every label but calls the model as little as possible. It *settles* the precision
and the way to call the module, which later passes then keep to. Under DDP, `dry_run`, `score` and
`score_only` wait for the other ranks, so every rank must call them, in the same order.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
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
from np_lightning.scoring.modes import PRECISIONS, plain_precision, weights_dtype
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
from np_lightning.stats.problem.rates import OwnSplit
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
from np_lightning.training.precisions import default_precisions, require_computed_in, training_precision
from np_lightning.training.serving_state import in_serving_state

T = TypeVar("T")


@dataclass(frozen=True)
class ScoringPass:
    """The result of reading the held-out data with one set of weights. Calibrations may share it.

    Attributes:
        items: The scores and labels.
        scoring: For each choice of protected labels, the record of how its scores were computed.
        diagnostics: For each such choice, the warnings about its scores.
    """

    items: ScoredItems
    scoring: dict[Protected, Scoring]
    diagnostics: dict[Protected, list[Diagnostic]]


@dataclass(frozen=True)
class Calibrator:
    """One calibration's arguments, and the steps that carry it out. Pickled callbacks hold one.

    Attributes:
        settings: The arguments of `calibrate`.
        options: How to read the module and its batches.
        precision: As the user gave it.
        name: The calibration's, if the user gave one.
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
        """Check the arguments, and tell `options` what the settings need from the batches."""
        check_settings(settings)
        require_by_label(settings["sampling_rates"], "The callback")
        if precision is not None and precision not in PRECISIONS:
            raise CalibrationError(
                f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.", code="bad-setting"
            )
        return cls(settings, _options_for(settings, options), precision, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state["settings"], ResolvedSettings):
            state = _upgraded(state)
        vars(self).update(state)

    @property
    def protected(self) -> Protected:
        """The classes that the score sets against the others."""
        if self.options.heads:
            return EACH_HEAD
        return protected_labels(self.settings["protected"])

    @property
    def label(self) -> str:
        """What tells this calibration from the others of its run: its name, or its rule, alpha and delta."""
        settings = self.settings
        return label_for(
            self.name, self.options.heads, settings["rule"], settings["alpha"], settings["delta"]
        )

    def scores_like(self, other: "Calibrator") -> bool:
        """Tell whether both read a module and its batches in the same way, so that they can share a pass."""
        # These two options only say what else the batches could have held, which changes no score.
        options = replace(self.options, masks=other.options.masks, if_unlabelled=other.options.if_unlabelled)
        if options != other.options:
            return False
        return self.precision == other.precision and self.settled == other.settled

    def dry_run(
        self, module: nn.Module, loader: Loader, context: RunContext
    ) -> tuple["Calibrator", list[Diagnostic]]:
        """Raise whatever does not depend on the trained weights, and settle how to score.

        Returns:
            A settled copy of this calibrator, and the warnings that can be given already.
        """
        allow_for_split(loader, self.settings)  # a refusal should not wait for the pass
        protected = [self.protected]
        unsettled = replace(self, settled=None)
        if any(map(is_lazy, module.parameters())):  # they take their shapes from a batch, and cannot be cast
            as_trained = training_precision(module, context)
            unsettled._run_pass(module, loader, context, as_trained, protected, dry_run=True)

        def attempt(
            precision: str, context: RunContext
        ) -> tuple["Calibrator", ScoredItems, list[Diagnostic]]:
            scorer, items = unsettled._run_pass(module, loader, context, precision, protected, dry_run=True)
            about_scores = context.once(lambda: check_scoring(scorer, self.options, items))
            return replace(self, settled=(precision, scorer.call)), items, about_scores

        settled, items, about_scores = unsettled._first_that_works(attempt, module, context, dry_run=True)
        about_labels = check_problem(self._pose(items, loader, scores=None))
        return settled, [*about_labels, *about_scores]

    def score(
        self,
        module: nn.Module,
        loader: Loader,
        context: RunContext,
        protected: Sequence[Protected],
        checkpoint: Mapping[str, Any] | None = None,
    ) -> ScoringPass:
        """Score the held-out data, and record how.

        Args:
            protected: Each choice of protected labels to score for, since with many classes the score depends
                on it.
            checkpoint: Has the weights to score with, if they are not the module's. The module keeps its own
                either way.
        """
        trained_dtype = str(weights_dtype(module)).removeprefix("torch.")  # an attempt may cast the module

        def attempt(precision: str, context: RunContext) -> ScoringPass:
            scorer, items = self._run_pass(module, loader, context, precision, protected)
            outline = Scoring(precision, trained_dtype, datamodule_hooks=has_batch_hooks(context.datamodule))
            batch_form = context.ranks.on_first(lambda: _form_of_batches(items))
            digest = ""
            if not context.is_sharded:
                digest = context.ranks.on_first(lambda: parameters_digest(module))
            scoring, diagnostics = context.once(
                lambda: self._describe(scorer, items, outline, digest, batch_form)
            )
            return ScoringPass(replace(items, first=None), scoring, diagnostics)

        return self._first_that_works(attempt, module, context, checkpoint)

    def calibrate(self, scored: ScoringPass, held_out: HeldOut, context: RunContext) -> AnyCalibration:
        """Find the threshold for a pass's scores, and add all that a checkpoint keeps beside it."""
        scoring = scored.scoring[self.protected]
        scores = scored.items.scores[self.protected]
        problem = self._pose(scored.items, held_out.loader, scores)
        calibration = calibrate_problem(problem)
        diagnostics = [
            *held_out.diagnostics,
            *scored.items.diagnostics,
            *scored.diagnostics[self.protected],
            *self._check_default_precision(scoring),
        ]
        calibration = _with_class_names(calibration, context)
        return replace(
            calibration.with_diagnostics(diagnostics),
            scoring=scoring,
            name=self.name,
            provenance=Provenance.of(_data_name(held_out.loader, context), scores),
            request=self._request(problem, calibration),
        )

    def score_only(self, module: nn.Module, loader: Loader, context: RunContext) -> ScoredItems:
        """Score other data, such as test data, as `settled` says. Nothing is recorded."""

        def attempt(precision: str, context: RunContext) -> ScoredItems:
            _, items = self._run_pass(module, loader, context, precision, [self.protected])
            return items

        return self._first_that_works(attempt, module, context)

    def _first_that_works(
        self,
        attempt: Callable[[str, RunContext], T],
        module: nn.Module,
        context: RunContext,
        checkpoint: Mapping[str, Any] | None = None,
        dry_run: bool = False,
    ) -> T:
        """Make the attempt in each precision in turn, with the module as it would be served in that one.

        If none works, the first one's error counts.
        """
        errors = []
        for precision in self._precisions_to_try(module, context):
            step = partial(attempt, precision)
            try:
                return in_serving_state(step, module, precision, context, checkpoint, dry_run)
            except CalibrationError as error:
                errors.append(error)
        raise errors[0]

    def _precisions_to_try(self, module: nn.Module, context: RunContext) -> list[str]:
        if self.settled is not None:
            settled_precision, _ = self.settled
            return [settled_precision]
        if self.precision is not None:
            return [self.precision]
        return default_precisions(module, context)

    def _run_pass(
        self,
        module: nn.Module,
        loader: Loader,
        context: RunContext,
        precision: str,
        protected: Sequence[Protected],
        dry_run: bool = False,
    ) -> tuple[BatchScorer, ScoredItems]:
        """Read the loader once. Return the scorer, which now knows a call that works, and the items."""
        scorer = self._make_scorer(module, context, precision, dry_run)
        options = self.options
        if has_several_classes(loader):  # so batches without labels cannot count as all protected
            options = replace(options, if_unlabelled=None)
        full_pass = FullPass(scorer, options, protected, settled=self.settled is not None, dry_run=dry_run)

        ranks_per_replica = 0
        if context.trainer is not None and context.is_sharded:
            ranks_per_replica = replica_size(context.trainer)
        batches = single_pass(loader, context.ranks, ranks_per_replica)
        items = full_pass.run(batches, context)
        if context.is_sharded:
            require_computed_in(precision, items)
        return scorer, items

    def _make_scorer(
        self, module: nn.Module, context: RunContext, precision: str, dry_run: bool
    ) -> BatchScorer:
        """Make what turns a batch into scores, with the settled call if there is one."""
        call = ModelCall()
        if self.settled is not None:
            _, call = self.settled
        # Tensors that a module makes in inference mode could never be trained.
        inference_mode = not dry_run and allows_inference_mode(context.trainer) and not context.is_sharded
        wrapper = None
        if context.trainer is not None and context.is_sharded and context.trainer.model is not module:
            wrapper = context.trainer.model
        return BatchScorer(
            module, precision, context.device, call, context.datamodule, inference_mode, wrapper
        )

    def _describe(
        self, scorer: BatchScorer, items: ScoredItems, outline: Scoring, digest: str, batch_form: BatchPart
    ) -> tuple[dict[Protected, Scoring], dict[Protected, list[Diagnostic]]]:
        """Record how each choice of protected labels was scored, and check its scores.

        Args:
            outline: The part of the record that is known without calling the model.
            digest: Of the module's parameters; empty if it is sharded.
        """
        # Checked again after the dry run, since an untrained head may give every item the same score, which
        # hides a difference.
        about_scores = check_scoring(scorer, self.options, items)
        scoring = {}
        diagnostics = {}
        for protected in items.scores:
            scoring[protected], about_probe = describe_scoring(
                scorer, self.options, items, protected, outline, digest, batch_form
            )
            diagnostics[protected] = [*about_scores, *about_probe]
        return scoring, diagnostics

    def _pose(self, items: ScoredItems, loader: Loader, scores: NDArray | MaskScores | None) -> Problem:
        """Pose the problem, with the groups and rates that the batches or the split hold.

        A dry run has no `scores`.
        """
        settings = allow_for_split(loader, self.settings.replacing(**items.keys))
        if items.pixels is not None:
            scores = MaskScores(items.scores[self.protected], items.pixels[self.protected])
            split, diagnostics = _split_of_masks(loader, scores)
        elif self.options.heads:
            split, diagnostics = own_split(loader, labels=None, ignore=())
        else:
            split, diagnostics = own_split(loader, items.labels, self.options.ignore)

        columns = None if self.options.heads else items.columns
        origin = Origin(from_model=True, columns=columns, split=split)
        problem = pose(scores, items.labels, settings, origin)
        if items.surplus and items.pixels is None and settings["groups"] is None:
            diagnostics.append(diagnose("more-scores-than-items"))
        problem.items.diagnostics.extend(diagnostics)
        return problem

    def _check_default_precision(self, scoring: Scoring) -> list[Diagnostic]:
        """Warn if weights of another type were scored in 32-true only because that is the default."""
        as_trained = plain_precision(getattr(torch, scoring.weights_dtype))
        took_default = self.precision is None and scoring.precision == "32-true"
        if took_default and as_trained != "32-true":
            return [diagnose("trained-in-other-precision", trained=as_trained)]
        return []

    def _request(self, problem: Problem, calibration: AnyCalibration) -> Request:
        """Record what was asked for, so that the checkpoint's next calibration can take it over."""
        chosen = problem.settings.non_default_names()
        unstorable = [name for name in PER_ITEM_KEYS if name in chosen]
        if any(head.guarantee.holds_for_any_noise for head in records_of(calibration).values()):
            unstorable.append("audit")
        settings = problem.arguments() | {"name": self.name, "precision": self.precision}
        for name in SOURCES:
            source = getattr(self.options, name)
            if callable(source):
                unstorable.append(name)
            else:
                settings[name] = source
        settings = {name: value for name, value in settings.items() if value is not None}
        return Request(settings, given=tuple(sorted(chosen)), supplied=tuple(unstorable))


def _options_for(settings: ResolvedSettings, options: ScoringOptions) -> ScoringOptions:
    """Add to the user's options what the settings need from the batches, and what they allow in them."""
    key_fields = tuple((name, settings[name]) for name in PER_ITEM_KEYS if _is_a_field_source(settings[name]))
    options = replace(
        options,
        key_fields=key_fields,
        ignore=ignored_labels(settings["ignore"]),
        heads=bool(settings["task"]),
    )
    if options.heads:
        return options

    rule = find_rule(settings["rule"])
    has_groups = settings["groups"] is not None
    if_unlabelled = None
    if rule.takes_protected_alone(has_groups) or is_of_a_pool(settings["audit"]):
        if_unlabelled = OneLabel(protected_labels(settings["protected"])[0])
    return replace(options, masks=rule.uses_weights, if_unlabelled=if_unlabelled)


def _is_a_field_source(setting: Any) -> bool:
    """Tell whether a setting such as `groups` says where a batch has the keys, in place of listing them."""
    return isinstance(setting, str | int) or callable(setting)


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Resolve the settings of a calibrator that an earlier release pickled."""
    typed = state["settings"]._asdict()
    if "options" in state:
        calibrator = Calibrator.of(
            resolve_typed(**typed), state["options"], state["precision"], state["name"]
        )
        return vars(replace(calibrator, settled=state["settled"]))

    # Version 0.1.0 kept the heads, and how to read the module, apart.
    heads = state["heads"]
    if heads is not None:
        typed.update(task=MULTILABEL, protected=DEFAULT_PROTECTED)
        typed.update(head_names=heads.names, leave_out=heads.leave_out, joint=heads.joint)
    reading = state["reading"]
    options = ScoringOptions(reading.score_fn, reading.scores_from, reading.labels_from)
    return vars(Calibrator.of(resolve_typed(**typed), options, state["precision"], state["name"]))


def _split_of_masks(loader: Loader, masks: MaskScores) -> tuple[OwnSplit, list[Diagnostic]]:
    """Find how one of our splits held out the images, and warn if that was uneven for those that count."""
    split, _ = own_split(loader, labels=None, ignore=())
    # The images that have protected pixels count, and must all have had the same chance.
    has_protected_pixels = masks.counts[:, 0] > 0
    if not has_protected_pixels.any():
        return split, []
    # Images without protected pixels do not count, so they are taken for ignored.
    _, diagnostics = own_split(loader, labels=has_protected_pixels, ignore=(False,))
    return split, diagnostics


def _with_class_names(calibration: AnyCalibration, context: RunContext) -> AnyCalibration:
    """Give a single label's classes the names and codes that the data module has for them, if any."""
    names = getattr(context.datamodule, "decision_names", None)
    if not names or not isinstance(calibration, Calibration):
        return calibration
    codes = getattr(context.datamodule, "class_codes", {})
    return replace(calibration, class_names=tuple(names), class_codes=tuple(codes.items()))


def _data_name(loader: Loader, context: RunContext) -> str:
    """Name the held-out data by its data module's or data set's class, and by its file or folder."""
    dataset = getattr(loader, "dataset", loader)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    source: object = context.datamodule
    if source is None or isinstance(source, HeldOutDataModule):  # that class only splits a data set
        source = dataset
    class_name = type(source).__name__
    location = getattr(source, "table", None) or getattr(source, "root", None)
    if isinstance(location, str | Path):
        return f"{class_name} of {Path(location).name}"
    return class_name


def _form_of_batches(items: ScoredItems) -> BatchPart:
    """Describe the fields, shapes and types of the first batch."""
    assert items.first is not None
    return items.first.sample.describe(items.first.raw)
