"""Read checkpoints safely and rewrite them atomically, whether they are local or remote.

A checkpoint is a torch file, whatever a `CheckpointIO` plugin makes of one, or a sharded folder. That has
the weights in shards, an index of them, and all else in one small torch file. A path may be an fsspec URL;
its `name` is what its file system calls it.
"""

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
_INDEX_OF_SHARDS = ".metadata"
# A safetensors file starts with the length of a JSON header, in 8 bytes, and then that header.
_SAFETENSORS_MARK = b'\0\0\0{"'
_SAFETENSORS_MARK_OFFSET = 5


def writes_later(checkpoint_io: CheckpointIO | None) -> bool:
    """Tell whether a plugin saves in the background."""
    return isinstance(checkpoint_io, classes("plugins", "AsyncCheckpointIO"))


def _custom_plugin(checkpoint_io: CheckpointIO | None) -> CheckpointIO | None:
    """Find the plugin that decides the file's form, or return None for a plain torch file."""
    while writes_later(checkpoint_io):
        checkpoint_io = checkpoint_io.checkpoint_io  # type: ignore[union-attr]
    if type(checkpoint_io) in classes("plugins", "TorchCheckpointIO"):
        return None
    return checkpoint_io


def resolve(path: PathLike) -> str:
    """Give a file one name, whatever links lead to it."""
    filesystem, name = url_to_fs(os.fspath(path))
    if isinstance(filesystem, LocalFileSystem):
        return str(file_to_replace(name))
    return os.fspath(path)


def read_checkpoint(
    path: PathLike, weights_only: bool = True, checkpoint_io: CheckpointIO | None = None
) -> dict[str, Any]:
    """Load a Lightning checkpoint.

    Args:
        weights_only: Refuse a file whose loading could run code.
        checkpoint_io: The plugin that wrote it, if any.
    """
    if not os.fspath(path):
        raise FileNotFoundError(
            "The checkpoint's path is empty, as best_model_path is when no checkpoint was written. Save "
            "one with trainer.save_checkpoint."
        )
    plugin = _custom_plugin(checkpoint_io)
    if plugin:
        checkpoint = _load_with_plugin(plugin, path, weights_only)
    elif _is_sharded(path):
        checkpoint = _load_sharded(path, weights_only)
    else:
        checkpoint = _load_file(path, weights_only)
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise CalibrationError(
            f"{path} is not a Lightning checkpoint: it has no state_dict. {OTHER_LOOPS}",
            code="unreadable-file",
        )
    return checkpoint


def _load_with_plugin(plugin: CheckpointIO, path: PathLike, weights_only: bool) -> Any:
    options: dict[str, Any] = {}
    if "weights_only" in inspect.signature(plugin.load_checkpoint).parameters:
        options["weights_only"] = weights_only
    return plugin.load_checkpoint(os.fspath(path), **options)


def _is_sharded(path: PathLike) -> bool:
    return Path(path, _BESIDE_THE_SHARDS).is_file()


def _load_sharded(folder: PathLike, weights_only: bool) -> Any:
    from np_lightning.storage.sharded_folder import read_shards

    without_weights = _load_file(Path(folder, _BESIDE_THE_SHARDS), weights_only)
    if not Path(folder, _INDEX_OF_SHARDS).is_file():
        raise CalibrationError(
            f"{folder} has lost its hidden file {_INDEX_OF_SHARDS}. Copy the whole folder again.",
            code="unreadable-file",
        )
    with _explaining_failure(folder):
        return without_weights | {"state_dict": read_shards(Path(folder), weights_only)}


def _load_file(path: PathLike, weights_only: bool) -> Any:
    with _local_copy(path) as local_path, open(local_path, "rb") as stream:
        if _is_safetensors(stream):
            raise CalibrationError(
                f"{path} is a safetensors file, which holds weights alone. {OTHER_LOOPS}",
                code="unreadable-file",
            )
        with _explaining_failure(path):
            return _unpickle(stream, weights_only)


def _is_safetensors(stream: IO[bytes]) -> bool:
    """Look at the start of a file, and rewind it."""
    start = stream.read(_SAFETENSORS_MARK_OFFSET + len(_SAFETENSORS_MARK))
    stream.seek(0)
    return start[_SAFETENSORS_MARK_OFFSET:] == _SAFETENSORS_MARK


def _is_file(filesystem: AbstractFileSystem, name: str) -> bool:
    """Tell whether a file exists. Unlike fsspec's `isfile`, do not take a refusal or an outage for a no."""
    filesystem.invalidate_cache()
    try:
        return filesystem.info(name)["type"] != "directory"
    except (FileNotFoundError, NotADirectoryError):
        return False


def _at_its_origin(path: PathLike) -> tuple[AbstractFileSystem, str]:
    """Find a path's file system behind any caches, and its name there.

    A cache would go on giving the file as it was before it was calibrated.
    """
    filesystem, name = url_to_fs(os.fspath(path))
    while isinstance(filesystem, CachingFileSystem):
        filesystem = filesystem.fs
    return filesystem, name


@contextmanager
def _local_copy(path: PathLike) -> Iterator[str]:
    """Download a remote file for a while, since torch jumps about in it, which not every server allows."""
    filesystem, name = _at_its_origin(path)
    if not _is_file(filesystem, name):
        raise FileNotFoundError(f"There is no checkpoint file at {path}.")
    if isinstance(filesystem, LocalFileSystem):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        local_path = os.path.join(folder, "copy.ckpt")
        filesystem.get_file(name, local_path)
        yield local_path


@contextmanager
def _explaining_failure(path: PathLike) -> Iterator[None]:
    """Turn a failure to load into a refusal that says whether the file is unsafe or damaged."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in many ways, depending on where it was cut
        if isinstance(error, pickle.UnpicklingError) and "Unsupported global" in str(error):
            raise CalibrationError(
                f"{path} holds Python objects, and loading them could run code. If you trust the file, "
                f"pass {arg('weights_only', False)}.",
                code="untrusted-checkpoint",
            ) from error
        # torch seeks before the start of a file that is too short, which is EINVAL.
        is_unreachable = isinstance(error, OSError) and error.errno != errno.EINVAL
        if is_unreachable:
            raise
        raise CalibrationError(
            f"{path} is cut off, damaged or not a checkpoint. Copy or download it again.",
            code="unreadable-file",
        ) from error


def _unpickle(stream: IO[bytes], weights_only: bool) -> Any:
    """Load a torch file onto the CPU, allowing for the one function that weight averaging saves."""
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
    """Stand in for `getattr` in a pickle, and give nothing but SWALR's annealing functions."""
    if owner is not SWALR or name not in ("_cosine_anneal", "_linear_anneal"):
        raise pickle.UnpicklingError("Unsupported global: builtins.getattr")
    return getattr(SWALR, name)


def write_checkpoint(
    checkpoint: dict[str, Any], path: PathLike, checkpoint_io: CheckpointIO | None = None
) -> None:
    """Write beside `path` and rename, so that a crash leaves the old file whole.

    A sharded folder keeps its shards, so it must be the one that the checkpoint came from.
    """
    plugin = _custom_plugin(checkpoint_io)
    if _is_sharded(path):
        checkpoint = {key: value for key, value in checkpoint.items() if key != "state_dict"}
        path = Path(path, _BESIDE_THE_SHARDS)
        plugin = None
    filesystem, name = _at_its_origin(path)

    if plugin and not _is_file(filesystem, name):
        _save(checkpoint, os.fspath(path), plugin)  # the plugin has a store or a naming scheme of its own
    elif isinstance(filesystem, LocalFileSystem):
        with atomic_path(name) as scratch:
            _save(checkpoint, str(scratch), plugin)
    else:
        suffix = f".partial-{uuid.uuid4().hex}"
        try:
            _save(checkpoint, os.fspath(path) + suffix, plugin)
            _overwrite(filesystem, source=name + suffix, target=name)
        finally:
            with suppress(OSError):  # gone already, or out of reach like the file itself
                filesystem.rm_file(name + suffix)


def _save(checkpoint: dict[str, Any], path: str, plugin: CheckpointIO | None) -> None:
    """Write straight to `path`, in the plugin's form or as a torch file."""
    if plugin:
        plugin.save_checkpoint(checkpoint, path)
        return
    filesystem, name = _at_its_origin(path)
    with filesystem.open(name, "wb") as stream:
        torch.save(checkpoint, stream)


def _overwrite(filesystem: AbstractFileSystem, source: str, target: str) -> None:
    """Give one remote file the content of another, which may or may not remain."""
    try:
        filesystem.cp_file(source, target)  # `mv` would read brackets as a pattern
    except NotImplementedError:
        filesystem.mv(source, target)
