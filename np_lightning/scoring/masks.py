"""Outputs and labels with a value per pixel or token, boiled down on the device to a few per item."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.stats.inputs.masks import LEVELS, ranks
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label

NEEDS_WEIGHTS = (
    'For a label per pixel or token, use rule="weighted": those of one image or sequence are not '
    "independent, and it makes each a group."
)
_LOWEST_CLASS, _CLASSES = -(2**10), 2**17


def is_mask(labels: object) -> bool:
    return isinstance(labels, Tensor) and labels.ndim > 2 and labels.shape[1:].numel() > 1


def positions_in(masks: Tensor) -> tuple[int, ...]:
    """Their shape, less any axis of one channel."""
    return tuple(size for axis, size in enumerate(masks.shape) if masks.ndim == 2 or (axis, size) != (1, 1))


def class_axes(output: Tensor, masks: Tensor, among: Sequence[int | None]) -> list[int | None]:
    """Where the output could have its classes; None if it has a single score per pixel or token."""

    def fits(axis: int | None) -> bool:
        rest = [size for at, size in enumerate(output.shape) if axis is None or at != axis % output.ndim]
        return tuple(rest) == positions_in(masks)

    found = list(filter(fits, among)) if output.ndim else []
    if not found:
        where = (
            "with or without an axis of classes" if len(among) > 2 else f"with its classes on axis {among[0]}"
        )
        raise CalibrationError(
            f"The labels have shape {list(masks.shape)}, so the output must have that shape, {where}, but "
            f"has {list(output.shape)}. Give a class per pixel or token, not one-hot channels."
        )
    # With a single class, either axis gives the same scores.
    return found[:1] if found[0] is None or output.shape[found[0]] == 1 else found


class ClassesSeen:
    """The distinct labels of masks. `unique` would make the host wait for each batch."""

    def __init__(self, like: Tensor) -> None:
        self.dtype = like.dtype
        self.is_seen = torch.zeros(_CLASSES, dtype=torch.bool, device=like.device)
        self.misfit = torch.zeros(1, device=like.device)  # a label that is no class, if there was one

    def add(self, masks: Tensor) -> None:
        labels = masks.as_subclass(Tensor).reshape(-1)
        places = (labels.long() - _LOWEST_CLASS).clamp(0, _CLASSES - 1)
        self.is_seen.index_fill_(0, places, True)
        is_misfit = places + _LOWEST_CLASS != labels
        first = is_misfit.byte().argmax()[None]
        self.misfit = labels.gather(0, first).float().where(is_misfit.gather(0, first), self.misfit)

    def to_host(self) -> NDArray:
        if misfit := self.misfit.item():
            raise CalibrationError(
                f"The labels hold the value {misfit:g}. Each pixel or token needs a hard class, from "
                f"{_LOWEST_CLASS} to {_LOWEST_CLASS + _CLASSES - 1:,}: soft labels cannot be used."
            )
        return to_numpy((self.is_seen.cpu().nonzero()[:, 0] + _LOWEST_CLASS).to(self.dtype))


def by_pixel(output: Tensor, axis: int | None) -> tuple[Tensor, torch.Size]:
    """The output as [pixels, columns], and the shape of a score per pixel."""
    output = output if output.dtype == torch.float64 else output.float()
    output = output[..., None] if axis is None else output.movedim(axis, -1)
    return output.reshape(-1, output.shape[-1]), output.shape[:-1]


def order_statistics(
    scores: Tensor, masks: Tensor, protected: tuple[Label, ...], ignore: tuple[Label, ...]
) -> tuple[Tensor, Tensor]:
    """The `edges` and `counts` of `MaskScores` for a batch, on the scores' device."""
    masks = masks.as_subclass(Tensor).reshape(len(masks), -1).to(scores.device).long()
    scores = scores.reshape(masks.shape)

    def among(labels: tuple[Label, ...]) -> Tensor:
        return reduce(
            torch.logical_or, (masks == int(n) for n in labels if not isinstance(n, str)), masks != masks
        )

    is_protected = among(protected)
    sides = torch.stack([is_protected, ~is_protected & ~among(ignore)], 1)
    counts = sides.sum(2)
    at = ranks(counts, _levels_on(scores.device)).clamp(min=0)
    edges = scores[:, None].where(sides, torch.inf).sort(2).values.gather(2, at)
    # A NaN sorts last, behind the padding, where no rank would reach it.
    broken = ~(scores[:, None].isfinite() | ~sides).all(2)
    return edges.where(counts[..., None] > 0, 0).where(~broken[..., None], torch.nan), counts


@cache
def _levels_on(device: torch.device) -> Tensor:
    return torch.from_numpy(LEVELS).to(device)


def few_per_item(scores: np.ndarray, are_maps: bool = False) -> np.ndarray:
    """Scores to store or compare: all of them, those of heads too; or four pixels of each map."""
    if scores.ndim <= 2 and not are_maps:
        return scores.ravel()
    maps = scores.reshape(len(scores), -1)
    return maps[:, np.linspace(0, maps.shape[1] - 1, 6).astype(int)[1:-1]].ravel()
