"""Find the held-out data of a run or of a checkpoint.

It is the first of: the loader that the user gave, a `calibration_dataloader()` of the data module or the
model, and the validation loader. A chooser is something that picks or steers the model by a metric, such as
early stopping. Data that a chooser went by is no longer quite held out.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from torch import nn

from np_lightning.heldout.checks import check_held_out, identity_in
from np_lightning.heldout.overlap import each_loader, overlap, visible_items
from np_lightning.heldout.trained_split import TrainedSplit
from np_lightning.runtime.compat import (
    Loader,
    callbacks_of,
    classes,
    datamodule_of,
    given_loaders,
    hooks_that_logged,
    overrides,
)
from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError

_TRAINING_METRIC_NAME = re.compile(r"^(train|step|epoch)|[/_]train(ing)?$")


@dataclass(frozen=True)
class HeldOut:
    """A checked loader to calibrate on, and the warnings about it."""

    loader: Loader
    diagnostics: tuple[Diagnostic, ...] = ()


def held_out_of_run(
    trainer: Trainer,
    given: Loader | None,
    earlier_subset: list[Any] | None = None,
    trained: TrainedSplit | None = None,
    has_ended: bool = False,
) -> HeldOut:
    """Find a run's loader to calibrate on, and refuse it if training can be seen to share its items.

    Args:
        given: The loader that the user gave, if any.
        earlier_subset: What `subset_identity` gave in the run that is being resumed.
        trained: The split that the resumed checkpoint was trained on, which the loader is set back to.
        has_ended: Whether training is over, so that every metric has had its chance to be logged.
    """
    ranks = Ranks.of(trainer)
    choosers = ranks.on_first(lambda: _choosers(trainer, has_ended))
    loader, validation = ranks.on_each(lambda: _loaders_of_run(trainer, given, bool(choosers)))
    split_diagnostics = trained.restore(loader) if trained else []
    items, diagnostics = check_held_out(loader, trainer.train_dataloader, earlier_subset, ranks)
    diagnostics += split_diagnostics
    is_validation = any(loader is other for other in each_loader(validation))
    if choosers and (is_validation or overlap(items, visible_items(validation))):
        diagnostics.append(diagnose("validation-chose-model", choosers=", ".join(choosers)))
    return HeldOut(loader, tuple(diagnostics))


def _loaders_of_run(
    trainer: Trainer, given: Loader | None, needs_validation: bool
) -> tuple[Loader, Loader | None]:
    """Return the loader to calibrate on, and the validation loaders if they are that or are needed."""
    held_out = given
    if held_out is None:
        held_out = _dedicated_loader(datamodule_of(trainer), trainer.lightning_module)
    validation = None
    if held_out is None or needs_validation:
        validation = given_loaders(trainer, "validate")
    if held_out is None:
        held_out = validation
    return _only_loader(held_out), validation


def held_out_of_checkpoint(
    checkpoint: Mapping[str, Any],
    given: Loader | None,
    module: nn.Module,
    datamodule: LightningDataModule | None,
) -> HeldOut:
    """Find and check the loader to calibrate a checkpoint on, without a Trainer."""
    loader = given
    training = None
    diagnostics = []
    if given is None and datamodule is not None:
        _set_up_as_in_training(datamodule, checkpoint)
        if overrides(datamodule, "train_dataloader"):
            training = datamodule.train_dataloader()
    if loader is None:
        loader = _dedicated_loader(datamodule, module)
    if loader is None and datamodule is not None and overrides(datamodule, "val_dataloader"):
        loader = datamodule.val_dataloader()
        diagnostics.append(diagnose("validation-as-held-out"))
    loader = _only_loader(loader)

    diagnostics += TrainedSplit.of(checkpoint).restore(loader)
    _, item_diagnostics = check_held_out(loader, training, identity_in(checkpoint), Ranks())
    diagnostics += item_diagnostics
    return HeldOut(loader, tuple(diagnostics))


def _set_up_as_in_training(datamodule: LightningDataModule, checkpoint: Mapping[str, Any]) -> None:
    datamodule.prepare_data()
    datamodule.setup("fit")
    saved_state = checkpoint.get(type(datamodule).__qualname__)
    if saved_state:  # as on a resume, since the state may fix the split
        datamodule.load_state_dict(saved_state)


def _only_loader(nested_loaders: Loader | None) -> Loader:
    """Take the one loader out of any nesting that Lightning accepts, and refuse none or several."""
    loaders = each_loader(nested_loaders)
    if not loaders:
        raise CalibrationError(
            "There is no held-out data to calibrate on. Pass dataloader=..., define calibration_dataloader() "
            "on the data module or the model, or give a validation loader. np_lightning.HeldOutDataModule "
            "splits one data set for you.",
            code="no-held-out-data",
        )
    if len(loaders) > 1:
        raise CalibrationError(
            f"There are {len(loaders)} loaders to calibrate on. Choose one with dataloader=....",
            code="bad-loader",
        )
    return loaders[0]


def _dedicated_loader(*owners: object) -> Loader | None:
    """Call the first `calibration_dataloader()` among `owners`, if there is one."""
    for owner in owners:
        if hasattr(owner, "calibration_dataloader"):
            return owner.calibration_dataloader()
    return None


def _choosers(trainer: Trainer, has_ended: bool) -> list[str]:
    """Name what picks or steers the model by a metric that may come from validation."""
    choosers = set()
    watchers: list[tuple[str, str | None]] = []  # each one's name, and its metric
    watching_classes = classes("callbacks", "EarlyStopping", "ModelCheckpoint")
    for callback in callbacks_of(trainer):
        if isinstance(callback, watching_classes):
            watchers.append((type(callback).__name__, callback.monitor))
    for scheduler in trainer.lr_scheduler_configs:
        if not scheduler.reduce_on_plateau:
            continue
        if scheduler.monitor:
            watchers.append(("a plateau scheduler", scheduler.monitor))
        else:  # under manual optimisation, the module steps it by a metric of its own choice
            choosers.add("a plateau scheduler")

    for name, metric in watchers:
        if metric and _may_come_from_validation(trainer, metric, has_ended):
            choosers.add(f"{name} by {metric!r}")
    return sorted(choosers)


def _may_come_from_validation(trainer: Trainer, metric: str, has_ended: bool) -> bool:
    training_hooks, validation_hooks = hooks_that_logged(trainer, metric)
    if validation_hooks:
        return True
    if training_hooks and "on_train_epoch_end" not in training_hooks:
        return False
    # At an epoch's end, a module may log what it gathered in validation. Only the name can tell.
    return has_ended and not _TRAINING_METRIC_NAME.search(metric)
