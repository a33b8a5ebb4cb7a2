"""Outputs and labels that have a value per pixel, boiled down on the device to a few numbers per image."""

import numpy as np
import torch
from torch import Tensor

from np_lightning.stats.inputs.masks import LEVELS, ranks
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label

NEEDS_WEIGHTS = (
    'For segmentation masks, use rule="weighted": pixels of one image are not independent, and it makes each '
    "image a group."
)


def is_mask(labels: object) -> bool:
    return isinstance(labels, Tensor) and labels.ndim > 2 and labels.shape[1:].numel() > 1


def class_axis(output: Tensor, masks: Tensor) -> int | None:
    """Where the output has its classes; None if it has a single score per pixel."""
    shape = tuple(masks.as_subclass(Tensor).squeeze(1).shape)
    for axis in (None, 1, -1):
        rest = list(output.shape)
        if axis is not None and len(rest) > 1:
            del rest[axis]
        if tuple(rest) == shape:
            return axis
    raise CalibrationError(
        f"The masks have shape {list(masks.shape)}, so the output must have that shape, with or without an "
        f"axis of classes, but has {list(output.shape)}. Masks hold a class per pixel, not one-hot channels."
    )


def by_pixel(output: Tensor, axis: int | None) -> tuple[Tensor, torch.Size]:
    """The output as [pixels, columns], and the shape of a score per pixel."""
    output = output if output.dtype == torch.float64 else output.float()
    output = output[..., None] if axis is None else output.movedim(axis, -1)
    return output.reshape(-1, output.shape[-1]), output.shape[:-1]


def order_statistics(
    scores: Tensor, masks: Tensor, protected: tuple[Label, ...], ignore: tuple[Label, ...]
) -> tuple[Tensor, Tensor]:
    """The `edges` and `counts` of `MaskScores` for a batch."""
    masks = masks.as_subclass(Tensor).reshape(len(masks), -1).to(scores.device)
    scores = scores.reshape(masks.shape)

    def among(labels: tuple[Label, ...]) -> Tensor:
        return torch.isin(
            masks.long(),
            torch.tensor(
                [n for n in labels if not isinstance(n, str)], dtype=torch.long, device=masks.device
            ),
        )

    is_protected = among(protected)
    sides = torch.stack([is_protected, ~is_protected & ~among(ignore)], 1)
    counts = sides.sum(2).cpu()
    at = ranks(counts, torch.from_numpy(LEVELS)).long().clamp(min=0).to(scores.device)
    edges = scores[:, None].where(sides, torch.inf).sort(2).values.gather(2, at).cpu()
    # A NaN sorts last, behind the padding, where no rank would reach it.
    broken = ~(scores[:, None].isfinite() | ~sides).all(2).cpu()
    return edges.where(counts[..., None] > 0, 0).where(~broken[..., None], torch.nan), counts


def few_per_item(scores: np.ndarray) -> np.ndarray:
    """Scores to store or compare: all of them, those of heads too; or four pixels of each map."""
    if scores.ndim <= 2:
        return scores.ravel()
    maps = scores.reshape(len(scores), -1)
    return maps[:, np.linspace(0, maps.shape[1] - 1, 6).astype(int)[1:-1]].ravel()
