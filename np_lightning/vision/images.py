"""Image files as they come, turned into the uint8 RGB tensors that the models take.

A *wide* image has more than 8 bits per sample, as scanners write them, and its *levels* are those samples as
they are stored. Pillow reads wide grey in full, but only one byte of wide colour. It decodes a file by
*tiles*, each with a codec and that codec's arguments. Those include a raw mode such as "RGB;16B", whose last
letter is the byte order; changing it chooses which byte Pillow keeps.
"""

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
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.vision.image_files import other_format

MAX_PIXELS = 64_000_000
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_PAGES_CHECKED = 20
_PROBLEMS_SHOWN = 50

_WHITE = 2**16 - 1
_LEVELS_PER_BYTE_VALUE = 257  # 255 * 257 is `_WHITE`
_MAX_STRAY_WHITE_SHARE = 0.05  # of an image's levels
# The share of wide images that may be dark without a warning. Once the depth has been stated, a few dark
# images are more likely empty fields.
_DARK_SHARE_ALLOWED = 0.05
_DARK_SHARE_ALLOWED_IF_STATED = 0.25

# TIFF's tags, and the values that matter here.
_SUBFILE_TYPE = 254
_REDUCED_RESOLUTION_FLAG = 1
_BITS_PER_SAMPLE = 258
_PHOTOMETRIC = 262
_WHITE_IS_ZERO = 0
_PLANAR_CONFIGURATION = 284
_PLANE_PER_COLOUR = 2
_ORIENTATION = 274
_TURN_BY_ORIENTATION = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class _RaisedInLoaders(CalibrationError):
    """An error that survives the way from a data loader's worker to the main process.

    torch raises it again there, as `cls(message=traceback_text)`. So a subclass holds its code as a class
    attribute, and the code that ends the worker's traceback is taken off, or it would show twice.
    """

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message.removesuffix(f" [{self.code}]\n"), code=code)


class UnreadableImage(_RaisedInLoaders):
    """One or more image files cannot be read. The message names each, with its cause."""

    code = "unreadable-image"


class _BadBitDepth(_RaisedInLoaders):
    code = "bad-setting"


class BitDepth:
    """Scales wide images to 8 bits, and notes the signs that they use fewer bits than was assumed.

    Attributes:
        bits: How many bits of a 16-bit file hold the picture; None for all.
        wide: How many wide images it has scaled.
        dark: How many of those stay in the lowest quarter of the range, by their brightest level.
    """

    def __init__(self, bits: int | None = None) -> None:
        if bits is not None and bits not in range(8, 17):
            raise _BadBitDepth(
                f"{named('bit_depth')} must be from 8 to 16, such as 12 for many scanners; not {bits}."
            )
        self.bits = bits
        self.wide = 0
        self.dark = Counter[int]()

    def to_bytes(self, levels: np.ndarray, white_is_zero: bool, declared: int | None) -> np.ndarray:
        """Scale one image's levels to uint8. `declared` is the depth that its file states, which wins."""
        bits = declared or self.bits or 16
        full_scale = 2**bits - 1
        brightest = int(levels.max())
        if brightest == _WHITE and bits < 16 and np.mean(levels == _WHITE) < _MAX_STRAY_WHITE_SHARE:
            # A hot pixel, or lettering.
            levels = np.where(levels == _WHITE, full_scale, levels)
            brightest = int(levels.max())
        if brightest > full_scale:
            raise UnreadableImage(
                f"it has values up to {brightest}, more than {arg('bit_depth', bits)} allows"
            )

        self.wide += 1
        if brightest == full_scale:  # it says nothing of the picture's own range
            brightest = int(levels.max(where=levels < full_scale, initial=0))
        is_dark = 0 < brightest < 2**bits // 4
        if is_dark and not declared:
            self.dark[brightest] += 1

        if white_is_zero:
            levels = full_scale - levels
        if bits == 16:
            return np.round(levels / _LEVELS_PER_BYTE_VALUE).astype(np.uint8)
        return (levels >> (bits - 8)).astype(np.uint8)

    def diagnostics(self) -> list[Diagnostic]:
        """Warn if so many images were dark that their depth is probably less."""
        if self.bits == 16:  # the user has confirmed that they are this dark
            return []
        bits = self.bits or 16
        dark = self.dark
        are_few = dark.total() <= self.wide / 2
        if are_few:  # they may be from another scanner, and then are darker still
            dark = Counter({level: count for level, count in dark.items() if level < 2**bits // 16})
        allowed_share = _DARK_SHARE_ALLOWED_IF_STATED if self.bits else _DARK_SHARE_ALLOWED
        if dark.total() <= allowed_share * self.wide:
            return []
        brightest = max(dark)
        likely_bits = _likely_depth(brightest)
        figures = {
            "dark": dark.total(),
            "wide": self.wide,
            "top": brightest,
            "likely": likely_bits,
            "full": 16,
        }
        if are_few:
            return [diagnose("some-dark-images", factor=2 ** max(bits - likely_bits, 1), **figures)]
        return [diagnose("dark-images", **figures)]


def _likely_depth(brightest: int) -> int:
    """Find the least even number of bits, from 8 up, that holds this level."""
    bits = brightest.bit_length()
    return max(8, bits + bits % 2)


def read_image(path: PathLike, bit_depth: int | BitDepth | None = None) -> Tensor:
    """Read the upright picture as uint8 [3, height, width], with transparency laid over white.

    A dark image is warned of at once, unless the caller passes a `BitDepth` to gather the signs of many.
    """
    depth = bit_depth if isinstance(bit_depth, BitDepth) else BitDepth(bit_depth)
    too_large = f"larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        with _opened(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise UnreadableImage(too_large)
            _require_one_picture(image)
            pixels = np.array(as_rgb(_upright_with_8_bits(image, path, depth)))
    except UnreadableImage as error:  # the steps above give only the cause
        raise UnreadableImage(f"{path}: {error.message}") from None
    except Image.DecompressionBombError:
        raise UnreadableImage(f"{path}: {too_large}") from None
    except Image.UnidentifiedImageError:
        cause = other_format(path) or f"not a {', '.join(_FORMATS)} image"
        raise UnreadableImage(f"{path}: {cause}") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise UnreadableImage(f"{path}: {cause}") from None
    if not isinstance(bit_depth, BitDepth):
        warn(depth.diagnostics())
    return torch.from_numpy(pixels).permute(2, 0, 1)


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    """Open an image from a stream, which `path` may be already.

    Given a name, Pillow maps a TIFF file into memory, and scrambles one that is turned.
    """
    with ExitStack() as stack:
        stream = stack.enter_context(open(path, "rb")) if isinstance(path, str | os.PathLike) else path
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = stack.enter_context(Image.open(stream, formats=_FORMATS))
        yield image


def _tiff_tags(image: Image.Image) -> Any:
    """Return the tags of a TIFF file's current page. Other formats have none."""
    return getattr(image, "tag_v2", {})


def upright(image: Image.Image) -> Image.Image:
    """Turn an image as its orientation tag says.

    Pillow's own function also rewrites the other tags, and fails on any that is mistyped.
    """
    image.load()  # which turns a TIFF file
    orientation = image.getexif().get(_ORIENTATION, 1)
    if orientation not in _TURN_BY_ORIENTATION:
        return image
    return image.transpose(_TURN_BY_ORIENTATION[orientation])


def _require_one_picture(image: Image.Image) -> None:
    """Refuse a file with further pictures, unless they are previews, or a camera's extra views (MPO)."""
    n_pages = getattr(image, "n_frames", 1)
    if n_pages == 1 or image.format == "MPO":
        return
    first_width = image.width
    for page in range(1, min(n_pages, _PAGES_CHECKED)):
        image.seek(page)
        is_marked_as_preview = _tiff_tags(image).get(_SUBFILE_TYPE, 0) & _REDUCED_RESOLUTION_FLAG
        is_small = image.width <= first_width / 2
        if not (is_marked_as_preview or is_small):
            raise UnreadableImage(
                f"it has {n_pages} pages or frames, and one score cannot stand for all; save each as a file"
            )
    image.seek(0)


def _upright_with_8_bits(image: Image.Image, path: PathLike, depth: BitDepth) -> Image.Image:
    """Decode an image, turn it upright, and scale it to 8 bits if it is wide.

    Pillow's own conversion clips at 255, which turns a 16-bit scan white.
    """
    # These look at the tags and tiles, so they come before the decoding.
    white_is_zero = _tiff_tags(image).get(_PHOTOMETRIC) == _WHITE_IS_ZERO
    declared_bits = _declared_bits(image)
    needs_low_bytes = depth.bits not in (None, 16)
    is_wide_colour = _prepare_wide_colour(image, needs_low_bytes)

    turned = upright(image)
    is_wide_grey = image.mode.startswith(("I", "F"))
    if not (is_wide_colour or is_wide_grey):
        return turned
    levels = _unsigned_levels(turned)
    if not is_wide_colour:
        return Image.fromarray(depth.to_bytes(levels, white_is_zero, declared_bits))

    # Pillow keeps the high byte of each colour, which is the picture if all 16 bits are used.
    high_bytes = levels[..., :3]
    if needs_low_bytes:
        colours = high_bytes * 256 + _low_bytes(path)[..., :3]
    else:
        colours = high_bytes * _LEVELS_PER_BYTE_VALUE
    rgb = depth.to_bytes(colours, white_is_zero=False, declared=None)
    alpha = levels[..., 3:].astype(np.uint8)  # empty if there is none
    return Image.fromarray(np.dstack([rgb, alpha]))


def _unsigned_levels(image: Image.Image) -> np.ndarray:
    """Return a wide image's levels, and refuse any that 16 bits without a sign cannot hold."""
    if image.mode != "F":
        levels = np.asarray(image).astype(np.int64)
        if levels.min() >= 0 and levels.max() <= _WHITE:
            return levels
    raise UnreadableImage(
        "its pixels are signed, 32-bit or fractions, which have no fixed scale; save it with 8 or 16 bits"
    )


def _declared_bits(image: Image.Image) -> int | None:
    """Find the depth of the levels that Pillow will give, if the file itself settles it."""
    if _ppm_white(image) not in (None, _WHITE):  # Pillow stretches it to 16 bits
        return 16
    if _tiff_tags(image).get(_BITS_PER_SAMPLE) == (12,):
        return 12
    return None


def _ppm_white(image: Any) -> int | None:
    """Find the largest value that a PPM file allows, unless Pillow takes its bytes as they are."""
    if image.format != "PPM" or image.mode == "1":
        return None
    codec, _, _, arguments = image.tile[0]
    return arguments[-1] if codec.startswith("ppm") else None


def _prepare_wide_colour(image: Any, needs_low_bytes: bool) -> bool:
    """Tell whether an image has 16 bits per colour. If so, set Pillow to give the high byte of each."""
    if image.mode not in ("RGB", "RGBA") or image.format in ("BMP", "WEBP"):
        return False
    tags = _tiff_tags(image)
    codec = image.tile[0][0]
    has_planes = tags.get(_PLANAR_CONFIGURATION) == _PLANE_PER_COLOUR
    has_wide_planes = has_planes and tags.get(_BITS_PER_SAMPLE, (8,))[0] == 16
    is_wide_ppm = _ppm_white(image) == _WHITE

    hides_low_bytes = (has_wide_planes and codec == "libtiff") or (is_wide_ppm and codec == "ppm_plain")
    if needs_low_bytes and hides_low_bytes:
        raise UnreadableImage(
            "its colours are stored so that only their top 8 bits can be read; save it as a 16-bit PNG"
        )
    if has_wide_planes and codec == "raw":  # Pillow would take each plane for one of 8 bits
        byte_order = "L" if tags.prefix == b"II" else "B"

        def as_16_bits(codec: str, arguments: Any) -> tuple[str, Any]:
            raw_mode, *others = arguments
            return codec, (f"{raw_mode};16{byte_order}", *others)

        _change_tiles(image, as_16_bits)
    if is_wide_ppm:
        if needs_low_bytes:  # its own codec rounds, and has no byte order to swap
            _change_tiles(image, lambda codec, arguments: ("raw", "RGB;16B"))
        return True
    return ";16" in str(image.tile[:1])


def _change_tiles(image: Any, change: Callable[[str, Any], tuple[str, Any]]) -> None:
    """Replace each tile's codec and arguments with what `change` makes of them."""
    for index, tile in enumerate(image.tile):
        codec, extent, offset, arguments = tile
        codec, arguments = change(codec, arguments)
        fields = (codec, extent, offset, arguments)
        is_named_tuple = hasattr(tile, "_make")  # since Pillow 11
        image.tile[index] = tile._make(fields) if is_named_tuple else fields


def _low_bytes(path: PathLike) -> np.ndarray:
    """Read the low byte of each colour: told the opposite byte order, Pillow keeps that one."""
    with _opened(path) as image:
        _prepare_wide_colour(image, needs_low_bytes=True)
        _change_tiles(image, _with_opposite_byte_order)
        return np.asarray(upright(image))


def _with_opposite_byte_order(codec: str, arguments: Any) -> tuple[str, Any]:
    """Swap the byte order in a tile's arguments, which are a raw mode or a tuple that starts with one."""
    opposite = {"B": "L", "L": "B", "N": "B" if np.little_endian else "L"}  # big, little and native

    def swapped(raw_mode: str) -> str:
        return re.sub(r"(?<=;16)[BLN]", lambda order: opposite[order[0]], raw_mode)

    if isinstance(arguments, str):
        return codec, swapped(arguments)
    return codec, (swapped(arguments[0]), *arguments[1:])


def as_rgb(image: Image.Image) -> Image.Image:
    """Convert an image to RGB, with any transparency laid over white."""
    if image.has_transparency_data:
        background = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(background, image.convert("RGBA"))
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
    """Read an image as uint8 [3, size, size]. Pass the model's `image_size` and `bit_depth`."""
    image = read_image(path, bit_depth)
    if image.shape[1:] == (size, size):
        return image
    return Resize(size)(image.unsqueeze(0))[0]


def unreadable_error(problems: list[str]) -> UnreadableImage:
    """Make one error of the messages of many unreadable images."""
    lines = problems[:_PROBLEMS_SHOWN]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"and {len(problems) - _PROBLEMS_SHOWN} more")
    listed = "\n  ".join(lines)
    return UnreadableImage(
        f"{len(problems)} of the images cannot be read. Repair or remove them:\n  {listed}"
    )
