"""Images as scanners and microscopes write them."""

import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from np_lightning.vision.folder import ImageFolderDataModule
from np_lightning.vision.images import UnreadableImage, read_image
from tests.commands import ok, refusal, result, run
from tests.expect import warns
from tests.pictures import SHIPPED, make_folder

GREY = np.random.default_rng(0).integers(256, size=(32, 32), dtype=np.uint8)
TWELVE_BITS = GREY.astype(np.uint16) * 16 + 7


def write_wide_colour_png(file, pixels):
    """Pillow cannot write 16 bits per colour."""

    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    Path(file).write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("file", ["grey.png", "grey.tif", "colour.png"])
def test_twelve_bits_are_noticed_and_can_be_set(file):
    if file == "colour.png":
        write_wide_colour_png(file, np.dstack([TWELVE_BITS] * 3))
    else:
        Image.fromarray(TWELVE_BITS).save(file)
    with warns("dark-images", likely=12):
        read_image(file)
    assert np.array_equal(read_image(file, 12), [GREY] * 3)
    with pytest.raises(UnreadableImage, match="more than bit_depth=10"):
        read_image(file, 10)


def test_white_is_zero_is_turned_round():
    Image.fromarray(65535 - GREY.astype(np.uint16) * 257).save("w.tif")
    content = Path("w.tif").read_bytes()
    photometric = struct.pack("<HHI", 262, 3, 1)
    Path("w.tif").write_bytes(content.replace(photometric + b"\1", photometric + b"\0"))
    assert np.array_equal(read_image("w.tif")[0], GREY)


def test_what_has_no_one_reading_is_refused():
    Image.fromarray(GREY).save("stack.tif", save_all=True, append_images=[Image.fromarray(255 - GREY)])
    Image.fromarray(GREY.astype(np.float32) / 255).save("float.tif")
    Image.fromarray(GREY.astype(np.int32) - 1000).save("signed.tif")
    for file, cause in [
        ("stack.tif", "2 pages"),
        ("float.tif", "no fixed scale"),
        ("signed.tif", "no fixed scale"),
    ]:
        with pytest.raises(UnreadableImage, match=cause):
            read_image(file)


def test_predict_takes_the_bit_depth_and_names_its_flag():
    Image.fromarray(GREY).save("8.png")
    Image.fromarray(TWELVE_BITS).save("12.png")
    assert "--bit-depth 12" in run("predict", SHIPPED, "12.png")[2]
    assert (
        result("predict", SHIPPED, "12.png", "--bit-depth", 12)[0]["score"]
        == result("predict", SHIPPED, "8.png")[0]["score"]
    )


def test_files_that_are_passed_over_are_counted_and_named():
    Path("in").mkdir()
    Image.fromarray(GREY).save("in/good.png")
    Path("in/IM000001").write_bytes(bytes(128) + b"DICM" + bytes(400))
    Path("in/notes.txt").write_text("x")
    status, out, err = run("predict", SHIPPED, "in")
    assert (status, len(out.splitlines())) == (0, 2)
    assert all(word in err for word in ("IM000001", "DICOM", "dcmj2pnm", "1 with .txt"))
    Path("in/p.HEIC").write_bytes(b"\0\0\0\x18ftypheic" + bytes(400))
    assert "heif-convert" in refusal("predict", SHIPPED, "in")


def test_a_train_val_test_layout_calibrates_on_val_and_leaves_test_alone(tmp_path):
    make_folder(tmp_path / "all", {"a": 30, "b": 30}, size=16)
    for file in list((tmp_path / "all").rglob("*.png")):
        folder = tmp_path / "set" / ("train", "val", "test")[int(file.stem) % 3] / file.parent.name
        folder.mkdir(parents=True, exist_ok=True)
        shutil.move(file, folder)
    data = ImageFolderDataModule("a", "set")
    data.image_size = 16
    data.setup("fit")
    parts = [
        [Path(data.names[at]).parts[0] for at in part] for part in (data.split.train, data.split.held_out)
    ]
    assert parts == [["train"] * 20, ["val"] * 20]


def test_bit_depth_travels_in_the_checkpoint_and_audit_copies_are_blind(tmp_path):
    root = make_folder(tmp_path / "images", {"tumour": 110, "normal": 60}, size=16)
    for file in root.rglob("*.png"):
        Image.fromarray(np.asarray(Image.open(file))[..., 0].astype(np.uint16) * 16).save(file)
    model = ("--model.widths", "[4,8]", "--model.image_size", 16, "--model.bit_depth", 12)
    trainer = ("--trainer.max_epochs", 4, "--trainer.accelerator", "cpu", "--trainer.devices", 1)
    data = ("--data.root", root, "--data.protected", "tumour", "--data.batch_size", 16)
    ok("fit", "--config", "configs/image_folder.yaml", *model, *trainer, *data, "--out", "m.ckpt")
    first = root / "tumour" / "0000.png"
    Image.fromarray(read_image(first, 12)[0].numpy()).save("8.png")
    wide, narrow = result("predict", "m.ckpt", first, "8.png")
    assert wide["score"] == pytest.approx(narrow["score"], abs=1e-5)

    assert "not blind" in run("audit", "m.ckpt", "--budget", 40)[2]
    ok("audit", "m.ckpt", "--budget", 40, "--copies", "blind", "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    assert sheet["path"].tolist() == [f"blind/{n:05d}.png" for n in range(1, 41)]
    assert "position" not in sheet  # the folders are sorted by class
    originals = [read_image(file, 12) for file in root.rglob("*.png")]
    assert all(
        any(torch.equal(read_image(copy), original) for original in originals) for copy in sheet["path"]
    )
