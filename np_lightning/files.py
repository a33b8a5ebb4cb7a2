"""Local files: atomic writes, and the configs that ship with the package."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name; what is written there replaces `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    # A folder rather than a file: writers that add side files, or look at the extension, still work.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as scratch:
        yield Path(scratch, target.name)
        for written in sorted(Path(scratch).iterdir(), key=lambda file: file.name == target.name):
            final = target.with_name(written.name)
            with open(written, "rb+") as stream:
                os.fsync(stream.fileno())
            if final.exists():
                shutil.copymode(final, written)
            os.replace(written, final)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_output(output: PathLike | None, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that would destroy an input, under whatever name or link."""
    if output is None or not os.path.exists(output):
        return
    if not os.path.isfile(output):
        raise ValueError(f"The output {output} is not a regular file. Give a file name.")
    for source in inputs:
        if source is not None and os.path.exists(source) and os.path.samefile(source, output):
            raise ValueError(f"The output {output} is also an input. Choose another name for the output.")


def read_yaml(path: PathLike) -> Any:
    import yaml  # here, so that commands without a config do not wait for it

    try:
        return yaml.safe_load(Path(path).read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML in UTF-8 or UTF-16: {error}") from None


def shipped_configs() -> Path:
    """The `configs/` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}. Install it with: pip install 'np-lightning[{extra}]'", name=module
        )
