"""The checkpoint files that a run keeps."""

import os

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from np_lightning.runtime.compat import callbacks_of, classes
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
