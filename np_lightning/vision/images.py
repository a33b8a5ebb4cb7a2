"""Image files as they come, turned into the uint8 RGB tensors that the models take."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from np_lightning.files import PathLike
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose, warn
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.vision.image_files import other_format

MAX_PIXELS = 64_000_000
_WHITE = 2**16 - 1
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_SUBFILE_TYPE, _BITS_PER_SAMPLE, _PHOTOMETRIC, _ORIENTATION, _PLANES = 254, 258, 262, 274, 284  # TIFF's tags
_TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


class UnreadableImage(ValueError):
    pass


class BitDepth:
    """How many bits of a 16-bit file hold the picture; None for all. It also notes what the files suggest."""

    def __init__(self, bits: int | None = None) -> None:
        if bits is not None and bits not in range(8, 17):
            raise ValueError(
                f"{named('bit_depth')} must be from 8 to 16, such as 12 for many scanners; not {bits}."
            )
        self.bits, self.wide = bits, 0
        self.dark = Counter[int]()  # by their brightest value

    def to_bytes(self, levels: np.ndarray, white_is_zero: bool, declared: int | None) -> np.ndarray:
        bits, top = declared or self.bits or 16, int(levels.max())
        if top == _WHITE and bits < 16 and np.mean(levels == _WHITE) < 0.05:  # a hot pixel, or lettering
            levels = np.where(levels == _WHITE, 2**bits - 1, levels)
            top = int(levels.max())
        if top >= 2**bits:
            raise ValueError(f"it has values up to {top}, more than {arg('bit_depth', bits)} allows")
        self.wide += 1
        if top == 2**bits - 1:  # it says nothing of the picture's own range
            top = int(levels.max(where=levels < top, initial=0))
        if 0 < top < 2 ** (bits - 2) and not declared:
            self.dark[top] += 1
        levels = 2**bits - 1 - levels if white_is_zero else levels
        return (np.round(levels / 257) if bits == 16 else levels >> (bits - 8)).astype(np.uint8)

    def diagnostics(self) -> list[Diagnostic]:
        dark, are_few, bits = self.dark, 2 * self.dark.total() <= self.wide, self.bits or 16
        if are_few:  # they may be from another scanner, and then are darker still
            dark = Counter({top: n for top, n in dark.items() if top < 2 ** (bits - 4)})
        # Once the depth has been stated, a few dark images are more likely empty fields.
        if self.bits == 16 or dark.total() <= (0.25 if self.bits else 0.05) * self.wide:
            return []
        likely = max(8, max(dark).bit_length() + max(dark).bit_length() % 2)
        figures = {"dark": dark.total(), "wide": self.wide, "top": max(dark), "likely": likely, "full": 16}
        if are_few:
            return [diagnose("some-dark-images", factor=2 ** max(bits - likely, 1), **figures)]
        return [diagnose("dark-images", **figures)]


def read_image(path: PathLike, bit_depth: int | BitDepth | None = None) -> Tensor:
    """The upright picture as uint8 [3, height, width], with transparency laid over white."""
    depth = bit_depth if isinstance(bit_depth, BitDepth) else BitDepth(bit_depth)
    too_large = f"larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        with _opened(path) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise ValueError(too_large)
            _require_one_picture(opened)
            pixels = np.array(as_rgb(_with_8_bits(opened, path, depth)))
    except Image.DecompressionBombError:
        raise UnreadableImage(f"{path}: {too_large}") from None
    except Image.UnidentifiedImageError:
        cause = other_format(path) or f"not a {', '.join(_FORMATS)} image"
        raise UnreadableImage(f"{path}: {cause}") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise UnreadableImage(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if depth is not bit_depth:
        warn(depth.diagnostics())
    return torch.from_numpy(pixels).permute(2, 0, 1)


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    """From a stream: given a name, Pillow maps a TIFF file into memory, and scrambles one that is turned."""
    with ExitStack() as stack:
        stream = stack.enter_context(open(path, "rb")) if isinstance(path, str | os.PathLike) else path
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = stack.enter_context(Image.open(stream, formats=_FORMATS))
        yield image


def upright(image: Image.Image) -> Image.Image:
    """Pillow's own function also rewrites the other tags, and fails on any that is mistyped."""
    image.load()  # which turns a TIFF file
    turn = _TURNS.get(image.getexif().get(_ORIENTATION, 1))
    return image if turn is None else image.transpose(Image.Transpose[turn])


def _require_one_picture(image: Image.Image) -> None:
    """Further pictures are harmless if they are previews, or a camera's extra views."""
    pages, size = getattr(image, "n_frames", 1), image.size
    if pages == 1 or image.format == "MPO":
        return
    for page in range(1, min(pages, 20)):
        image.seek(page)
        is_preview = getattr(image, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 1 or 2 * image.width <= size[0]
        if not is_preview:
            raise ValueError(
                f"it has {pages} pages or frames, and one score cannot stand for all; save each as a file"
            )
    image.seek(0)


def _with_8_bits(image: Image.Image, path: PathLike, depth: BitDepth) -> Image.Image:
    """Upright, too. Pillow's own conversion clips at 255, which turns a 16-bit scan white."""
    tags = getattr(image, "tag_v2", {})
    white_is_zero, declared = tags.get(_PHOTOMETRIC) == 0, 12 if tags.get(_BITS_PER_SAMPLE) == (12,) else None
    needs_low_bytes = depth.bits not in (None, 16)
    white = _stated_white(image)  # as a PPM file states it
    if white not in (None, _WHITE):  # Pillow stretches it to 16 bits
        declared = 16
    wide_colour = _read_as_wide_colour(image, needs_low_bytes)
    turned = upright(image)
    if not (wide_colour or image.mode.startswith(("I", "F"))):
        return turned
    levels = np.asarray(turned).astype(np.int64) if image.mode != "F" else np.array([-1])
    if levels.min() < 0 or levels.max() > 65535:
        raise ValueError(
            "its pixels are signed, 32-bit or fractions, which have no fixed scale; save it with 8 or 16 bits"
        )
    if not wide_colour:
        return Image.fromarray(depth.to_bytes(levels, white_is_zero, declared))
    # Pillow keeps the high byte of each colour, which is the picture if all 16 bits are used.
    colours = levels[..., :3] * 256 + _low_bytes(path)[..., :3] if needs_low_bytes else levels[..., :3] * 257
    return Image.fromarray(
        np.dstack([depth.to_bytes(colours, False, None), levels[..., 3:].astype(np.uint8)])
    )


def _stated_white(image: Any) -> int | None:
    """The largest value that a PPM file allows, unless Pillow takes its bytes as they are."""
    is_scaled = image.format == "PPM" and image.tile[0][0].startswith("ppm") and image.mode != "1"
    return image.tile[0][3][-1] if is_scaled else None


def _read_as_wide_colour(image: Any, needs_low_bytes: bool) -> bool:
    """Whether it has 16 bits per colour. If so, Pillow is set to give the high byte of each."""
    tags: Any = getattr(image, "tag_v2", {})
    if image.mode not in ("RGB", "RGBA") or image.format in ("BMP", "WEBP"):
        return False
    codec = image.tile[0][0]
    in_planes = tags.get(_PLANES) == 2 and tags.get(_BITS_PER_SAMPLE, (8,))[0] == 16
    if needs_low_bytes and (
        codec == "libtiff" if in_planes else codec == "ppm_plain" and _stated_white(image) == _WHITE
    ):
        raise ValueError(
            "its colours are stored so that only their top 8 bits can be read; save it as a 16-bit PNG"
        )
    if in_planes and codec == "raw":  # Pillow would take each plane for one of 8 bits
        order = "L" if tags.prefix == b"II" else "B"
        _change_tiles(image, lambda codec, mode: (codec, (f"{mode[0]};16{order}", *mode[1:])))
    if _stated_white(image) == _WHITE:
        if needs_low_bytes:
            _change_tiles(image, lambda *_: ("raw", "RGB;16B"))
        return True
    return ";16" in str(image.tile[:1])


def _change_tiles(image: Any, change: Callable[[str, Any], tuple[str, Any]]) -> None:
    """Of each part of a file: its decoder, and that one's arguments."""
    for index, tile in enumerate(image.tile):
        codec, arguments = change(tile[0], tile[3])
        parts = (codec, *tile[1:3], arguments)
        image.tile[index] = tile._make(parts) if hasattr(tile, "_make") else parts  # named since Pillow 11


def _low_bytes(path: PathLike) -> np.ndarray:
    """Told the opposite byte order, Pillow keeps the other byte."""
    opposite = {"B": "L", "L": "B", "N": "B" if np.little_endian else "L"}

    def swapped(mode: Any) -> Any:
        if not isinstance(mode, str):
            return (swapped(mode[0]), *mode[1:])
        return re.sub(r"(?<=;16)[BLN]", lambda order: opposite[order[0]], mode)

    with _opened(path) as image:
        _read_as_wide_colour(image, True)
        _change_tiles(image, lambda codec, mode: (codec, swapped(mode)))
        return np.asarray(upright(image))


def as_rgb(image: Image.Image) -> Image.Image:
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


def load_image(path: PathLike, size: int, bit_depth: int | BitDepth | None = None) -> Tensor:
    """Pass the model's `image_size` and `bit_depth`."""
    image = read_image(path, bit_depth)
    return image if image.shape[1:] == (size, size) else Resize(size)(image[None])[0]


def unreadable_error(problems: list[str]) -> UnreadableImage:
    more = f"\n  and {len(problems) - 50} more" if len(problems) > 50 else ""
    listed = "\n  ".join(problems[:50])
    return UnreadableImage(
        f"{len(problems)} of the images cannot be read. Repair or remove them:\n  {listed}{more}"
    )
