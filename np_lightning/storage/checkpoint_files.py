"""Checkpoint files, local or remote: safe reading and atomic rewriting."""

import errno
import inspect
import os
import pickle
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import torch
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch.plugins import CheckpointIO
from torch.optim.swa_utils import SWALR

from np_lightning.files import PathLike, atomic_path, file_to_replace
from np_lightning.runtime.compat import classes
from np_lightning.stats.messages.about_models import OTHER_LOOPS
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg

_BESIDE_THE_SHARDS = "meta.pt"


def writes_later(checkpoint_io: CheckpointIO | None) -> bool:
    return isinstance(checkpoint_io, classes("plugins", "AsyncCheckpointIO"))


def _custom(checkpoint_io: CheckpointIO | None) -> CheckpointIO | None:
    """The plugin that decides the file's form, or None for a plain torch file."""
    while writes_later(checkpoint_io):
        checkpoint_io = checkpoint_io.checkpoint_io  # type: ignore[union-attr]
    return None if type(checkpoint_io) in classes("plugins", "TorchCheckpointIO") else checkpoint_io


def resolve(path: PathLike) -> str:
    """One name per file, whatever links lead to it."""
    filesystem, inner = url_to_fs(os.fspath(path))
    return str(file_to_replace(inner)) if isinstance(filesystem, LocalFileSystem) else os.fspath(path)


def read_checkpoint(
    path: PathLike, weights_only: bool = True, checkpoint_io: CheckpointIO | None = None
) -> dict[str, Any]:
    if not os.fspath(path):
        raise FileNotFoundError(
            "The checkpoint's path is empty, as best_model_path is when no checkpoint was written. Save "
            "one with trainer.save_checkpoint."
        )
    plugin = _custom(checkpoint_io)
    checkpoint = _load_with(plugin, path, weights_only) if plugin else _load(path, weights_only)
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise CalibrationError(f"{path} is not a Lightning checkpoint: it has no state_dict. {OTHER_LOOPS}")
    return checkpoint


def _load_with(plugin: CheckpointIO, path: PathLike, weights_only: bool) -> Any:
    takes_flag = "weights_only" in inspect.signature(plugin.load_checkpoint).parameters
    options: dict[str, Any] = {"weights_only": weights_only} if takes_flag else {}
    return plugin.load_checkpoint(os.fspath(path), **options)


def _is_file(filesystem: AbstractFileSystem, name: str) -> bool:
    """Unlike fsspec's `isfile`, this does not take a refusal or an outage for an absent file."""
    filesystem.invalidate_cache()
    try:
        return filesystem.info(name)["type"] != "directory"
    except (FileNotFoundError, NotADirectoryError):
        return False


def _is_safetensors(start: bytes) -> bool:
    return start[5:10] == b'\0\0\0{"'  # the length of a JSON header, and then that header


def _is_sharded(path: PathLike) -> bool:
    return Path(path, _BESIDE_THE_SHARDS).is_file()


def _load(path: PathLike, weights_only: bool) -> Any:
    if _is_sharded(path):
        from np_lightning.storage.sharded_folder import read_shards

        rest = _load(Path(path, _BESIDE_THE_SHARDS), weights_only)
        if not Path(path, ".metadata").is_file():
            raise CalibrationError(f"{path} has lost its hidden file .metadata. Copy the whole folder again.")
        with _damage_named(path):
            return rest | {"state_dict": read_shards(Path(path), weights_only)}
    with _local_copy(path) as file, open(file, "rb") as stream:
        if _is_safetensors(stream.read(10)):
            raise CalibrationError(f"{path} is a safetensors file, which holds weights alone. {OTHER_LOOPS}")
        stream.seek(0)
        with _damage_named(path):
            return _unpickle(stream, weights_only)


def _at_its_origin(path: PathLike) -> tuple[AbstractFileSystem, str]:
    """A cache would go on giving the file as it was before it was calibrated."""
    filesystem, inner = url_to_fs(os.fspath(path))
    while isinstance(filesystem, CachingFileSystem):
        filesystem = filesystem.fs
    return filesystem, inner


@contextmanager
def _local_copy(path: PathLike) -> Iterator[str]:
    """torch jumps about in a file, which not every server allows."""
    filesystem, inner = _at_its_origin(path)
    if not _is_file(filesystem, inner):
        raise FileNotFoundError(f"There is no checkpoint file at {path}.")
    if isinstance(filesystem, LocalFileSystem):
        yield inner
        return
    with tempfile.TemporaryDirectory() as folder:
        filesystem.get_file(inner, copy := os.path.join(folder, "copy.ckpt"))
        yield copy


@contextmanager
def _damage_named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged file fails in many ways, depending on where it was cut
        if isinstance(error, pickle.UnpicklingError) and "Unsupported global" in str(error):
            raise CalibrationError(
                f"{path} holds Python objects, and loading them could run code. If you trust the file, "
                f"pass {arg('weights_only', False)}."
            ) from error
        # torch seeks before the start of a file that is too short, which is EINVAL.
        unreachable = isinstance(error, OSError) and error.errno != errno.EINVAL
        if unreachable or isinstance(error, ImportError | MemoryError):
            raise
        raise CalibrationError(
            f"{path} is cut off, damaged or not a checkpoint. Copy or download it again."
        ) from error


def _unpickle(stream: IO[bytes], weights_only: bool) -> Any:
    try:
        return torch.load(stream, map_location="cpu", weights_only=weights_only)
    except pickle.UnpicklingError as error:
        if not re.search(r"GLOBAL (builtins\.)?getattr ", str(error)):
            raise
    # Older torch saves the annealing function in weight averaging's scheduler, as getattr(SWALR, name).
    stream.seek(0)
    with torch.serialization.safe_globals([SWALR, (_annealing_function, "builtins.getattr")]):
        return torch.load(stream, map_location="cpu", weights_only=True)


def _annealing_function(owner: object, name: str) -> object:
    if owner is not SWALR or name not in ("_cosine_anneal", "_linear_anneal"):
        raise pickle.UnpicklingError("Unsupported global: builtins.getattr")
    return getattr(SWALR, name)


def write_checkpoint(
    checkpoint: dict[str, Any], path: PathLike, checkpoint_io: CheckpointIO | None = None
) -> None:
    """Write beside `path` and rename, so that a crash leaves the old file whole.

    A sharded folder keeps its shards, so it must be the one that the checkpoint came from.
    """
    plugin = _custom(checkpoint_io)
    if _is_sharded(path):
        checkpoint = {key: value for key, value in checkpoint.items() if key != "state_dict"}
        path, plugin = Path(path, _BESIDE_THE_SHARDS), None
    filesystem, inner = _at_its_origin(path)

    def save(destination: str) -> None:
        if plugin:
            plugin.save_checkpoint(checkpoint, destination)
        else:
            store, name = _at_its_origin(destination)
            with store.open(name, "wb") as stream:
                torch.save(checkpoint, stream)

    if plugin and not _is_file(filesystem, inner):
        save(os.fspath(path))  # the plugin has a store or a naming scheme of its own
    elif isinstance(filesystem, LocalFileSystem):
        with atomic_path(inner) as scratch:
            save(str(scratch))
    else:
        suffix = f".partial-{uuid.uuid4().hex}"
        try:
            save(os.fspath(path) + suffix)
            try:
                filesystem.cp_file(inner + suffix, inner)  # `mv` would read brackets as a pattern
            except NotImplementedError:
                filesystem.mv(inner + suffix, inner)
        finally:
            with suppress(OSError):  # gone already, or out of reach like the file itself
                filesystem.rm_file(inner + suffix)
