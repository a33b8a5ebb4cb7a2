"""Local files: atomic writes, reading JSON and YAML, and finding what was installed with the package."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from np_lightning.stats.messages.errors import CalibrationError

PathLike = str | os.PathLike[str]
_MAX_JSON_BYTES = 5 * 10**7
_WRITE_BITS = 0o222  # of a file's mode: for its owner, its group and all others
_SAME_OWNER = -1  # tells `os.chown` to leave the owner as it is


def file_to_replace(path: PathLike) -> Path:
    """Find the file that a write to `path` should replace.

    That is the file behind any links. But if it is read-only, as in a DVC cache, it is the last link to it
    that lies in the same folder as `path`.
    """
    folder = os.path.realpath(os.path.dirname(path))
    file = Path(folder, os.path.basename(path))
    target = Path(os.path.realpath(file))
    links_to_a_file = target.is_file() and file.is_symlink()
    if not links_to_a_file or target.stat().st_mode & _WRITE_BITS:
        return target
    next_in_chain = file.parent / os.readlink(file)
    if next_in_chain.is_symlink() and next_in_chain.parent == file.parent:
        return file_to_replace(next_in_chain)
    return file


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name; what is written there replaces `path` only once it is whole."""
    target = file_to_replace(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # A folder rather than a file: writers that add side files, or look at the extension, still work.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as scratch:
        yield Path(scratch, target.name)
        # The main file goes last, so that it never stands without its side files.
        side_files_first = sorted(Path(scratch).iterdir(), key=lambda file: file.name == target.name)
        for written in side_files_first:
            _move_into_place(written, target.with_name(written.name))


def _move_into_place(written: Path, destination: Path) -> None:
    """Flush a file to the disk and rename it. It takes the access rights of any file that it replaces."""
    with open(written, "rb+") as stream:
        os.fsync(stream.fileno())
    if destination.exists() and not destination.is_symlink():
        _copy_access(destination, written)
    os.replace(written, destination)


def _copy_access(old: Path, new: Path) -> None:
    """Copy the owner, group, mode and access lists, as far as this user may set them."""
    old_status = old.stat()
    if hasattr(os, "chown"):  # Windows lacks it
        try:
            os.chown(new, old_status.st_uid, old_status.st_gid)
        except OSError:  # a user who may not give a file away may still set its group
            with suppress(OSError):
                os.chown(new, _SAME_OWNER, old_status.st_gid)
    shutil.copystat(old, new)
    os.utime(new)  # `copystat` brought the old file's times too


def write_text(path: PathLike, text: str) -> None:
    """Write a text file in UTF-8, atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def read_yaml(path: PathLike) -> Any:
    """Read a YAML file as plain values."""
    import yaml  # here, so that commands without a config do not wait for it

    try:
        return yaml.safe_load(Path(path).read_bytes())
    except yaml.YAMLError as error:
        raise CalibrationError(
            f"{path} is not valid YAML in UTF-8 or UTF-16: {error}", code="unreadable-file"
        ) from None


def read_json(path: PathLike, what: str) -> Any:
    """Read a JSON file. `what` says what it should hold, to end the refusal "FILE is not ..."."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no file at {file}.")
    try:
        if file.stat().st_size > _MAX_JSON_BYTES:
            raise ValueError("it is far too large")
        return json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise CalibrationError(f"{file} is not {what} ({error}).", code="unreadable-file") from None


def shipped_configs() -> Path:
    """Find the `configs/` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    in_wheel = package / "configs"
    if in_wheel.is_dir():
        return in_wheel
    return package.parent / "configs"


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Refuse to go on without a `module` that the `purpose` needs, and name the `extra` that installs it."""
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}. Install it with: pip install 'np-lightning[{extra}]'", name=module
        )
