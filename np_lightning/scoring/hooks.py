"""Lightning's batch-transfer hooks, run outside its loops."""

from lightning.pytorch import LightningDataModule, Trainer
from torch import nn

from np_lightning.runtime.compat import overrides

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def has_batch_hooks(owner: object) -> bool:
    return any(overrides(owner, hook) for hook in BATCH_HOOKS)


def idle_trainer(module: nn.Module, datamodule: LightningDataModule | None) -> Trainer | None:
    """A Trainer for batch hooks to consult, since they often ask `self.trainer.training`; None if none do."""
    if not (has_batch_hooks(module) or has_batch_hooks(datamodule)):
        return None
    try:
        trainer: Trainer = module.trainer  # type: ignore[assignment]
    except (RuntimeError, AttributeError):
        trainer = Trainer(
            accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
        )
        module.trainer = trainer  # type: ignore[assignment]
    if datamodule is not None:
        datamodule.trainer = trainer
    return trainer
