"""Networks that map normalised images to one logit."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import nn

COMPACT = "cnn"


def _convolution(inputs: int, outputs: int, *, pool: bool = False) -> list[nn.Module]:
    pooling = [nn.MaxPool2d(2)] if pool else []
    return [
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
        *pooling,
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    ]


def compact_cnn(widths: Sequence[int]) -> nn.Module:
    """Two convolutions per width, each pair at half the resolution of the one before."""
    # A strided first layer: at full resolution a CPU spends most of its time on the least useful layer.
    layers = [
        nn.Conv2d(3, widths[0], 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(widths[0]),
        nn.ReLU(inplace=True),
    ]
    layers += _convolution(widths[0], widths[0])
    for inputs, outputs in pairwise(widths):
        layers += _convolution(inputs, outputs, pool=True) + _convolution(outputs, outputs)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 1))


def build_network(architecture: str, widths: Sequence[int], image_size: int) -> nn.Module:
    if architecture == COMPACT:
        if not widths or image_size < 2 ** len(widths):
            raise ValueError(
                f"A CNN of widths {list(widths)} needs an image_size of at least {2 ** len(widths)}."
            )
        return compact_cnn(widths)
    from torchvision import models  # two seconds that the compact CNN does not need

    known = models.list_models(models)
    if architecture not in known:
        raise ValueError(
            f"architecture must be {COMPACT!r} or a torchvision classifier: {', '.join(known)}; not "
            f"{architecture!r}."
        )
    options: dict[str, object] = {}
    if architecture in ("googlenet", "inception_v3"):
        options = {"aux_logits": False, "init_weights": True}
    elif architecture.startswith("vit_"):
        options = {"image_size": image_size}
    network = models.get_model(architecture, num_classes=1, **options)
    set_final_relu(network, False)
    try:
        with torch.no_grad():
            network.eval()(torch.zeros(1, 3, image_size, image_size))
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"{architecture} cannot take images of {image_size} pixels ({error}). Set image_size to the one "
            "that it was designed for, which is 224 for most."
        ) from None
    return network.train()


def set_final_relu(network: nn.Module, is_kept: bool) -> None:
    """SqueezeNet's logits pass through a ReLU. With a single one, that ties all the protected items at 0."""
    head: Any = getattr(network, "classifier", None)
    if type(network).__name__ == "SqueezeNet":
        head[2] = nn.ReLU() if is_kept else nn.Identity()


def lacks_final_relu(network: nn.Module) -> bool:
    return type(network).__name__ == "SqueezeNet" and isinstance(
        network.get_submodule("classifier.2"), nn.Identity
    )
