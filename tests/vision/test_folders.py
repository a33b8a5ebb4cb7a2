"""Folders and tables of images as they are published."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from np_lightning.tables.blinding import names_its_label
from np_lightning.vision.folder import ImageFolderDataModule
from np_lightning.vision.images import BitDepth, read_image
from tests.pictures import make_folder


def set_up(**options):
    data = ImageFolderDataModule("tumour", **options)
    data.image_size = 4
    data.setup("fit")
    return data


def in_parts(root, **parts):
    rng = np.random.default_rng(0)
    for part, counts in parts.items():
        for name, count in zip(("tumour", "normal"), counts, strict=False):
            folder = root / part / (name if len(counts) > 1 else "")
            folder.mkdir(parents=True)
            for number in range(count):
                Image.fromarray(rng.integers(256, size=(4, 4, 3), dtype=np.uint8)).save(
                    folder / f"{number}.png"
                )
    return str(root)


@pytest.mark.parametrize(
    ("train", "rates"), [((30, 270), {0: 0.5, 1: 0.1}), ((90, 90), None), ((270, 30), None)]
)
def test_a_balanced_val_passes_on_its_rates(tmp_path, train, rates):
    data = set_up(
        root=in_parts(tmp_path / "i", training=train, validation=(30, 30), test=(5,)), held_out=(0.5, 0.2)
    )
    held_out = data.calibration_dataloader().dataset
    assert (len(held_out), held_out.sampling_rates, len(set(held_out.held_out_shares))) == (
        60,
        rates,
        2 if rates else 1,
    )


def test_unknown_classes_and_groups_without_a_table(tmp_path):
    root = make_folder(tmp_path / "i", {"tumour": 10, "normal": 10, "-1": 5}, 4)
    assert "--data.ignore=-1" in set_up(root=str(root)).notes[0]
    assert "needs --data.table" in set_up(root=str(root), ignore=-1, group_column="patient").notes[0]
    rows = [(path, path.parent.name, path.stem) for path in root.glob("*/*")]
    pd.DataFrame(rows, columns=["path", "label", "patient"]).to_csv("t.csv")
    data = set_up(table="t.csv", ignore=-1, group_column="patient")
    assert (len(data.labels), len(data.groups), data.notes) == (20, 20, [])


@pytest.mark.parametrize(("n_full", "hot"), [(12, 0), (0, 65535)])
def test_twelve_bits_beside_sixteen_or_with_a_hot_pixel(n_full, hot):
    depth, picture = BitDepth(), np.arange(4096).reshape(64, 64)
    for levels in [16 * picture] * n_full + [np.where(picture, picture, hot)] * 5:
        depth.to_bytes(levels, False, None)
    assert "set bit_depth=12" in depth.doubts()[0]


def test_a_pgm_file_states_its_own_depth(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 4095\n" + np.array([0, 4095], ">u2").tobytes())
    assert read_image(tmp_path / "a.pgm", 12)[0].tolist() == [[0, 255]]


def test_paths_that_go_with_the_label():
    labels = np.arange(60) % 2
    for pattern in ("{}/a{:x}.png", "{}.{}.png"):
        paths = [pattern.format(["normal", "tumours"][label], 977 * n) for n, label in enumerate(labels)]
        assert names_its_label(paths, labels)
        assert not names_its_label(paths, np.arange(60) // 30)
