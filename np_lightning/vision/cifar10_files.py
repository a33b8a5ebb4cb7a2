"""All 60,000 CIFAR-10 images (Krizhevsky, 2009), from torchvision's archive or from an image folder."""

import hashlib
import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from np_lightning.files import PathLike, atomic_path
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.vision.folder import decode_all
from np_lightning.vision.image_files import find_images

VEHICLES = ("automobile", "truck")
_PARTS = ("train", "test")
_IMAGE_SIZE = 32
_ABSENT_OR_DAMAGED = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Cifar10:
    """uint8 `images` [n, 3, 32, 32], and their `names`, such as `train/truck/0042.jpg`."""

    images: NDArray[np.uint8]
    names: list[str]

    @property
    def true_labels(self) -> NDArray[np.int64]:
        """0 for vehicles, 1 for the rest."""
        classes = [name.split("/")[1] for name in self.names]
        return np.array([0 if name in VEHICLES else 1 for name in classes], dtype=np.int64)


def load_cifar10(root: PathLike, download: bool = False) -> Cifar10:
    """Load the image folder in `root` if there is one, or else torchvision's archive."""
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
        datasets = {part: CIFAR10(root, train=part == "train", download=download) for part in _PARTS}
    except RuntimeError as error:
        raise CalibrationError(
            f"torchvision cannot read CIFAR-10 in {root}: {error}", code="unreadable-file"
        ) from None
    names = []
    for part, dataset in datasets.items():
        names += [f"{part}/{dataset.classes[label]}/{index}" for index, label in enumerate(dataset.targets)]
    channels_last = np.concatenate([dataset.data for dataset in datasets.values()])
    images = np.ascontiguousarray(channels_last.transpose(0, 3, 1, 2))
    return Cifar10(images, names)


def _from_folder(folder: Path) -> Cifar10:
    """Decode the images once, and from then on load them from a cache."""
    paths: list[Path] = []
    for part in _PARTS:
        if (folder / part).is_dir():
            paths += find_images(folder / part)
    folder_depth = len(folder.parts)
    names = ["/".join(path.parts[folder_depth:]) for path in paths]
    cache = _cache_file(names, paths)
    with suppress(*_ABSENT_OR_DAMAGED), np.load(cache) as stored:
        return Cifar10(stored["images"], names)
    images = decode_all(paths, _IMAGE_SIZE, keep=True)
    with suppress(OSError), atomic_path(cache) as scratch:  # a read-only home only costs time
        np.savez(scratch, images=images)
    return Cifar10(images, names)


def _cache_file(names: Sequence[str], paths: Sequence[Path]) -> Path:
    """Name the cache for every file's name, size and time, so that a changed folder is read again."""
    listing = []
    for name, path in zip(names, paths, strict=True):
        stat = os.stat(path)
        listing.append((name, stat.st_size, stat.st_mtime_ns))
    digest = hashlib.sha256(repr(listing).encode()).hexdigest()[:16]
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache_home / "np-lightning" / f"cifar10-{digest}.npz"
