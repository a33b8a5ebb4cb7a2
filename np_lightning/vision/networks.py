"""Networks that map normalised images to one logit: our compact CNN, or one of torchvision's classifiers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import nn

from np_lightning.stats.messages.errors import CalibrationError

COMPACT = "cnn"


def build_network(architecture: str, widths: Sequence[int], image_size: int) -> nn.Module:
    """Build an untrained network, and refuse one that cannot take images of this size.

    `widths` are the channels of each stage of the compact CNN. Other architectures pass over them.
    """
    if architecture != COMPACT:
        return _torchvision_network(architecture, image_size)
    least_size = 2 ** len(widths)  # each stage halves the resolution
    if not widths or image_size < least_size:
        raise CalibrationError(
            f"A CNN of widths {list(widths)} needs an image_size of at least {least_size}.",
            code="conflicting-settings",
        )
    return compact_cnn(widths)


def compact_cnn(widths: Sequence[int]) -> nn.Module:
    """Build a CNN with two convolutions per width, each pair at half the resolution of the one before."""
    # A strided first layer: at full resolution a CPU spends most of its time on the least useful layer.
    layers = [
        nn.Conv2d(3, widths[0], 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(widths[0]),
        nn.ReLU(inplace=True),
    ]
    layers += _convolution_block(widths[0], widths[0])
    for in_channels, out_channels in pairwise(widths):
        layers += _convolution_block(in_channels, out_channels, pool=True)
        layers += _convolution_block(out_channels, out_channels)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 1))


def _convolution_block(in_channels: int, out_channels: int, *, pool: bool = False) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=False)]
    if pool:
        layers.append(nn.MaxPool2d(2))
    return [*layers, nn.BatchNorm2d(out_channels), nn.ReLU(inplace=True)]


def _torchvision_network(architecture: str, image_size: int) -> nn.Module:
    from torchvision import models  # two seconds that the compact CNN does not need

    classifiers = models.list_models(models)
    if architecture not in classifiers:
        raise CalibrationError(
            f"architecture must be {COMPACT!r} or a torchvision classifier: {', '.join(classifiers)}; not "
            f"{architecture!r}.",
            code="bad-setting",
        )
    options: dict[str, object] = {}
    if architecture in ("googlenet", "inception_v3"):
        options = {"aux_logits": False, "init_weights": True}
    elif architecture.startswith("vit_"):
        options = {"image_size": image_size}
    network = models.get_model(architecture, num_classes=1, **options)
    set_final_relu(network, is_kept=False)
    _require_image_size_fits(network, architecture, image_size)
    return network


def _require_image_size_fits(network: nn.Module, architecture: str, image_size: int) -> None:
    """Try the network on a blank image, and leave it in training mode."""
    network.eval()
    try:
        with torch.no_grad():
            network(torch.zeros(1, 3, image_size, image_size))
    except (RuntimeError, AssertionError) as error:
        raise CalibrationError(
            f"{architecture} cannot take images of {image_size} pixels ({error}). Set image_size to the one "
            "that it was designed for, which is 224 for most.",
            code="conflicting-settings",
        ) from None
    network.train()


def set_final_relu(network: nn.Module, is_kept: bool) -> None:
    """Keep or take out the ReLU that SqueezeNet's logits pass through. Other networks have none.

    With a single logit, that ReLU ties all the protected items at 0.
    """
    if _is_squeezenet(network):
        head: Any = network.classifier
        head[2] = nn.ReLU() if is_kept else nn.Identity()


def lacks_final_relu(network: nn.Module) -> bool:
    """Tell whether this is a SqueezeNet whose final ReLU was taken out."""
    return _is_squeezenet(network) and isinstance(network.get_submodule("classifier.2"), nn.Identity)


def _is_squeezenet(network: nn.Module) -> bool:
    return type(network).__name__ == "SqueezeNet"  # by name, to spare the import of torchvision
