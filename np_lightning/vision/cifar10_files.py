"""All 60,000 CIFAR-10 images (Krizhevsky, 2009), from torchvision's archive or from an image folder."""

import hashlib
import os
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from np_lightning.files import PathLike, atomic_path
from np_lightning.vision.folder import decode_all
from np_lightning.vision.image_files import find_images

VEHICLES = ("automobile", "truck")


@dataclass(frozen=True)
class Cifar10:
    """uint8 `images` [n, 3, 32, 32], and their `names`, such as `train/truck/0042.jpg`."""

    images: NDArray[np.uint8]
    names: list[str]

    @property
    def true_labels(self) -> NDArray[np.int64]:
        """0 for vehicles, 1 for the rest."""
        return np.array([name.split("/")[1] not in VEHICLES for name in self.names], dtype=np.int64)


def load_cifar10(root: PathLike, download: bool = False) -> Cifar10:
    base = Path(root).expanduser()
    for folder in (base, base / "cifar10"):
        if all((folder / "train" / name).is_dir() for name in VEHICLES):
            return _from_folder(folder)
    if download or (base / "cifar-10-batches-py").is_dir():
        return _from_torchvision(base, download)
    raise FileNotFoundError(
        f"There is no CIFAR-10 in {root}. Give a folder of {{train,test}}/<class>/ images or one that holds "
        "torchvision's cifar-10-batches-py, or set download to true."
    )


def _from_torchvision(root: Path, download: bool) -> Cifar10:
    from torchvision.datasets import CIFAR10

    try:
        parts = {part: CIFAR10(root, train=part == "train", download=download) for part in ("train", "test")}
    except RuntimeError as error:
        raise ValueError(f"torchvision cannot read CIFAR-10 in {root}: {error}") from None
    names = [
        f"{part}/{data.classes[label]}/{i}"
        for part, data in parts.items()
        for i, label in enumerate(data.targets)
    ]
    return Cifar10(
        np.ascontiguousarray(np.concatenate([data.data for data in parts.values()]).transpose(0, 3, 1, 2)),
        names,
    )


def _from_folder(folder: Path) -> Cifar10:
    """Decoded once; the cache is keyed by every file's name, size and time, so a changed folder is reread."""
    paths = [
        path for part in ("train", "test") if (folder / part).is_dir() for path in find_images(folder / part)
    ]
    names = ["/".join(path.parts[len(folder.parts) :]) for path in paths]
    listing = repr(
        [
            (name, stat.st_size, stat.st_mtime_ns)
            for name, stat in zip(names, map(os.stat, paths), strict=True)
        ]
    )
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = home / "np-lightning" / f"cifar10-{hashlib.sha256(listing.encode()).hexdigest()[:16]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(cache) as stored:
        return Cifar10(stored["images"], names)
    images = decode_all(paths, 32, keep=True)
    with suppress(OSError), atomic_path(cache) as scratch:  # a read-only home only costs time
        np.savez(scratch, images=images)
    return Cifar10(images, names)
