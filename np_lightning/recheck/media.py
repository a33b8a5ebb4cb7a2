"""Turn an item into the *parts* that a page shows: pictures, sounds and texts.

Pictures and sounds are encoded anew, without names or metadata. Reading pictures takes torch, so it is
imported only for them: a page of texts must not wait for it.
"""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.tables.text import cell_text
from np_lightning.vision.image_files import EXTENSIONS, UNSUPPORTED

_SOUND_SUFFIXES = frozenset(
    [".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff", ".m4a", ".aac"]
)
_MEDIA_SUFFIXES = EXTENSIONS | UNSUPPORTED | _SOUND_SUFFIXES

# A picture's longer side, in pixels.
_LARGEST_LOSSLESS_SIDE = 320
_JPEG_SIDES = (1280, 1024, 768, 512)
_JPEG_QUALITY = 85
_CHANNEL_COUNTS = (1, 3, 4)  # grey, RGB and RGBA

_SOUND_FORMATS = ("flac", "ogg")  # the lossless one first
_FRAMES_PER_WRITE = 2**15  # the Ogg encoder keeps a whole write on its stack


class Part(NamedTuple):
    """One thing that a page shows of an item.

    Attributes:
        kind: "image", "audio" or "text".
        content: The text, or a data URL.
        name: The item's field that it came from, if the item has fields.
    """

    kind: str
    content: str
    name: str = ""


def names_media(text: str) -> bool:
    """Tell whether a text is the path of a picture or a sound, and not a sentence that ends in one."""
    suffix = os.path.splitext(text)[1].lower()
    if suffix not in _MEDIA_SUFFIXES or "\n" in text:
        return False
    is_one_word = len(text.split()) == 1
    return is_one_word or os.path.isfile(text)


@dataclass(frozen=True)
class Encoder:
    """Turns items into parts.

    Attributes:
        allowance: The bytes that an item's parts should keep within, if they can and still be judged.
        columns: The fields to show, of items that have fields.
        sample_rate: Says that arrays are sounds.
    """

    allowance: float
    columns: Sequence[str] | None = None
    sample_rate: int | None = None

    def parts(self, item: Any) -> list[Part]:
        """Encode an item as one part; or, if it has fields, as a part for each of the `columns`."""
        if isinstance(item, tuple) and hasattr(item, "_asdict"):  # a named tuple
            item = item._asdict()
        while isinstance(item, tuple | list) and item:  # a data set's (input, label)
            item = item[0]
        if not hasattr(item, "keys") or _is_recording(item):
            return [self._encode(item)]

        fields = list(item.keys())
        if self.columns is None or not set(self.columns).issubset(fields):
            raise CalibrationError(
                f"The items have the fields {fields[:30]}. Name those to show in {arg('columns')}, and none "
                "that gives the label or the score away.",
                code="cannot-show",
            )
        parts = []
        for name in self.columns:
            part = self._encode(item[name], is_field=True)
            parts.append(part._replace(name=str(name)))
        return parts

    def _encode(self, value: Any, is_field: bool = False) -> Part:
        """Encode a value by its type. A field of any other type, such as a number, is shown as text."""
        if isinstance(value, os.PathLike) or (isinstance(value, str) and names_media(value)):
            return self._encode_file(Path(value))
        if isinstance(value, Image.Image):
            return self._encode_picture(_upright_rgb(value))
        if _is_recording(value):
            return self._encode_sound(to_numpy(value["array"]), value["sampling_rate"])
        n_axes = getattr(value, "ndim", 0)
        if n_axes > 0 and self.sample_rate:
            return self._encode_sound(to_numpy(value), self.sample_rate)
        if n_axes > 1:
            return self._encode_picture(_picture_from_array(to_numpy(value)))
        if isinstance(value, str) or is_field:
            plain_value = value.tolist() if hasattr(value, "tolist") else value
            return Part("text", cell_text(plain_value))
        raise CalibrationError(
            f"An item is a {type(value).__name__}, which a person cannot judge. Give pictures, paths, texts "
            f"or rows, or a function from a position to one of those. For sound, pass {arg('sample_rate')}.",
            code="cannot-show",
        )

    def _encode_file(self, path: Path) -> Part:
        """Encode a file as a sound if its suffix says so, and else as a picture."""
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no file at {path}. The page holds its items, so they must be on this machine."
            )
        if path.suffix.lower() in _SOUND_SUFFIXES:
            return self._encode_sound_file(path)
        return self._encode_picture(_read_picture(path))

    def _encode_sound_file(self, path: Path) -> Part:
        import soundfile

        try:
            samples, rate = soundfile.read(path, dtype="float32")
            return self._encode_sound(samples, rate)
        except soundfile.SoundFileError as error:
            raise CalibrationError(
                f"{path} cannot be read ({error}). Convert it to WAV, FLAC, MP3 or Ogg.",
                code="unreadable-file",
            ) from None

    def _encode_picture(self, picture: Image.Image) -> Part:
        """Encode an RGB picture in the best form that keeps within the allowance, or else in the smallest."""
        picture = Image.frombytes("RGB", picture.size, picture.tobytes())  # a copy without the metadata
        attempts = [(side, "jpeg") for side in _JPEG_SIDES]
        if max(picture.size) <= _LARGEST_LOSSLESS_SIDE:
            attempts.insert(0, (_LARGEST_LOSSLESS_SIDE, "png"))
        for side, file_format in attempts:
            picture.thumbnail((side, side))
            buffer = io.BytesIO()
            picture.save(buffer, file_format, quality=_JPEG_QUALITY)
            if buffer.tell() <= self.allowance:
                break
        return _embedded_part("image", file_format, buffer.getvalue())

    def _encode_sound(self, samples: NDArray, rate: int) -> Part:
        """Encode a sound without loss if that keeps within the allowance, and else as Ogg."""
        frames = _as_frames(samples)
        for file_format in _SOUND_FORMATS:
            encoded = _sound_bytes(frames, rate, file_format)
            if len(encoded) <= self.allowance:
                break
        return _embedded_part("audio", file_format, encoded)


def _embedded_part(kind: str, file_format: str, encoded: bytes) -> Part:
    """Make a part that holds a file's bytes as a data URL."""
    return Part(kind, f"data:{kind}/{file_format};base64,{base64.b64encode(encoded).decode()}")


def _is_recording(value: Any) -> bool:
    """Tell whether a value is a sound as Hugging Face's data sets give it."""
    return isinstance(value, Mapping) and {"array", "sampling_rate"}.issubset(value)


def _as_frames(samples: NDArray) -> NDArray:
    """Give a sound a column for each channel, and scale it down if it would clip."""
    frames = samples.reshape(len(samples), -1).astype(np.float32)
    if frames.shape[0] < frames.shape[1]:  # the channels came first
        frames = frames.T
    peak = float(np.abs(frames).max(initial=0))
    return frames / max(1.0, peak)


def _sound_bytes(frames: NDArray, rate: int, file_format: str) -> bytes:
    """Write a sound file in memory."""
    import soundfile

    buffer = io.BytesIO()
    n_channels = frames.shape[1]
    with soundfile.SoundFile(buffer, "w", rate, n_channels, format=file_format) as file:
        for start in range(0, len(frames), _FRAMES_PER_WRITE):
            file.write(frames[start : start + _FRAMES_PER_WRITE])
    return buffer.getvalue()


def _read_picture(path: Path) -> Image.Image:
    from np_lightning.vision.images import read_image

    channels_last = read_image(path).permute(1, 2, 0)
    return Image.fromarray(channels_last.numpy())


def _upright_rgb(picture: Image.Image) -> Image.Image:
    """Turn a picture as its metadata says, and convert it to RGB."""
    from np_lightning.vision.images import as_rgb, upright

    picture = upright(picture)
    has_wide_levels = picture.mode.startswith(("I", "F"))  # integers of more than 8 bits, or floats
    if has_wide_levels:
        return _picture_from_array(np.asarray(picture))
    return as_rgb(picture)


def _picture_from_array(levels: NDArray) -> Image.Image:
    """Make an RGB picture of an array that has its channels first or last, or has none."""
    from np_lightning.vision.images import as_rgb

    if levels.ndim == 3 and levels.shape[0] in _CHANNEL_COUNTS:
        levels = np.moveaxis(levels, 0, -1)
    if levels.shape[2:] == (1,):  # Pillow takes grey without an axis for it
        levels = levels[..., 0]
    if levels.shape[2:] not in ((), (3,), (4,)):
        raise CalibrationError(
            f"An item has the shape {levels.shape}, which is no picture. Give 1, 3 or 4 channels.",
            code="cannot-show",
        )
    if levels.dtype != np.uint8:
        levels = _as_8_bits(levels)
    return as_rgb(Image.fromarray(levels))


def _as_8_bits(levels: NDArray) -> NDArray[np.uint8]:
    """Scale levels of 0 to 1 up to 255. Stretch others, as after normalising, over the whole range."""
    levels = np.nan_to_num(levels.astype(float))
    black = levels.min()
    white = levels.max()
    if black >= 0 and white <= 1:
        black = 0
        white = 1
    span = white - black
    if span == 0:  # a picture of one level
        span = 1
    return np.round(255 * (levels - black) / span).astype(np.uint8)
