"""Find the held-out data of a run or of a checkpoint."""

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


@dataclass(frozen=True)
class HeldOut:
    loader: Loader
    diagnostics: tuple[Diagnostic, ...] = ()


def held_out_of_run(
    trainer: Trainer,
    given: Loader | None,
    earlier_subset: list[Any] | None = None,
    trained: TrainedSplit | None = None,
    has_ended: bool = False,
) -> HeldOut:
    """The loader to calibrate on; an error if there is none or if training can be seen to share its items."""
    ranks = Ranks.of(trainer)
    choosers = ranks.on_first(lambda: _choosers(trainer, has_ended))

    def look() -> tuple[Loader, Loader | None]:
        own = _dedicated_loader(datamodule_of(trainer), trainer.lightning_module) if given is None else given
        validation = given_loaders(trainer, "validate") if own is None or choosers else None
        return _only_loader(validation if own is None else own), validation

    loader, validation = ranks.on_each(look)
    about_split = trained.restore(loader) if trained else []
    items, diagnostics = check_held_out(loader, trainer.train_dataloader, earlier_subset, ranks)
    diagnostics += about_split
    is_validation = any(loader is other for other in each_loader(validation))
    if choosers and (is_validation or overlap(items, visible_items(validation))):
        diagnostics.append(diagnose("validation-chose-model", choosers=", ".join(choosers)))
    return HeldOut(loader, tuple(diagnostics))


def held_out_of_checkpoint(
    checkpoint: Mapping[str, Any],
    given: Loader | None,
    module: nn.Module,
    datamodule: LightningDataModule | None,
) -> HeldOut:
    loader, training, diagnostics = given, None, []
    if given is None and datamodule is not None:
        datamodule.prepare_data()
        datamodule.setup("fit")
        saved_state = checkpoint.get(type(datamodule).__qualname__)
        if saved_state:  # as on a resume, since the state may fix the split
            datamodule.load_state_dict(saved_state)
        training = datamodule.train_dataloader() if overrides(datamodule, "train_dataloader") else None
    if loader is None:
        loader = _dedicated_loader(datamodule, module)
    if loader is None and datamodule is not None and overrides(datamodule, "val_dataloader"):
        loader = datamodule.val_dataloader()
        diagnostics.append(diagnose("validation-as-held-out"))
    loader = _only_loader(loader)
    diagnostics += TrainedSplit.of(checkpoint).restore(loader)
    diagnostics += check_held_out(loader, training, identity_in(checkpoint), Ranks())[1]
    return HeldOut(loader, tuple(diagnostics))


def _only_loader(loaders: Loader | None) -> Loader:
    found = each_loader(loaders)
    if not found:
        raise CalibrationError(
            "There is no held-out data to calibrate on. Pass dataloader=..., define calibration_dataloader() "
            "on the data module or the model, or give a validation loader. np_lightning.HeldOutDataModule "
            "splits one data set for you."
        )
    if len(found) > 1:
        raise CalibrationError(
            f"There are {len(found)} loaders to calibrate on. Choose one with dataloader=...."
        )
    return found[0]


def _dedicated_loader(*owners: object) -> Loader | None:
    """What the first `calibration_dataloader()` among `owners` gives, or None."""
    return next(
        (owner.calibration_dataloader() for owner in owners if hasattr(owner, "calibration_dataloader")), None
    )


def _choosers(trainer: Trainer, has_ended: bool) -> list[str]:
    """What picks or steers the model by a metric that may come from validation."""
    watching = classes("callbacks", "EarlyStopping", "ModelCheckpoint")
    watchers = [(type(c).__name__, c.monitor) for c in callbacks_of(trainer) if isinstance(c, watching)]
    watchers += [
        ("a plateau scheduler", c.monitor)
        for c in trainer.lr_scheduler_configs
        if c.reduce_on_plateau and c.monitor
    ]

    def may_be_validation(metric: str) -> bool:
        training, validation = hooks_that_logged(trainer, metric)
        if validation or (training and "on_train_epoch_end" not in training):
            return bool(validation)
        # At an epoch's end, a module may log what it gathered in validation. Only the name can tell.
        return has_ended and not re.search(r"^(train|step|epoch)|[/_]train(ing)?$", metric)

    found = {f"{name} by {metric!r}" for name, metric in watchers if metric and may_be_validation(metric)}
    # Under manual optimisation, the module steps the scheduler by a metric of its own choice.
    is_manual = any(c.reduce_on_plateau and not c.monitor for c in trainer.lr_scheduler_configs)
    return sorted(found | ({"a plateau scheduler"} if is_manual else set()))
