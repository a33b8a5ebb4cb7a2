"""The checkpoint files that a run keeps."""

import os
from collections.abc import Iterable

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from np_lightning.runtime.compat import callbacks_of, classes, uploads_checkpoints
from np_lightning.storage.checkpoint_files import resolve


def model_checkpoints(trainer: Trainer) -> list[ModelCheckpoint]:
    return [c for c in callbacks_of(trainer) if isinstance(c, classes("callbacks", "ModelCheckpoint"))]


def best_and_last(trainer: Trainer) -> list[str]:
    return [
        path for c in model_checkpoints(trainer) for path in (c.best_model_path, c.last_model_path) if path
    ]


def all_tracked(trainer: Trainer) -> list[str]:
    return [*best_and_last(trainer), *(path for c in model_checkpoints(trainer) for path in c.best_k_models)]


def is_own_file(trainer: Trainer, path: str) -> bool:
    """Whether this run wrote or resumed the file, which may then hold hyperparameters of any type."""
    folders = tuple(
        resolve(c.dirpath).rstrip("/") + ("/" if "://" in str(c.dirpath) else os.sep)
        for c in model_checkpoints(trainer)
        if c.dirpath
    )
    return path.startswith(folders) or (trainer.ckpt_path is not None and path == resolve(trainer.ckpt_path))


def newest_if_uploaded(trainer: Trainer) -> list[str]:
    """Loggers call their last upload "latest", so the newest file must be rewritten too, and last."""
    if not any(map(uploads_checkpoints, trainer.loggers)):
        return []
    return oldest_first(all_tracked(trainer))[-1:]


def oldest_first(paths: Iterable[str]) -> list[str]:
    return sorted(paths, key=lambda path: (os.path.getmtime(path) if os.path.exists(path) else 0, path))


def offer_to_loggers(trainer: Trainer, path: str) -> None:
    """Tell the loggers of a rewritten file, as its `ModelCheckpoint` did when it first saved it."""
    for saver in model_checkpoints(trainer):
        kept = (saver.best_model_path, saver.last_model_path, *saver.best_k_models)
        if path in (resolve(file) for file in kept if file):
            for logger in trainer.loggers:
                logger.after_save_checkpoint(saver)
