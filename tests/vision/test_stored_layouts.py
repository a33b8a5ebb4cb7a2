"""Pixels that are stored turned, in planes or with fewer bits; and networks with a head of their own."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from np_lightning.vision.images import UnreadableImage, read_image
from np_lightning.vision.model import ImageClassifier
from tests.training.toys import loader, read, trainer

PICTURE = np.random.default_rng(0).integers(256, size=(6, 10, 3), dtype=np.uint8)
# What a camera stores, for each orientation that it notes.
STORED = {
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: np.rot90,
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: lambda a: np.rot90(a, 3),
}


def pixels(path, *depth):
    return read_image(path, *depth).permute(1, 2, 0).numpy()


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("orientation", STORED)
def test_a_turned_grey_picture_comes_out_upright(name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(STORED[orientation](PICTURE[..., 0]).copy()).save(name, exif=exif)
    assert np.array_equal(pixels(name)[..., 0], PICTURE[..., 0])


def test_a_mistyped_tag_beside_the_orientation():
    entries = struct.pack("<HHII", 274, 3, 1, 6) + struct.pack("<HHI4s", 282, 2, 3, b"72")
    Image.fromarray(np.rot90(PICTURE).copy()).save(
        "a.png", exif=b"Exif\0\0II*\0\x08\0\0\0\x02\0" + entries + bytes(4)
    )
    assert np.array_equal(pixels("a.png"), PICTURE)


def write_planar_tiff(path, levels, order):
    planes = levels.astype(f"{order}u2").transpose(2, 0, 1).tobytes()
    size = len(planes) // 3
    lists = {258: [16] * 3, 273: [8 + size * at for at in range(3)], 279: [size] * 3}
    entries = {
        tag: (1, struct.pack(f"{order}H", own))
        for tag, own in {256: 10, 257: 6, 259: 1, 262: 2, 277: 3, 278: 6, 284: 2}.items()
    }
    for tag, values in lists.items():
        entries[tag] = 3, struct.pack(f"{order}I", 8 + len(planes))
        planes += struct.pack(f"{order}3H", *values)
    directory = b"".join(struct.pack(f"{order}HHI4s", tag, 3, *entries[tag]) for tag in sorted(entries))
    start = struct.pack(f"{order}2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(planes))
    Path(path).write_bytes(start + planes + struct.pack(f"{order}H", len(entries)) + directory + bytes(4))


@pytest.mark.parametrize("bits", [12, 16])
def test_sixteen_bit_colour_in_planes_and_in_ppm(bits):
    levels = PICTURE.astype(int) * (257 if bits == 16 else 16)
    Path("a.ppm").write_bytes(b"P6 10 6 65535\n" + levels.astype(">u2").tobytes())
    Path("a.pgm").write_text(f"P2 10 6 65535\n{' '.join(map(str, levels[..., 0].ravel()))}\n")
    write_planar_tiff("little.tif", levels, "<")
    write_planar_tiff("big.tif", levels, ">")
    for name in ("a.ppm", "little.tif", "big.tif"):
        assert np.array_equal(pixels(name, bits), PICTURE), name
    assert np.array_equal(pixels("a.pgm", bits)[..., 0], PICTURE[..., 0])


def test_what_cannot_be_read_at_its_depth_is_refused():
    Path("a.ppm").write_text("P3 1 1 65535\n4000 2000 100\n")
    with pytest.raises(UnreadableImage, match="top 8 bits"):
        read_image("a.ppm", 12)


def test_squeezenets_logit_can_be_negative_but_an_old_checkpoint_scores_as_it_did():
    images, model = torch.randint(256, (8, 3, 32, 32), dtype=torch.uint8), ImageClassifier("squeezenet1_1")
    torch.nn.init.constant_(model.network.classifier[1].bias, -50)
    run = trainer(max_steps=1)
    run.fit(model, loader(images, torch.arange(8) % 2))
    run.save_checkpoint("new.ckpt", weights_only=True)
    torch.save({key: own for key, own in read("new.ckpt").items() if key != "lacks_final_relu"}, "old.ckpt")
    new, old = (
        ImageClassifier.load_from_checkpoint(name).eval()(images) for name in ("new.ckpt", "old.ckpt")
    )
    assert (new < 0).all()
    assert not old.any()


def test_a_size_that_the_network_cannot_take_is_named():
    with pytest.raises(ValueError, match="cannot take images of 16 pixels"):
        ImageClassifier("alexnet", image_size=16)
