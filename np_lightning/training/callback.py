"""The callback: it decides when to calibrate, and leaves the work to its neighbours.

In the order of Lightning's hooks, it finds the held-out data when `fit` starts, tries the scoring before the
first training step (the *dry run*), calibrates when training ends, and reports when `fit` ends. After that it
stamps its calibration into any checkpoint that is saved with the calibrated weights.

A run may have several of these callbacks. The first then calibrates and stamps for all. Weights are known by
their fingerprint, a hash. Under DDP every rank runs every hook, and many of the calls wait for the others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Generic, Literal, cast, overload

from lightning.pytorch import LightningModule, Trainer
from torch.nn.parameter import is_lazy
from typing_extensions import TypeVar, Unpack

from np_lightning.heldout.checks import subset_identity
from np_lightning.heldout.find import HeldOut, held_out_of_run
from np_lightning.heldout.trained_split import TrainedSplit, digest_of
from np_lightning.runtime.compat import Callback, Loader, callbacks_of, datamodule_of, is_fast_dev_run
from np_lightning.runtime.context import RunContext
from np_lightning.runtime.ranks import Ranks
from np_lightning.runtime.sharding import (
    is_sharded,
    require_known_strategy,
    whole_weights,
    with_first_ranks_buffers,
)
from np_lightning.scoring.first_batch import ModelFailed
from np_lightning.scoring.options import ScoringOptions
from np_lightning.stats.inputs.types import NoiseLevel, PerHead
from np_lightning.stats.messages.about_models import OTHER_LOOPS
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.audit_design import planned_among
from np_lightning.stats.resolving.resolve import resolve_typed
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.settings import RuleName, notices_default_protected, notices_default_rule
from np_lightning.storage.checkpoint_files import writes_later
from np_lightning.storage.weights import fingerprint, live_fingerprint, saved_weights
from np_lightning.training import kept_files, reporting
from np_lightning.training.arguments import CallbackArguments
from np_lightning.training.calibrator import Calibrator
from np_lightning.training.end_of_run import EndOfRun, Job, stamp
from np_lightning.training.errors_on_test_data import log_test_errors
from np_lightning.training.naming import state_details
from np_lightning.training.run_results import RunResults, SpawnRelay, WeightsWatch

Result = TypeVar("Result", bound=AnyCalibration, default=Calibration)


class NoisyNPCalibration(Callback, Generic[Result]):
    """After training, pick a threshold on held-out data and store it in the checkpoints.

    The true type I error then exceeds `alpha` with probability at most `delta`.

    Args:
        alpha: The bound on the share of truly protected items that are missed.
        delta: The accepted chance that the bound fails.
        m0: The share of truly protected items among those labelled protected, or an upper bound.
        m1: Their share among the other items, or a lower bound.
        epsilon: Slack taken off alpha.
        rule: One of umbrella, original, exact, audited and weighted.
        protected: The label, or labels, whose misses are bounded.
        seed: Drives the umbrella rule's split of the protected items.
        audit: Re-checked labels, by position in the held-out data.
        higher: The label that higher scores point to, if that is not the larger of two labels.
        ignore: Labels that mean "unknown", such as -100. Those items are left out, and counted.
        groups: For weighted: a key per held-out item, or where a batch has them, as for `labels_from`.
        subgroups: Keys such as sites, given like `groups`. The threshold keeps the promise in each.
        sampling_rates: For weighted: for each label, the chance that an item entered the data.
        task: multilabel, for a threshold per head. alpha, m0, m1 and audit may then be given per head.
        head_names: For multilabel: the names of the heads.
        leave_out: For multilabel: heads that get no threshold, such as those with too few items.
        joint: For multilabel: whether all the promises hold together at delta, or each on its own.
        dataloader: The held-out data. By default `calibration_dataloader()` of the data module or the
            model, or else the validation loader.
        scores_from: The name of the module's method that gives the scores, or `(module, batch) -> output`.
            By default `forward`, or `predict_step` if that cannot read the batches.
        labels_from: The labels' field name or position in a batch, or `batch -> labels`.
        score_fn: `(module, batch) -> (scores, labels)`, in place of those two.
        class_axis: For masks or tokens, 1 or -1: where the output has its classes, if no batch shows it.
        dry_run: Try the scoring before training. Turn it off for a model that can score only afterwards.
        precision: The precision that the model will be served in. By default 32-true.
        all_checkpoints: Calibrate every checkpoint that is kept, not only the best and the last.
        name: Tells apart several calibrations in one run.
        verbose: Print a summary at the end.

    Raises:
        CalibrationError: At once for a bad setting; before the first training step for unfit held-out data.

    Examples:
        >>> import lightning as L
        >>> callback = NoisyNPCalibration(alpha=0.1, delta=0.1, m0=0.95, m1=0.05)
        >>> trainer = L.Trainer(callbacks=[callback], logger=False)
        >>> callback.calibration is None  # until trainer.fit has run
        True
    """

    # These have defaults on the class, for callbacks that were pickled without them.
    _split: str | None = None  # a digest of the training side of our split, which checkpoints keep
    _resumed: TrainedSplit | None = None  # the split that the checkpoint being resumed was trained on
    _untried: Loader | None = None  # the held-out loader, while its dry run is still to come
    _dry_run: bool = True

    @overload
    def __init__(
        self: "NoisyNPCalibration[Calibration]",
        alpha: float,
        delta: float,
        m0: NoiseLevel = 1.0,
        m1: NoiseLevel = 0.0,
        *,
        task: None = None,
        **arguments: Unpack[CallbackArguments],
    ) -> None: ...

    @overload
    def __init__(
        self: "NoisyNPCalibration[MultilabelCalibration]",
        alpha: PerHead[float],
        delta: float,
        m0: PerHead[NoiseLevel] = 1.0,
        m1: PerHead[NoiseLevel] = 0.0,
        *,
        task: Literal["multilabel"],
        **arguments: Unpack[CallbackArguments],
    ) -> None: ...

    # LightningCLI parses configs by these annotations, so they are the plain types that YAML can hold.
    @notices_default_rule  # type: ignore[misc]
    @notices_default_protected
    def __init__(
        self,
        alpha: float | list[float] | dict[Any, float],
        delta: float,
        m0: float | list[Any] | dict[Any, Any] = 1.0,
        m1: float | list[Any] | dict[Any, Any] = 0.0,
        *,
        epsilon: float = 0.0,
        rule: RuleName = "umbrella",
        protected: Any = 0,
        seed: int = 0,
        audit: dict[int, Any] | None = None,
        higher: Any = None,
        ignore: Any = None,
        groups: Any = None,
        subgroups: Any = None,
        sampling_rates: dict[Any, float] | None = None,
        task: Literal["multilabel"] | None = None,
        head_names: list[str] | None = None,
        leave_out: list[int | str] | None = None,
        joint: bool = True,
        dataloader: Loader | None = None,
        scores_from: str | Callable | None = None,
        labels_from: int | str | Callable | None = None,
        score_fn: Callable | None = None,
        precision: str | None = None,
        all_checkpoints: bool = False,
        name: str | None = None,
        verbose: bool = True,
        class_axis: int | None = None,
        dry_run: bool = True,
    ) -> None:
        settings = resolve_typed(
            alpha=alpha,
            delta=delta,
            m0=m0,
            m1=m1,
            epsilon=epsilon,
            rule=rule,
            seed=seed,
            protected=protected,
            audit=audit,
            higher=higher,
            ignore=ignore,
            groups=groups,
            subgroups=subgroups,
            sampling_rates=sampling_rates,
            task=task,
            head_names=head_names,
            leave_out=leave_out,
            joint=joint,
        )
        options = ScoringOptions(score_fn, scores_from, labels_from, class_axis)
        self._calibrator = Calibrator.of(settings, options, precision, name)
        self._dataloader = dataloader
        self._all_checkpoints = all_checkpoints
        self._verbose = verbose
        self._dry_run = dry_run
        self._run = RunResults()
        self._relay = SpawnRelay()  # brings `_run` back from spawned processes
        self._files_seen: dict[str, None] = {}  # an ordered set of checkpoint paths, for all_checkpoints
        self._subset: list[Any] | None = None  # identifies a held-out Subset, so that a redraw shows
        self._trained = False  # not if a finished run is resumed
        self._forewarned: list[Diagnostic] = []  # raised before training, so not again after it
        self._watch = WeightsWatch()  # notices if the module gets other weights after `fit`

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_relay" not in state:  # version 0.1.0 pickled it
            state = {name: value for name, value in state.items() if name != "_mailbox"}
            state.update(_relay=SpawnRelay(), _forewarned=[])
        vars(self).update(state)

    @property
    def calibration(self) -> Result | None:
        """The `Calibration`, or `MultilabelCalibration`, of the weights that the last `fit` ended with."""
        if self._watch.changed():
            warn([diagnose("weights-changed-since")])
        results = self._results()
        if results.final is None:
            return None
        return cast(Result | None, results.by_weights.get(results.final))

    @property
    def state_key(self) -> str:
        """The key under which checkpoints hold this callback's state."""
        details = state_details(self._calibrator.settings)
        return f"{type(self).__qualname__}({self._calibrator.label}, {details})"

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run must know: the files that were saved, and which items were held out."""
        state = {"files": list(self._files_seen), "subset": self._subset, "split": self._split}
        return {key: value for key, value in state.items() if value}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a resumed run's files and subset. `on_load_checkpoint` reads its split."""
        self._files_seen.update(dict.fromkeys(state_dict.get("files", ())))
        self._subset = state_dict.get("subset")

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Refuse a Trainer that cannot be served. Before `fit`, also forget any earlier run."""
        require_known_strategy(trainer)
        self._relay.receive(self._run, in_any_process=True)
        if stage != "fit":
            return
        _require_distinct_labels(trainer)
        _run_our_callbacks_last(trainer)
        self._run = RunResults()
        self._files_seen = {}
        self._trained = False
        self._watch = WeightsWatch()
        if trainer.global_step == 0:  # only a Trainer that has trained already is bound to the same items
            self._subset = None
        self._relay.send(self._run)  # so that the parent forgets an earlier run's results too

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Note the split that a resumed run was trained on."""
        self._resumed = TrainedSplit.of(checkpoint) if trainer.state.fn == "fit" else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find and check the held-out data, and note which items it has."""
        held_out = held_out_of_run(trainer, self._dataloader, self._subset, self._resumed)
        self._resumed = None
        # A data module that the Trainer was given stores its split itself.
        self._split = None if datamodule_of(trainer) else digest_of(held_out.loader)
        if not self._subset:
            self._subset = subset_identity(held_out.loader)
        self._calibrator = replace(self._calibrator, settled=None)  # this may be another module
        self._untried = held_out.loader
        self._forewarned = list(held_out.diagnostics)
        reporting.warn_on_rank_zero(trainer, self._forewarned)  # while there is time to stop

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note that this run trains, and refuse an audit that training would make void."""
        self._trained = True
        if planned_among(self._calibrator.settings["audit"]):
            raise CalibrationError(
                "The audit was planned for the scores of a trained model, and training would change them. "
                "Use np_lightning.calibrate_checkpoint on that model's checkpoint.",
                code="audit-before-training",
            )

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        """Make the dry run before the first step, and keep track of the files that are saved."""
        if self._untried is not None:  # only now has the module had all the hooks in which it prepares itself
            loader = self._untried
            self._untried = None
            self._check_before_training(trainer, loader)
        if self._all_checkpoints:  # without a monitor, ModelCheckpoint remembers only its latest file
            self._files_seen.update(dict.fromkeys(kept_files.all_tracked(trainer)))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Calibrate, in the last hook before Lightning moves the model to the CPU."""
        # A model that could not score at the start may be fitted in its own hook of this name, which comes
        # next. It is left for `on_fit_end`.
        if all(callback._calibrator.settled for callback in _our_callbacks(trainer)):
            self._calibrate(trainer, with_files=not writes_later(trainer.strategy.checkpoint_io))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Calibrate whatever is left, and then log, print and warn."""
        # Usually nothing is left to do. But a finished run that is resumed skips `on_train_end`, the module's
        # own `on_train_end` may change weights, and asynchronous files are whole only now.
        self._calibrate(trainer, with_files=True)
        calibration = self.calibration
        if calibration is None:
            reporting.warn_on_rank_zero(trainer, [diagnose("fast-dev-run")])
            return
        reporting.log_calibration(trainer, calibration, self._metric_prefix(trainer))
        if self._verbose and trainer.is_global_zero:
            files = sorted(path for path, is_calibrated in self._run.written.items() if is_calibrated)
            reporting.print_summary(trainer, calibration, files, is_alone=_has_one_callback(trainer))
        diagnostics: list[Diagnostic] = []
        for result in self._run.by_weights.values():
            diagnostics += result.diagnostics
        reporting.warn_on_rank_zero(trainer, self._not_forewarned(diagnostics))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Note the weights that `fit` ends with, and hand a spawned process's results to its parent."""
        self._untried = None
        if stage != "fit" or not self._run.final:
            return
        self._run.final = live_fingerprint(trainer)  # the module's own `on_fit_end` may have changed them
        if self._run.final not in self._run.by_weights:
            reporting.warn_on_rank_zero(trainer, [diagnose("weights-changed-at-end")])
        self._watch = WeightsWatch(None if is_sharded(trainer) else pl_module)
        if trainer.local_rank == 0:
            self._relay.send(self._run)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Stamp a checkpoint with every callback's calibration of its weights, if they have any."""
        callbacks = _our_callbacks(trainer)
        all_results = [callback._results() for callback in callbacks]
        if self is not callbacks[0]:
            return
        if is_sharded(trainer):
            with_first_ranks_buffers(checkpoint["state_dict"], Ranks.of(trainer))
        if any(results.by_weights for results in all_results):  # during training, spare the fingerprint
            _stamp_if_calibrated(trainer, pl_module, checkpoint, all_results)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the calibration's errors on the test data."""
        if is_fast_dev_run(trainer):
            return
        log_test_errors(
            trainer,
            self._calibrator,
            self._results().by_weights,
            self._metric_prefix(trainer),
            is_alone=_has_one_callback(trainer),
        )

    def on_after_setup(self, **_: Any) -> None:
        """Warn that nothing is calibrated under Fabric, whose hook this is."""
        warn([diagnose("fabric")])

    def on_init_end(self, *_: Any, **__: Any) -> None:
        """Refuse Hugging Face's Trainer, in the first hook that it calls."""
        raise CalibrationError(
            f"NoisyNPCalibration is a callback for Lightning's Trainer. {OTHER_LOOPS}", code="other-trainer"
        )

    def _check_before_training(self, trainer: Trainer, loader: Loader) -> None:
        """Raise or warn of all that can be known before the first step."""
        diagnostics = self._try_scoring(trainer, loader) if self._dry_run else []
        # Again, now that there is a training loader to compare with, and validation may have logged.
        diagnostics += held_out_of_run(trainer, self._dataloader).diagnostics
        reporting.warn_on_rank_zero(trainer, self._not_forewarned(diagnostics))
        self._forewarned += diagnostics

    def _try_scoring(self, trainer: Trainer, loader: Loader) -> list[Diagnostic]:
        """Make the dry run, keep the way to score that it settles, and return its warnings."""
        module = trainer.lightning_module
        try:
            self._calibrator, diagnostics = self._calibrator.dry_run(module, loader, RunContext.of(trainer))
        except ModelFailed as error:
            if _awaits_fitting(module):
                return []
            raise CalibrationError(
                f"{error.message} If the model can score only once it is fitted, pass dry_run=False.",
                code=error.code,
            ) from error.__cause__
        return diagnostics

    def _not_forewarned(self, diagnostics: list[Diagnostic]) -> list[Diagnostic]:
        """Leave out the warnings that were raised before training."""
        return [diagnostic for diagnostic in diagnostics if diagnostic not in self._forewarned]

    def _calibrate(self, trainer: Trainer, with_files: bool) -> None:
        """Calibrate the module's weights and, if asked, the files. The first callback does so for all."""
        callbacks = _our_callbacks(trainer)
        if self is not callbacks[0] or is_fast_dev_run(trainer):
            return
        jobs = [callback._job(trainer) for callback in callbacks]  # together, so that they share the work
        EndOfRun(trainer, jobs).calibrate(with_files)

    def _job(self, trainer: Trainer) -> Job:
        """Describe this callback's work at the end of the run."""

        @cache
        def find_held_out() -> HeldOut:
            return held_out_of_run(trainer, self._dataloader, self._subset, has_ended=True)

        paths = self._files_to_calibrate(trainer)
        return Job(self._calibrator, self._dataloader, find_held_out, paths, self._run)

    def _files_to_calibrate(self, trainer: Trainer) -> list[str]:
        paths = [*kept_files.best_and_last(trainer), *kept_files.newest_if_uploaded(trainer)]
        if self._all_checkpoints:
            paths += [*self._files_seen, *kept_files.all_tracked(trainer)]
        if not self._trained and trainer.ckpt_path:  # a finished run was resumed from it
            paths.append(str(trainer.ckpt_path))
        return paths

    def _results(self) -> RunResults:
        """Return the run's results, with any that a spawned process has left for this one."""
        self._relay.receive(self._run)
        return self._run

    def _metric_prefix(self, trainer: Trainer) -> str:
        """Return what the names of this callback's logged metrics start with."""
        if _has_one_callback(trainer) and not self._calibrator.name:
            return "np"
        return f"np/{self._calibrator.label}"


def _our_callbacks(trainer: Trainer) -> list[NoisyNPCalibration]:
    return [callback for callback in callbacks_of(trainer) if isinstance(callback, NoisyNPCalibration)]


def _has_one_callback(trainer: Trainer) -> bool:
    """Tell whether the run has just one callback of ours."""
    return len(_our_callbacks(trainer)) == 1


def _require_distinct_labels(trainer: Trainer) -> None:
    """Refuse two callbacks whose calibrations could not be told apart in a checkpoint."""
    labels = [callback._calibrator.label for callback in _our_callbacks(trainer)]
    if len(set(labels)) < len(labels):
        raise CalibrationError(
            "Two callbacks have the same alpha, delta and rule. Give each a name=....",
            code="conflicting-settings",
        )


def _run_our_callbacks_last(trainer: Trainer) -> None:
    """Reorder the callbacks, so that the others have swapped in averaged weights and saved their files."""
    ours = _our_callbacks(trainer)
    others = [callback for callback in callbacks_of(trainer) if callback not in ours]
    trainer.callbacks = [*others, *ours]  # type: ignore[attr-defined]


def _stamp_if_calibrated(
    trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any], all_results: list[RunResults]
) -> None:
    """Write the calibrations of a checkpoint's weights into it, if any callback has one."""
    whole_checkpoint = checkpoint
    if is_sharded(trainer):
        whole_checkpoint = {**checkpoint, "state_dict": whole_weights(trainer)}
    weights = fingerprint(whole_checkpoint["state_dict"])
    if not any(weights in results.by_weights for results in all_results):
        return
    # The module's own hook comes later, and may leave out weights that are frozen.
    state_to_save = saved_weights(module, whole_checkpoint)
    if state_to_save is whole_checkpoint["state_dict"]:
        stamp(checkpoint, weights, all_results)
    else:
        stamp(checkpoint, weights, all_results, saved=fingerprint(state_to_save))


def _awaits_fitting(module: LightningModule) -> bool:
    """Tell whether the module has an empty buffer: a memory bank, or statistics, that training is to fill."""
    return any(not is_lazy(buffer) and buffer.numel() == 0 for buffer in module.buffers())
