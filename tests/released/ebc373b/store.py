"""Store the fixtures: `python -m tests.released.ebc373b.store FOLDER`, with commit ebc373b's package."""

import os
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import np_lightning as npl
from tests.commands import TARGET
from tests.released import surface
from tests.released.ebc373b import files, pickles, seeded
from tests.released.ebc373b.facts import plain
from tests.released.ebc373b.files import command
from tests.released.ebc373b.inputs import HEAD_TRUE, TRUE
from tests.released.store import write_json


def fill_in(name, out, answer):
    sheet = pd.read_csv(name, dtype=str, keep_default_na=False)
    sheet.assign(true_label=answer(sheet)).to_csv(name, index=False)
    shutil.copy(name, out)


def with_keys(outcome, outputs):
    return {"outcome": outcome, "keys": {name: surface.json_keys(own) for name, own in outputs.items()}}


def store_pickles(out):
    # A callback holds the name of a file in the temporary folder. Keep this machine's out of the pickles.
    usual, tempfile.tempdir = tempfile.tempdir, os.curdir
    for name, (make, use) in pickles.OBJECTS.items():
        thing = make()
        (out / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        yield f"{name}.pickle", use(thing)  # of the original, so that what pickling loses will show
    tempfile.tempdir = usual


def store_tables(out):
    files.write_tables()
    for name, arguments in files.SHEETS.items():
        command("audit", *arguments, "--out", name)
        true = HEAD_TRUE[:, 0] if name == "mass.csv" else files.WORDS[TRUE]
        fill_in(name, out, lambda sheet, true=true: true[sheet["position"].astype(int)])
    for name, arguments in files.CALIBRATIONS.items():
        command("calibrate", *arguments, *TARGET, "--out", out / f"{name}.json")
        yield f"{name}.json", with_keys(*files.use_json(out / f"{name}.json"))


def store_checkpoints(out):
    for name in files.CHECKPOINTS:
        files.train(name)[0].save_checkpoint(out / f"{name}.ckpt")
        yield f"{name}.ckpt", files.use_checkpoint(out / f"{name}.ckpt")


def store_images(out):
    files.make_photos()
    small = ("--model.widths", "[4,8]", "--model.image_size", 16, "--data.batch_size", 16)
    data = ("--data.root", "photos", "--data.protected", "Tumour")
    trainer = ("--trainer.max_epochs", 3, "--trainer.accelerator", "cpu")
    command("fit", "--config", "configs/image_folder.yaml", *small, *data, *trainer, "--out", "images.ckpt")
    shutil.copy("images.ckpt", out)
    config = Path("images.config.yaml").read_text().replace(str(Path("photos").absolute()), "photos")
    (out / "images.config.yaml").write_text(config)
    command("audit", "images.ckpt", *TARGET, "--budget", 80, "--out", "images.csv")
    fill_in("images.csv", out, lambda sheet: sheet["path"].str.split("/").str[0])
    yield "images.ckpt", with_keys(*files.use_images(out))


def store_demo(_):
    yield "demo", surface.json_keys(files.output("demo"))


def returned_names():
    """Of the plain records only the fields: their methods are the package's own helpers."""
    records = ("Calibration.audit.", "Calibration.provenance.", "Calibration.summary.")
    names = surface.names_on(pickles.returned_objects())
    return {name: own for name, own in names.items() if own is None or not name.startswith(records)}


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir()
    warnings.simplefilter("ignore", npl.CalibrationWarning)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        stores = (store_pickles, store_tables, store_checkpoints, store_images, store_demo)
        write_json(folder / "outcomes.json", plain(dict(pair for store in stores for pair in store(folder))))
        write_json(folder / "seeded.json", plain({name: dict(own()) for name, own in seeded.TOPICS.items()}))
        write_json(folder / "names.json", surface.python_names())
        write_json(folder / "returned.json", returned_names())
        write_json(folder / "flags.json", surface.flags())
        leaks = (scratch, str(folder), sys.prefix, str(Path(npl.__file__).parents[1]))
        for file in folder.iterdir():
            assert not any(path.encode() in file.read_bytes() for path in leaks), f"{file.name} names a path"
