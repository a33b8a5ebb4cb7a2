"""Start a network from pretrained weights, as torchvision's own loaders would.

The *head* is the last layer. Ours gives one logit, so pretrained values seldom fit it, and need not.
"""

import os
import re
import warnings
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.vision.networks import COMPACT

# torchvision's GoogLeNet and Inception weights expect inputs from -1 to 1, and convert ImageNet's scale.
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_STD = (0.229, 0.224, 0.225)
INPUT_SCALE = tuple(std / 0.5 for std in _IMAGENET_STD)
INPUT_SHIFT = tuple((mean - 0.5) / 0.5 for mean in _IMAGENET_MEAN)

_DOT_IN_OLD_LAYER_NAME = r"(?<=[a-z])\.(?=\d\.[a-z_]+$)"
_VIT_POSITIONS = "encoder.pos_embedding"


def load_pretrained(network: nn.Module, architecture: str, source: str) -> bool:
    """Load a state dict file, or named torchvision weights. The head keeps its own.

    Returns whether the weights expect normalised inputs times `INPUT_SCALE`, plus `INPUT_SHIFT`.
    """
    published = _published_weights(architecture)
    if os.path.isfile(source):
        weights = torch.load(source, map_location="cpu", weights_only=True)
        published_files = [os.path.basename(entry.url) for entry in published.values()]
        is_published = os.path.basename(source) in published_files
        converts_input = is_published and hasattr(network, "transform_input")
    elif source in published:
        from torchvision import models

        reference = models.get_model(architecture, weights=published[source])
        weights = reference.state_dict()
        converts_input = getattr(reference, "transform_input", False)
    else:
        raise CalibrationError(
            f"pretrained must be a state dict file or one of {list(published)}, not {source!r}.",
            code="bad-setting",
        )
    _load_what_fits(network, _adapted_to(network, weights), architecture, source)
    return converts_input


def _published_weights(architecture: str) -> dict[str, Any]:
    """Look up torchvision's weights for an architecture, by names such as DEFAULT."""
    if architecture == COMPACT:
        return {}
    from torchvision import models  # two seconds that the compact CNN does not need

    return dict(models.get_model_weights(architecture).__members__)


def _adapted_to(network: nn.Module, weights: Any) -> Any:
    """Copy a state dict, with the network's layer names, and a ViT's positions for its image size."""
    network_state: Any = network.state_dict()
    adapted: Any = OrderedDict()
    for name, tensor in weights.items():
        # DenseNet's published files predate its layers' present names, as in norm.1 for norm1.
        present_name = re.sub(_DOT_IN_OLD_LAYER_NAME, "", name)
        if name not in network_state and present_name in network_state:
            name = present_name
        adapted[name] = tensor

    have_positions = _VIT_POSITIONS in network_state and _VIT_POSITIONS in adapted
    if have_positions and network_state[_VIT_POSITIONS].shape[1] != adapted[_VIT_POSITIONS].shape[1]:
        from torchvision.models.vision_transformer import interpolate_embeddings

        adapted = interpolate_embeddings(network.image_size, network.patch_size, adapted)
    # Modules update older entries by the versions in here. MNASNet insists on one.
    adapted._metadata = getattr(weights, "_metadata", None) or {"": network_state._metadata[""]}
    return adapted


def _load_what_fits(network: nn.Module, weights: Any, architecture: str, source: str) -> None:
    """Load the tensors whose shapes fit. Refuse if most do not, and warn if any beside the head do not."""
    network_state = network.state_dict()
    for name in list(weights):
        if name in network_state and network_state[name].shape != weights[name].shape:
            del weights[name]
    missing = network.load_state_dict(weights, strict=False).missing_keys
    n_tensors = len(network_state)
    if len(missing) > n_tensors / 2:
        raise CalibrationError(
            f"Only {n_tensors - len(missing)} of {architecture}'s {n_tensors} tensors are in {source}. Check "
            "the architecture.",
            code="conflicting-settings",
        )
    left_random = _beside_the_head(network, missing)
    if left_random:
        message = (
            f"{source} has no fitting values for {len(left_random)} of {architecture}'s tensors beside the "
            f"head, such as {left_random[0]}, so they start at random. Check the architecture and image_size."
        )
        warnings.warn(message, stacklevel=2)


def _beside_the_head(network: nn.Module, tensor_names: list[str]) -> list[str]:
    """Keep the names of the tensors that are neither the head's, nor mere counters of batches."""
    layer_names = [
        name for name, layer in network.named_modules() if isinstance(layer, nn.Linear | nn.Conv2d)
    ]
    head_name = layer_names[-1]
    kept = []
    for name in tensor_names:
        layer_name, _, _ = name.rpartition(".")
        if layer_name != head_name and "num_batches_tracked" not in name:
            kept.append(name)
    return kept
