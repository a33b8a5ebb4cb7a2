"""Named weights come from a stand-in for torchvision's download, in the form of the published files."""

import re

import pytest
import torch
from torchvision import models

from np_lightning.vision.model import ImageClassifier
from np_lightning.vision.networks import build_network
from np_lightning.vision.pretrained import load_pretrained


def published(architecture, **options):
    """A random network, and its weights under the names that its published file has."""
    source = models.get_model(architecture, **options).eval()
    weights = source.state_dict()
    if architecture.startswith("densenet"):
        weights = {
            re.sub(r"(denselayer\d+\.(norm|conv))", r"\1.", name): value
            for name, value in weights.items()
            if "num_batches" not in name
        }
    return source, weights


def features(network, x):
    """What the head is given."""
    head = [
        part
        for name, part in network.named_modules()
        if isinstance(part, torch.nn.Linear) and "aux" not in name.lower()
    ][-1]
    seen = []
    head.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    with torch.no_grad():
        network.eval()(x)
    return seen[0]


@pytest.mark.parametrize(
    ("architecture", "options"),
    [
        ("densenet121", {}),
        ("mnasnet0_5", {}),
        ("googlenet", {"transform_input": True, "init_weights": False}),
    ],
)
@pytest.mark.filterwarnings("ignore:auxiliary heads in the pretrained googlenet")
@pytest.mark.parametrize("from_file", [False, True])
def test_gives_the_features_that_torchvision_does(architecture, options, from_file, monkeypatch):
    source, weights = published(architecture, **options)
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: weights)
    name = models.get_model_weights(architecture).DEFAULT.url.rpartition("/")[2] if from_file else "DEFAULT"
    if from_file:
        torch.save(dict(weights), name)
    model, images = ImageClassifier(architecture), torch.randint(256, (2, 3, 32, 32), dtype=torch.uint8)
    wanted = features(source, model.normalise(images))
    model._start_from(name)
    torch.testing.assert_close(
        features(model, images), wanted, rtol=1e-3, atol=1e-4 * float(wanted.abs().max())
    )


def small_vit(image_size):
    return models.VisionTransformer(image_size, 8, num_layers=1, num_heads=1, hidden_dim=8, mlp_dim=8)


def test_a_transformers_old_names_and_another_image_size():
    source, network = small_vit(32), small_vit(16)
    old_names = {
        name.replace("mlp.0", "mlp.linear_1").replace("mlp.3", "mlp.linear_2"): value
        for name, value in source.state_dict().items()
    }
    torch.save(old_names, "w.pt")
    load_pretrained(network, "vit_b_16", "w.pt")
    assert torch.equal(network.encoder.layers[0].mlp[3].weight, source.encoder.layers[0].mlp[3].weight)
    # Bicubic resizing keeps the class token's position, and the corners of the grid.
    torch.testing.assert_close(
        network.encoder.pos_embedding[0, [0, 1, -1]], source.encoder.pos_embedding[0, [0, 1, -1]]
    )


def test_tensors_that_stay_random_are_named():
    weights = models.squeezenet1_1().state_dict()
    del weights["features.0.weight"]
    torch.save(weights, "w.pt")
    with pytest.warns(UserWarning, match="1 of squeezenet1_1's tensors beside the head, such as features.0"):
        load_pretrained(build_network("squeezenet1_1", (), 64), "squeezenet1_1", "w.pt")
