import io
import struct
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from np_lightning.vision import cifar10_files
from np_lightning.vision.augment import augment
from np_lightning.vision.cifar10 import CIFAR10DataModule
from np_lightning.vision.images import read_image
from np_lightning.vision.model import ImageClassifier
from np_lightning.vision.networks import build_network
from np_lightning.vision.optimizer import orthogonalise
from np_lightning.vision.pretrained import load_pretrained
from tests.draws import sampling_error
from tests.pictures import make_cifar

GRAY = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10


@pytest.mark.parametrize(
    ("image", "name"),
    [
        (Image.fromarray(GRAY), "a.PNG"),
        (Image.fromarray(GRAY).convert("P"), "a.gif"),
        (Image.fromarray(GRAY).convert("RGBA"), "a.png"),
        (Image.fromarray(GRAY).convert("CMYK"), "a.tif"),
        (Image.fromarray(GRAY.astype(np.uint16) * 257), "a.png"),
        (Image.fromarray(GRAY.astype(np.uint16) * 257), "a.tiff"),
    ],
)
def test_modes_give_the_same_pixels(image, name):
    image.save(name)
    assert np.array_equal(read_image(name), [GRAY] * 3)


def test_rotation_and_transparency():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GRAY)).save("turned.png", exif=exif)
    assert np.array_equal(read_image("turned.png")[0], GRAY)
    Image.new("RGBA", (2, 2), (0, 0, 0, 0)).save("clear.png")
    assert read_image("clear.png").unique().tolist() == [255]


@pytest.mark.parametrize("side", [9000, 60_000])
def test_oversized_images_are_refused_from_their_header(side):
    buffer = io.BytesIO()
    Image.new("L", (1, 1)).save(buffer, "png")
    png = buffer.getvalue()
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    Path("huge.png").write_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    with pytest.raises(ValueError, match="megapixels"):
        read_image("huge.png")


def test_augmentation_is_per_image_and_can_be_switched_off():
    torch.manual_seed(0)
    same = torch.randn(1, 3, 8, 8).expand(40, -1, -1, -1)
    assert torch.equal(augment(same, flip=False, shift=0, jitter=0, cutout=0), same)
    flipped = augment(same, flip=True, shift=0, jitter=0, cutout=0).unique(dim=0)
    assert torch.equal(flipped, torch.cat([same[:1], same[:1].flip(3)]).unique(dim=0))
    assert augment(same.to("meta"), flip=True, shift=0.2, jitter=0.3, cutout=0.3).is_meta


def test_orthogonalise_evens_out_singular_values():
    values = torch.linalg.svdvals(orthogonalise(torch.diag(torch.tensor([1.0, 0.5, 0.1]))))
    assert values.min() > 0.6 and values.max() < 1.3


def test_flip_average_and_input_check():
    model, images = (
        ImageClassifier(flip_average=True).eval(),
        torch.randint(256, (2, 3, 32, 32), dtype=torch.uint8),
    )
    assert torch.allclose(model(images), model(images.flip(3)))
    with pytest.raises(ValueError, match="uint8"):
        model(images / 255)


def test_pretrained_weights_from_a_file():
    from torchvision.models import squeezenet1_1

    source, network = squeezenet1_1(), build_network("squeezenet1_1", (), 64)
    torch.save(source.state_dict(), "w.pt")
    load_pretrained(network, "squeezenet1_1", "w.pt")
    assert torch.equal(network.features[0].weight, source.features[0].weight)
    with pytest.raises(ValueError, match="DEFAULT"):
        load_pretrained(network, "squeezenet1_1", "absent.pt")


def test_the_papers_split_from_torchvisions_arrays(monkeypatch):
    classes = ["airplane", "automobile", *"abcdefg", "truck"]

    def archive(root, train, download):
        n = 50_000 if train else 10_000
        assert not download
        return SimpleNamespace(
            data=np.zeros((n, 1, 1, 3), np.uint8), targets=np.arange(n) % 10, classes=classes
        )

    monkeypatch.setattr("torchvision.datasets.CIFAR10", archive)
    Path("cifar-10-batches-py").mkdir()
    data = CIFAR10DataModule(".", seed=1)
    data.setup("fit")
    true, noisy = (~np.isin(np.arange(60_000) % 10, [1, 9])).astype(int), np.concatenate(data.split)
    assert sorted([*noisy, *data.evaluation]) == list(range(60_000))
    assert np.bincount(true[noisy]).tolist() == [2400, 9600]
    assert np.array_equal(data.labels[data.evaluation], true[data.evaluation])
    for label, level, share in ((0, 0.95, 2 / 3), (1, 0.05, 1 / 2)):
        chosen = noisy[data.labels[noisy] == label]
        assert abs(np.mean(true[chosen] == 0) - level) < sampling_error(level, len(chosen))
        assert np.isin(chosen, data.split.held_out).mean() == pytest.approx(share, abs=1e-3)


def test_a_folder_is_decoded_once_until_it_changes(tmp_path, monkeypatch):
    root, decodes, decode = make_cifar(tmp_path / "cifar10"), [], cifar10_files.decode_all
    monkeypatch.setattr(cifar10_files, "decode_all", lambda *a, **k: decodes.append(1) or decode(*a, **k))
    assert np.array_equal(
        cifar10_files.load_cifar10(root).images, cifar10_files.load_cifar10(tmp_path).images
    )
    assert len(decodes) == 1
    Image.new("RGB", (32, 32)).save(root / "train/automobile/0000.png")
    assert not cifar10_files.load_cifar10(root).images[0].any()
    with pytest.raises(FileNotFoundError, match="download"):
        cifar10_files.load_cifar10(root / "train")
