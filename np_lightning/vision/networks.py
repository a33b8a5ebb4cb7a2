"""Networks that map normalised images to one logit."""

import os
from collections.abc import Sequence
from itertools import pairwise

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
    return models.get_model(architecture, num_classes=1, **options)


def load_pretrained(network: nn.Module, architecture: str, source: str) -> None:
    """Start from a state dict file, or from named torchvision weights. The head keeps its own."""
    if os.path.isfile(source):
        weights = torch.load(source, map_location="cpu", weights_only=True)
    else:
        from torchvision import models

        named = {} if architecture == COMPACT else models.get_model_weights(architecture).__members__
        if source not in named:
            raise ValueError(f"pretrained must be a state dict file or one of {list(named)}, not {source!r}.")
        weights = named[source].get_state_dict(check_hash=True)
    own = network.state_dict()
    fitting = {
        name: value for name, value in weights.items() if name in own and own[name].shape == value.shape
    }
    if len(fitting) < len(own) / 2:
        raise ValueError(
            f"Only {len(fitting)} of {architecture}'s {len(own)} tensors are in {source}. Check the "
            "architecture."
        )
    network.load_state_dict(fitting, strict=False)
