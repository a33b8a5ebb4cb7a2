"""Which files in a folder are images, and what the others are."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from np_lightning.files import PathLike
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose

EXTENSIONS = frozenset(
    [".jpg", ".jpeg", ".jfif", ".png", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".ppm", ".pgm"]
)
# Images too, so they are refused by name.
UNSUPPORTED = frozenset([".heic", ".heif", ".avif", ".dcm", ".jp2", ".jxl", ".cr2", ".nef", ".dng"])
_OTHER_FORMATS = {
    rb".{128}DICM": "DICOM; convert it to PNG in your reading window, as with dcmj2pnm +on +Wi 1",
    rb"....ftyp(hei|hev|mif1)": "HEIC; convert it to JPEG or PNG, as with heif-convert",
    rb"....ftypavi": "AVIF; convert it to PNG, as with avifdec",
    rb".{344}n\+1\0": "NIfTI; save its slices as PNG",
    rb"II[*+]\0|MM\0[*+]": "an unusual TIFF, such as 32-bit colour; save it with 8 or 16 bits",
    rb"\x89PNG|\xff\xd8\xff": "a PNG or JPEG file that is damaged or lacks its extension",
}


def other_format(path: PathLike) -> str | None:
    """What an image that cannot be read is, and how to convert it."""
    with open(path, "rb") as stream:
        start = stream.read(352)
    return next(
        (what for pattern, what in _OTHER_FORMATS.items() if re.match(pattern, start, re.DOTALL)), None
    )


def is_stray(name: str) -> bool:
    """What operating systems and archivers leave in folders."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


class PassedOver:
    """The files that `find_images` did not take for images."""

    def __init__(self) -> None:
        self.extensions = Counter[str]()
        self.pictures = defaultdict[str, list[Path]](list)

    def add(self, path: Path) -> None:
        self.extensions[path.suffix.lower() or "no extension"] += 1
        if path.is_file() and os.access(path, os.R_OK) and (what := other_format(path)):
            self.pictures[what].append(path)

    def notes(self) -> list[str]:
        kinds = ", ".join(
            f"{count:,} with {extension}" for extension, count in self.extensions.most_common(6)
        )
        note = f"{self.extensions.total():,} files were passed over, as not images that can be read: {kinds}."
        return [note] if kinds else []

    def diagnostics(self) -> list[Diagnostic]:
        return [
            diagnose("images-passed-over", count=len(paths), example=str(paths[0]), what=what)
            for what, paths in self.pictures.items()
        ]


def find_images(folder: PathLike, passed_over: PassedOver | None = None) -> Iterator[Path]:
    """The image files below `folder`, in a fixed order."""
    visited = set()
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_reraise):
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if not is_stray(name) and os.path.realpath(Path(parent, name)) not in visited
        )
        for name in sorted(name for name in files if not is_stray(name)):
            if os.path.splitext(name)[1].lower() in EXTENSIONS | UNSUPPORTED:
                yield Path(parent, name)
            elif passed_over is not None:
                passed_over.add(Path(parent, name))


def _reraise(error: OSError) -> None:
    raise error
