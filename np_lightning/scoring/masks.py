"""Read outputs and labels that have a value per pixel or token, and boil them down to a few per item.

A *mask* is one item's labels: a class for each pixel of an image, or each token of a sequence. "Pixel" stands
for either here. The output has the masks' shape, often with one more axis for the classes. The work stays on
the device, and the host does not wait for it until the pass ends.
"""

from collections.abc import Sequence
from functools import cache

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

# The classes that a mask may hold.
_N_CLASSES = 2**17
_LOWEST_CLASS = -(2**10)
_HIGHEST_CLASS = _LOWEST_CLASS + _N_CLASSES - 1

_PIXELS_KEPT = 4  # of each map of scores, by `few_per_item`


def is_mask(labels: object) -> bool:
    """Tell whether each item has an image of labels. Tokens, [items, tokens], do not count."""
    return isinstance(labels, Tensor) and labels.ndim > 2 and labels.shape[1:].numel() > 1


def positions_in(masks: Tensor) -> tuple[int, ...]:
    """Return the masks' shape, less any axis of one channel: [B, 1, H, W] gives (B, H, W)."""
    shape = tuple(masks.shape)
    if masks.ndim > 2 and shape[1] == 1:
        return (shape[0], *shape[2:])
    return shape


def class_axes(output: Tensor, masks: Tensor, among: Sequence[int | None]) -> list[int | None]:
    """List the axes, `among` those given, on which the output could have its classes.

    None stands for no such axis: the output has a single score per pixel.
    """
    axes = [axis for axis in among if _fits_masks(output, axis, masks)]
    if not axes:
        where = f"with its classes on axis {among[0]}"
        if len(among) > 2:  # neither the user nor an earlier batch has narrowed them down
            where = "with or without an axis of classes"
        raise CalibrationError(
            f"The labels have shape {list(masks.shape)}, so the output must have that shape, {where}, but "
            f"has {list(output.shape)}. Give a class per pixel or token, not one-hot channels.",
            code="length-mismatch",
        )
    # With a single class, either axis gives the same scores.
    if axes[0] is None or output.shape[axes[0]] == 1:
        return axes[:1]
    return axes


def _fits_masks(output: Tensor, class_axis: int | None, masks: Tensor) -> bool:
    """Tell whether the output has the masks' shape, once `class_axis` is taken out."""
    if output.ndim == 0:
        return False
    shape = list(output.shape)
    if class_axis is not None:
        del shape[class_axis % output.ndim]
    return tuple(shape) == positions_in(masks)


class ClassesSeen:
    """The distinct labels of masks. `unique` would make the host wait for each batch.

    Attributes:
        is_seen: A flag for each class that a mask may hold, from the lowest up.
        misfit: A label that is no such class, if there was one; or else 0, which is a class.
    """

    def __init__(self, like: Tensor) -> None:
        self.dtype = like.dtype
        self.is_seen = torch.zeros(_N_CLASSES, dtype=torch.bool, device=like.device)
        self.misfit = torch.zeros(1, device=like.device)

    def add(self, masks: Tensor) -> None:
        """Note the labels of one batch."""
        labels = masks.as_subclass(Tensor).reshape(-1)
        places = (labels.long() - _LOWEST_CLASS).clamp(0, _N_CLASSES - 1)
        self.is_seen.index_fill_(0, places, True)

        # A fraction, or a label out of range, does not come back from its place.
        is_misfit = places + _LOWEST_CLASS != labels
        # Keep the batch's first misfit, if it has one. An `if` would make the host wait.
        position = is_misfit.byte().argmax()[None]
        suspect = labels.gather(0, position).float()
        has_misfit = is_misfit.gather(0, position)
        self.misfit = torch.where(has_misfit, suspect, self.misfit)

    def to_host(self) -> NDArray:
        """Return the classes that were seen, in order. Refuse if any label was no class."""
        misfit = self.misfit.item()
        if misfit != 0:
            raise CalibrationError(
                f"The labels hold the value {misfit:g}. Each pixel or token needs a hard class, from "
                f"{_LOWEST_CLASS} to {_HIGHEST_CLASS:,}: soft labels cannot be used.",
                code="bad-labels",
            )
        places = self.is_seen.cpu().nonzero()[:, 0]
        classes = places + _LOWEST_CLASS
        return to_numpy(classes.to(self.dtype))


def by_pixel(output: Tensor, axis: int | None) -> tuple[Tensor, torch.Size]:
    """Shape an output whose classes are on `axis` to [pixels, columns].

    Return that, and the shape of a score per pixel.
    """
    if output.dtype != torch.float64:
        output = output.float()
    classes_last = output[..., None] if axis is None else output.movedim(axis, -1)
    rows = classes_last.reshape(-1, classes_last.shape[-1])
    return rows, classes_last.shape[:-1]


def order_statistics(
    scores: Tensor, masks: Tensor, protected: tuple[Label, ...], ignore: tuple[Label, ...]
) -> tuple[Tensor, Tensor]:
    """Boil a batch down to the `edges` and `counts` of `MaskScores`, on the scores' device.

    Each item has two sides: its protected pixels, and the others that are not ignored.

    Returns:
        edges: [items, 2, levels]. Each side's sorted scores, at the ranks that `LEVELS` sets. They are 0 for
            a side with no pixels, and NaN for one with a score that is not finite.
        counts: [items, 2]. How many pixels each side has.
    """
    masks = masks.as_subclass(Tensor).reshape(len(masks), -1).to(scores.device).long()
    scores = scores.reshape(masks.shape)[:, None]  # [items, 1, pixels], to serve both sides

    is_protected = _has_label_among(masks, protected)
    is_other = ~is_protected & ~_has_label_among(masks, ignore)
    on_side = torch.stack([is_protected, is_other], dim=1)
    counts = on_side.sum(dim=2)

    # The pixels that are not on a side become padding, which sorts behind those that are.
    kept_ranks = ranks(counts, _levels_on(scores.device)).clamp(min=0)
    sorted_scores = scores.where(on_side, torch.inf).sort(dim=2).values
    edges = sorted_scores.gather(2, kept_ranks)
    edges = edges.where(counts[..., None] > 0, 0)

    # A NaN sorts last, behind the padding, where no rank would reach it.
    all_finite = (scores.isfinite() | ~on_side).all(dim=2)
    edges = edges.where(all_finite[..., None], torch.nan)
    return edges, counts


def _has_label_among(masks: Tensor, labels: tuple[Label, ...]) -> Tensor:
    """Mark the pixels that have one of these labels. A label that is text matches none."""
    matches = torch.zeros_like(masks, dtype=torch.bool)
    for label in labels:
        if not isinstance(label, str):
            matches = matches | (masks == int(label))
    return matches


@cache
def _levels_on(device: torch.device) -> Tensor:
    """Send `LEVELS` to a device, once."""
    return torch.from_numpy(LEVELS).to(device)


def few_per_item(scores: np.ndarray, are_maps: bool = False) -> np.ndarray:
    """Pick the scores to store or compare, as a flat array.

    That is all of them, those of heads too; or, where each item has a map of scores, a few pixels of each.
    `are_maps` says so of an array with two axes, which could as well hold heads.
    """
    if scores.ndim <= 2 and not are_maps:
        return scores.ravel()
    maps = scores.reshape(len(scores), -1)
    last_pixel = maps.shape[1] - 1
    evenly_spaced = np.linspace(0, last_pixel, _PIXELS_KEPT + 2).astype(int)
    inner_pixels = evenly_spaced[1:-1]
    return maps[:, inner_pixels].ravel()
