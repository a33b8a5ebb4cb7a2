"""The two Lightning packages as one, and every use of a private Lightning name.

`lightning.pytorch` and `pytorch_lightning` are the same code under two names, installed together, but
their classes are unrelated to `isinstance`.
"""

import logging
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import lightning.pytorch
import pytorch_lightning
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning_fabric.utilities.distributed import DistributedSamplerWrapper as TwinSamplerWrapper
from torch.utils.data import DataLoader
from typing_extensions import TypeIs

_PACKAGES = ("lightning.pytorch", "pytorch_lightning")

Loader = DataLoader | Iterable[Any]

if TYPE_CHECKING:  # annotations name lightning.pytorch's classes, and mean either package's
    Callback = lightning.pytorch.Callback
    Module = lightning.pytorch.LightningModule
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """A callback that either package's Trainer and LightningCLI accept."""

    class Module(lightning.pytorch.LightningModule, pytorch_lightning.LightningModule):
        """A module that either package's Trainer accepts."""

        # Each package takes the other's default for an override, and refuses one of this old hook.
        configure_sharded_model = None


def classes(submodule: str, *names: str) -> tuple[type[Any], ...]:
    """The named classes from both packages, for `isinstance`."""
    modules = [import_module(f"{package}.{submodule}") for package in _PACKAGES]
    return tuple(getattr(module, name) for module in modules for name in names)


def is_datamodule(thing: object) -> TypeIs[LightningDataModule]:
    return isinstance(thing, classes("core", "LightningDataModule"))


def overrides(instance: object, hook: str) -> bool:
    """Whether `instance` has a `hook` of its own, rather than Lightning's default or none."""
    defaults = classes("core", "LightningModule", "LightningDataModule")
    method = getattr(instance, hook, None)
    function = getattr(method, "__func__", method)
    return method is not None and all(function is not getattr(base, hook, None) for base in defaults)


def callbacks_of(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]  # public, but missing from Lightning's annotations


def datamodule_of(trainer: Trainer) -> LightningDataModule | None:
    return trainer.datamodule  # type: ignore[attr-defined]


def is_fast_dev_run(trainer: Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def allows_inference_mode(trainer: Trainer | None) -> bool:
    return trainer is None or trainer.predict_loop.inference_mode


def uploads_checkpoints(logger: Logger) -> bool:
    return bool(getattr(logger, "_log_model", False))


def lone_trainer(device: torch.device) -> Trainer:
    """A silent Trainer for this process alone, whatever cluster variables and devices it finds."""
    notices = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    disabled, notices.disabled = notices.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Trainer(
                strategy=SingleDeviceStrategy(device, CPUAccelerator()),  # it only says where the device is
                plugins=[LightningEnvironment()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
            )
    finally:
        notices.disabled = disabled


def quieten_lightning() -> None:
    """Drop notices and advice that the user of a command cannot act on."""
    for package in (*_PACKAGES, "lightning.fabric", "lightning_fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    for advice in (
        "does not have many workers",
        "LeafSpec",
        "Checkpoint directory .* exists",
        "srun. command is",
    ):
        warnings.filterwarnings("ignore", f".*{advice}")


def given_loaders(trainer: Trainer, stage: str) -> Loader | None:
    """The "validate" or "test" loaders as the user gave them, or None.

    The public `trainer.val_dataloaders` will not do: it is unset before training and under
    `limit_val_batches=0`, and DDP has replaced its samplers.
    """
    loop = trainer.test_loop if stage == "test" else trainer.fit_loop.epoch_loop.val_loop
    source = loop._data_source
    return source.dataloader() if source.is_defined() else None


def hooks_that_logged(trainer: Trainer, metric: str) -> tuple[set[str], set[str]]:
    """Those that have logged a metric so far: in the training loop, and in the validation loop."""
    loop = trainer.fit_loop.epoch_loop
    training, validation = (
        {own.meta.fx for own in results.values() if metric in _names_of(own.meta)}
        for results in (loop._results, loop.val_loop._results)
    )
    return training, validation


def _names_of(logged: Any) -> list[str]:
    suffix = f"/dataloader_idx_{logged.dataloader_idx}"
    names = [logged.name, f"{logged.name}_step", f"{logged.name}_epoch"]
    return [*names, *(name + suffix for name in names)]


def sampler_before_ddp(sampler: Any) -> Any:
    """The user's own sampler, if Lightning wrapped it for DDP."""
    if isinstance(sampler, DistributedSamplerWrapper | TwinSamplerWrapper):
        return sampler.dataset._sampler  # type: ignore[attr-defined]
    return sampler
