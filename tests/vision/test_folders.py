"""Folders and tables of images as they are published."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from np_lightning.recheck.blinding import names_its_label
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


@pytest.mark.parametrize(
    ("val", "copied", "rates"), [((30, 30), "train", {0: 0.5, 1: 0.1}), ((10, 90), "val", None)]
)
def test_the_rates_go_by_distinct_images(tmp_path, val, copied, rates):
    root = in_parts(tmp_path / "i", train=(30, 270), val=val)
    for file in list(tmp_path.glob(f"i/{copied}/tumour/*")):
        for number in range(8):
            file.with_stem(f"{file.stem}-{number}").write_bytes(file.read_bytes())
    assert set_up(root=root).split.sampling_rates == rates


def test_blank_labels_can_be_ignored_and_a_misspelt_class_is_noted(tmp_path, caplog):
    root = make_folder(tmp_path / "i", {"tumour": 10, "normal": 10, "unrated": 5}, 4)
    set_up(root=str(root), ignore="unratd")
    assert "no image has the class ['unratd']" in caplog.text
    rows = [(path, path.parent.name.replace("unrated", "")) for path in root.glob("*/*")]
    pd.DataFrame(rows, columns=["path", "label"]).to_csv("t.csv")
    assert len(set_up(table="t.csv", ignore="NA").labels) == 20


def test_unknown_classes_and_groups_without_a_table(tmp_path):
    root = make_folder(tmp_path / "i", {"tumour": 10, "normal": 10, "-1": 5}, 4)
    assert "--data.ignore=-1" in set_up(root=str(root)).notes[0].message
    assert set_up(root=str(root), ignore=-1, group_column="patient").notes[0].code == "group-column-unused"
    rows = [(path, path.parent.name, path.stem) for path in root.glob("*/*")]
    pd.DataFrame(rows, columns=["path", "label", "patient"]).to_csv("t.csv")
    data = set_up(table="t.csv", ignore=-1, group_column="patient")
    assert (len(data.labels), len(data.groups), data.notes) == (20, 20, [])


def advice_on(pictures, bits=None):
    depth = BitDepth(bits)
    for levels in pictures:
        depth.to_bytes(levels, False, None)
    return " ".join(map(str, depth.diagnostics()))


def test_the_advice_on_bit_depth_works():
    picture = np.arange(4096).reshape(64, 64)
    hot = np.where(picture, picture, 65535)
    assert "set bit_depth=12" in advice_on([hot] * 5)
    assert np.array_equal(BitDepth(12).to_bytes(hot, False, None), np.where(picture, picture >> 4, 255))
    assert "16 times as bright" in advice_on([16 * picture] * 12 + [picture] * 5)
    assert not advice_on([picture] * 23 + [picture // 20] * 2, bits=12)  # a few empty fields
    assert "16 times as bright" in advice_on([picture] * 6 + [picture >> 4] * 4, bits=12)


def test_a_pgm_file_states_its_own_depth(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 4095\n" + np.array([0, 4095], ">u2").tobytes())
    assert read_image(tmp_path / "a.pgm", 12)[0].tolist() == [[0, 255]]


def test_paths_that_go_with_the_label():
    labels = np.arange(60) % 2
    for pattern in ("{}/a{:x}.png", "{}.{}.png"):
        paths = [pattern.format(["normal", "tumours"][label], 977 * n) for n, label in enumerate(labels)]
        assert names_its_label(paths, labels)
        assert not names_its_label(paths, np.arange(60) // 30)
    names = np.where(labels, "tumour", "normal")
    assert names_its_label([f"{name}{n}_{7919**n % 16**6:x}.png" for n, name in enumerate(names)], names)
