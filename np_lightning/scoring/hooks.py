"""Lightning's batch-transfer hooks, run outside its loops."""

from lightning.pytorch import LightningDataModule, Trainer
from torch import nn

from np_lightning.runtime.compat import classes, lone_trainer, overrides

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def has_batch_hooks(owner: object) -> bool:
    return any(overrides(owner, hook) for hook in BATCH_HOOKS)


def idle_trainer(
    module: nn.Module, datamodule: LightningDataModule | None, method: object = None
) -> Trainer | None:
    """A Trainer for hooks and steps, which often ask `self.trainer`; None if there are none."""
    steps = method not in (None, "forward") or overrides(module, "predict_step")
    is_lightning = isinstance(module, classes("core", "LightningModule"))
    if not ((steps and is_lightning) or has_batch_hooks(module) or has_batch_hooks(datamodule)):
        return None
    try:
        trainer: Trainer = module.trainer  # type: ignore[assignment]
    except (RuntimeError, AttributeError):
        trainer = module.trainer = lone_trainer()  # type: ignore[assignment]
    if datamodule is not None:
        datamodule.trainer = trainer
    return trainer
