"""Start a network from pretrained weights, as torchvision's own loaders would."""

import os
import re
import warnings
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from np_lightning.vision.networks import COMPACT

# torchvision's GoogLeNet and Inception weights expect inputs from -1 to 1, and convert ImageNet's scale.
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
INPUT_SCALE = tuple(std / 0.5 for std in _IMAGENET_STD)
INPUT_SHIFT = tuple((mean - 0.5) / 0.5 for mean in _IMAGENET_MEAN)


def _named_weights(architecture: str) -> dict[str, Any]:
    if architecture == COMPACT:
        return {}
    from torchvision import models  # two seconds that the compact CNN does not need

    return dict(models.get_model_weights(architecture).__members__)


def load_pretrained(network: nn.Module, architecture: str, source: str) -> bool:
    """Load a state dict file, or named torchvision weights. The head keeps its own.

    Returns whether the weights expect normalised inputs times `INPUT_SCALE`, plus `INPUT_SHIFT`.
    """
    named = _named_weights(architecture)
    if os.path.isfile(source):
        weights = torch.load(source, map_location="cpu", weights_only=True)
        is_official = os.path.basename(source) in (os.path.basename(entry.url) for entry in named.values())
        converts_input = is_official and hasattr(network, "transform_input")
    elif source in named:
        from torchvision import models

        reference = models.get_model(architecture, weights=named[source])
        weights, converts_input = reference.state_dict(), getattr(reference, "transform_input", False)
    else:
        raise ValueError(f"pretrained must be a state dict file or one of {list(named)}, not {source!r}.")
    _load_what_fits(network, _for_this_network(weights, network), f"{architecture}'s", source)
    return converts_input


def _for_this_network(weights: Any, network: nn.Module) -> Any:
    own, metadata = network.state_dict(), getattr(weights, "_metadata", None)
    # DenseNet's published files predate its layers' present names, as in norm.1 for norm1.
    renamed = {name: re.sub(r"(?<=[a-z])\.(?=\d\.[a-z_]+$)", "", name) for name in weights}
    fitted: Any = OrderedDict(
        (renamed[name] if renamed[name] in own and name not in own else name, value)
        for name, value in weights.items()
    )
    positions = "encoder.pos_embedding"
    if positions in own and positions in fitted and own[positions].shape[1] != fitted[positions].shape[1]:
        from torchvision.models.vision_transformer import interpolate_embeddings

        fitted = interpolate_embeddings(network.image_size, network.patch_size, fitted)
    # Modules update older entries by the versions in here. MNASNet insists on one.
    fitted._metadata = metadata or {"": own._metadata[""]}  # type: ignore[attr-defined]
    return fitted


def _load_what_fits(network: nn.Module, weights: Any, whose: str, source: str) -> None:
    own = network.state_dict()
    for name in [name for name in weights if name in own and own[name].shape != weights[name].shape]:
        del weights[name]
    missing = network.load_state_dict(weights, strict=False).missing_keys
    if len(missing) > len(own) / 2:
        raise ValueError(
            f"Only {len(own) - len(missing)} of {whose} {len(own)} tensors are in {source}. Check the "
            "architecture."
        )
    head = [name for name, part in network.named_modules() if isinstance(part, nn.Linear | nn.Conv2d)][-1]
    fresh = [
        name for name in missing if name.rpartition(".")[0] != head and "num_batches_tracked" not in name
    ]
    if fresh:
        message = (
            f"{source} has no fitting values for {len(fresh)} of {whose} tensors beside the head, such as "
            f"{fresh[0]}, so they start at random. Check the architecture and image_size."
        )
        warnings.warn(message, stacklevel=2)
