"""Image files as they come, turned into the uint8 RGB tensors that the models take."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn
from torch.nn import functional

from np_lightning.files import PathLike

MAX_PIXELS = 64_000_000
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
EXTENSIONS = frozenset(
    [".jpg", ".jpeg", ".jfif", ".png", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".ppm", ".pgm"]
)
# Images too, so passing over them in silence would lose data.
_UNSUPPORTED = frozenset([".heic", ".heif", ".avif", ".dcm", ".jp2", ".jxl", ".cr2", ".nef", ".dng"])


class UnreadableImage(ValueError):
    pass


def is_stray(name: str) -> bool:
    """What operating systems and archivers leave in folders."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def find_images(folder: PathLike) -> Iterator[Path]:
    """The image files below `folder`, in a fixed order."""
    visited = set()
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_reraise):
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if not is_stray(name) and os.path.realpath(Path(parent, name)) not in visited
        )
        for name in sorted(files):
            if not is_stray(name) and os.path.splitext(name)[1].lower() in EXTENSIONS | _UNSUPPORTED:
                yield Path(parent, name)


def _reraise(error: OSError) -> None:
    raise error


def read_image(path: PathLike) -> Tensor:
    """The upright picture as uint8 [3, height, width], with transparency laid over white."""
    too_large = f"{path}: larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(path, formats=_FORMATS)
        with opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise UnreadableImage(too_large)
            pixels = np.array(_as_rgb(ImageOps.exif_transpose(opened) or opened))
    except UnreadableImage:
        raise
    except Image.DecompressionBombError:
        raise UnreadableImage(too_large) from None
    except Image.UnidentifiedImageError:
        raise UnreadableImage(f"{path}: not a {', '.join(_FORMATS)} image") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise UnreadableImage(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return torch.from_numpy(pixels).permute(2, 0, 1)


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        # Pillow's own conversion clips at 255, which turns a 16-bit scan white.
        levels = np.asarray(image)
        if image.mode == "F" or levels.min() < 0 or levels.max() > 65535:
            raise ValueError("its pixel values have no fixed scale; save it with 8 or 16 bits")
        image = Image.fromarray(np.round(levels / 257).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


class Resize(nn.Module):
    """Squeeze uint8 [batch, 3, height, width] to a square. Exported graphs contain this same step."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, images: Tensor) -> Tensor:
        resized = functional.interpolate(
            images.float(), (self.size, self.size), mode="bilinear", antialias=True
        )
        return resized.round().clamp(0, 255).to(torch.uint8)


def load_image(path: PathLike, size: int) -> Tensor:
    image = read_image(path)
    return image if image.shape[1:] == (size, size) else Resize(size)(image[None])[0]


def unreadable_error(problems: list[str]) -> UnreadableImage:
    more = f"\n  and {len(problems) - 50} more" if len(problems) > 50 else ""
    listed = "\n  ".join(problems[:50])
    return UnreadableImage(
        f"{len(problems)} of the images cannot be read. Repair or remove them:\n  {listed}{more}"
    )
