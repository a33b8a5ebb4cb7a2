"""Local files: atomic writes, and the configs that ship with the package."""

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


def file_to_replace(path: PathLike) -> Path:
    """The file behind any links; but the last link itself if its target is read-only, as in a DVC cache."""
    file = Path(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    target = Path(os.path.realpath(file))
    if not (target.is_file() and file.is_symlink()) or target.stat().st_mode & 0o222:
        return target
    step = file.parent / os.readlink(file)
    return file_to_replace(step) if step.is_symlink() and step.parent == file.parent else file


def _copy_access(old: Path, new: Path) -> None:
    """The owner, group, mode and access lists, as far as this user may set them."""
    facts = old.stat()
    for owner in (facts.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, owner, facts.st_gid)
            break
    shutil.copystat(old, new)
    os.utime(new)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name; what is written there replaces `path` only once it is whole."""
    target = file_to_replace(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # A folder rather than a file: writers that add side files, or look at the extension, still work.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as scratch:
        yield Path(scratch, target.name)
        for written in sorted(Path(scratch).iterdir(), key=lambda file: file.name == target.name):
            final = target.with_name(written.name)
            with open(written, "rb+") as stream:
                os.fsync(stream.fileno())
            if final.exists() and not final.is_symlink():
                _copy_access(final, written)
            os.replace(written, final)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def read_yaml(path: PathLike) -> Any:
    import yaml  # here, so that commands without a config do not wait for it

    try:
        return yaml.safe_load(Path(path).read_bytes())
    except yaml.YAMLError as error:
        raise CalibrationError(
            f"{path} is not valid YAML in UTF-8 or UTF-16: {error}", code="unreadable-file"
        ) from None


def read_json(path: PathLike, what: str) -> Any:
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
    """The `configs/` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}. Install it with: pip install 'np-lightning[{extra}]'", name=module
        )
