"""Training augmentation on whole batches, on the batch's device."""

import torch
from torch import Tensor
from torch.nn import functional


def augment(images: Tensor, *, flip: bool, shift: float, jitter: float, cutout: float) -> Tensor:
    """Augment each of a batch of square, normalised images on its own.

    `shift` and `cutout` are shares of the side; `jitter` is the largest change of contrast and brightness.
    """
    count, _, side, _ = images.shape
    device = images.device
    steps, pad = torch.arange(side, device=device), round(shift * side)

    # One gather both crops and mirrors.
    rows, columns = torch.randint(2 * pad + 1, (2, count, 1), device=device) + steps
    if flip:
        columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
    padded = functional.pad(images, (pad,) * 4, mode="reflect").permute(0, 2, 3, 1)
    items = torch.arange(count, device=device)
    images = padded[items[:, None, None], rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)

    contrast, brightness = jitter * (2 * torch.rand(2, count, 1, 1, 1, device=device, dtype=images.dtype) - 1)
    hole_rows, hole_columns = (
        steps - torch.randint(side, (2, count, 1), device=device)
    ).abs() < cutout * side / 2
    return (images * (1 + contrast) + brightness) * ~(
        hole_rows[:, None, :, None] & hole_columns[:, None, None, :]
    )
