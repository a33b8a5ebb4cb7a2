"""An item as the parts that a page shows. Pictures and sounds are encoded anew, without names or metadata.

Reading pictures takes torch, so it is imported only for them: a page of texts must not wait for it.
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

_SOUNDS = frozenset([".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff", ".m4a", ".aac"])
_PICTURES = EXTENSIONS | UNSUPPORTED
_SIDES, _LARGEST_LOSSLESS = (1280, 1024, 768, 512), 320  # pixels


class Part(NamedTuple):
    """`kind` is "image" or "audio", with a data URL as its `content`; or "text"."""

    kind: str
    content: str
    name: str = ""


def names_media(text: str) -> bool:
    """Whether it is the path of a picture or a sound, and not a sentence that ends in one."""
    has_suffix = os.path.splitext(text)[1].lower() in _PICTURES | _SOUNDS and "\n" not in text
    return has_suffix and (len(text.split()) == 1 or os.path.isfile(text))


@dataclass(frozen=True)
class Encoder:
    """`allowance` is the bytes that an item's parts should keep within, if they can and still be judged."""

    allowance: float
    columns: Sequence[str] | None = None
    sample_rate: int | None = None

    def parts(self, item: Any) -> list[Part]:
        if isinstance(item, tuple) and hasattr(item, "_asdict"):
            item = item._asdict()
        while isinstance(item, tuple | list) and item:  # a data set's (input, label)
            item = item[0]
        if not hasattr(item, "keys") or _is_recording(item):
            return [self._part(item)]
        fields = list(item.keys())
        if self.columns is None or not set(self.columns) <= set(fields):
            raise CalibrationError(
                f"The items have the fields {fields[:30]}. Name those to show in {arg('columns')}, and none "
                "that gives the label or the score away.",
                code="cannot-show",
            )
        return [self._part(item[name], True)._replace(name=str(name)) for name in self.columns]

    def _part(self, value: Any, is_field: bool = False) -> Part:
        if isinstance(value, os.PathLike) or (isinstance(value, str) and names_media(value)):
            return self._file(Path(value))
        if isinstance(value, Image.Image):
            from np_lightning.vision.images import as_rgb, upright

            turned = upright(value)
            return self._picture(
                _from_array(np.asarray(turned)) if turned.mode[0] in "IF" else as_rgb(turned)
            )
        if _is_recording(value):
            return self._sound(to_numpy(value["array"]), value["sampling_rate"])
        if getattr(value, "ndim", 0) and self.sample_rate:
            return self._sound(to_numpy(value), self.sample_rate)
        if getattr(value, "ndim", 0) > 1:
            return self._picture(_from_array(to_numpy(value)))
        if isinstance(value, str) or is_field:
            return Part("text", cell_text(value.tolist() if hasattr(value, "tolist") else value))
        raise CalibrationError(
            f"An item is a {type(value).__name__}, which a person cannot judge. Give pictures, paths, texts "
            f"or rows, or a function from a position to one of those. For sound, pass {arg('sample_rate')}.",
            code="cannot-show",
        )

    def _file(self, path: Path) -> Part:
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no file at {path}. The page holds its items, so they must be on this machine."
            )
        if path.suffix.lower() not in _SOUNDS:
            from np_lightning.vision.images import read_image

            return self._picture(Image.fromarray(read_image(path).permute(1, 2, 0).numpy()))
        import soundfile

        try:
            return self._sound(*soundfile.read(path, dtype="float32"))
        except soundfile.SoundFileError as error:
            raise CalibrationError(
                f"{path} cannot be read ({error}). Convert it to WAV, FLAC, MP3 or Ogg.",
                code="unreadable-file",
            ) from None

    def _picture(self, picture: Image.Image) -> Part:
        picture = Image.frombytes("RGB", picture.size, picture.tobytes())
        attempts = [(side, "jpeg") for side in _SIDES]
        for side, kind in [(_LARGEST_LOSSLESS, "png")] * (max(picture.size) <= _LARGEST_LOSSLESS) + attempts:
            picture.thumbnail((side, side))
            picture.save(encoded := io.BytesIO(), kind, quality=85)
            if encoded.tell() <= self.allowance:
                break
        return _embedded("image", kind, encoded)

    def _sound(self, samples: NDArray, rate: int) -> Part:
        import soundfile

        samples = samples.reshape(len(samples), -1).astype(np.float32)
        samples = samples.T if samples.shape[0] < samples.shape[1] else samples
        samples = samples / max(1.0, float(np.abs(samples).max(initial=0)))
        for kind in ("flac", "ogg"):
            with soundfile.SoundFile(
                encoded := io.BytesIO(), "w", rate, samples.shape[1], format=kind
            ) as file:
                for start in range(
                    0, len(samples), 2**15
                ):  # the Ogg encoder keeps a whole write on its stack
                    file.write(samples[start : start + 2**15])
            if len(encoded.getvalue()) <= self.allowance:
                break
        return _embedded("audio", kind, encoded)


def _is_recording(value: Any) -> bool:
    return isinstance(value, Mapping) and {"array", "sampling_rate"} <= set(value)


def _embedded(medium: str, kind: str, encoded: io.BytesIO) -> Part:
    return Part(medium, f"data:{medium}/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}")


def _from_array(levels: NDArray) -> Image.Image:
    """With the channels first or last. Values that were normalised are stretched over the whole range."""
    from np_lightning.vision.images import as_rgb

    levels = np.moveaxis(levels, 0, -1) if levels.ndim == 3 and levels.shape[0] in (1, 3, 4) else levels
    levels = levels[..., 0] if levels.shape[2:] == (1,) else levels
    if levels.shape[2:] not in ((), (3,), (4,)):
        raise CalibrationError(
            f"An item has the shape {levels.shape}, which is no picture. Give 1, 3 or 4 channels.",
            code="cannot-show",
        )
    if levels.dtype != np.uint8:
        levels = np.nan_to_num(levels.astype(float))
        low, high = (0, 1) if levels.min() >= 0 and levels.max() <= 1 else (levels.min(), levels.max())
        levels = np.round(255 * (levels - low) / (high - low or 1)).astype(np.uint8)
    return as_rgb(Image.fromarray(levels))
