"""What commit ebc373b (format version 2) offered and stored still works, with the same results."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import np_lightning as npl
from tests.released import surface
from tests.released.compare import assert_flags_kept, assert_names_kept, assert_same, made_with, pickle_cases
from tests.released.ebc373b import files, pickles, seeded
from tests.released.ebc373b.facts import plain

STORED = Path(__file__).parents[1] / "fixtures" / "release-ebc373b"
SINGLE_PRECISION = 1e-5

pytestmark = pytest.mark.filterwarnings(
    "ignore::np_lightning.CalibrationWarning", "ignore:The loaded checkpoint was produced with Lightning"
)


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


OUTCOMES = stored("outcomes")


def assert_keys_kept(released, output):
    assert set(released) - set(surface.json_keys(output)) == set()


def assert_commands_agree(released, outcome, outputs, tolerance):
    assert_same(released["outcome"], plain(outcome), tolerance)
    for command, keys in released["keys"].items():
        assert_keys_kept(keys, outputs[command])


def with_again_in_lower_case(outcome):
    return outcome | {"again": json.loads(json.dumps(outcome["again"]).lower())}


def test_names_and_arguments():
    assert_names_kept(stored("names"), surface.python_names())


def test_names_on_returned_objects():
    released = stored("returned")
    del released["split_indices().sampling_rates.own"]  # always None there; the rates are a plain dict now
    assert_names_kept(released, surface.names_on(pickles.returned_objects()))


def test_flags():
    assert_flags_kept(stored("flags"), surface.flags())


@pytest.mark.parametrize("topic", stored("seeded"))
def test_seeded_results(topic):
    assert_same(stored("seeded")[topic], plain(dict(seeded.TOPICS[topic]())), 1e-7, topic)


@pytest.mark.parametrize("name", pickle_cases(pickles.OBJECTS))
def test_pickles(name):
    thing, use = pickle.loads((STORED / f"{name}.pickle").read_bytes()), pickles.OBJECTS[name][1]
    assert_same(OUTCOMES[f"{name}.pickle"], plain(use(thing)), SINGLE_PRECISION, name)


@pytest.mark.parametrize("name", files.CALIBRATIONS)
def test_calibration_files_and_their_audit_sheets(name):
    files.write_tables()
    for sheet in files.SHEETS:
        shutil.copy(STORED / sheet, sheet)
    file, content = STORED / f"{name}.json", stored(name)
    del content["provenance"]
    assert npl.load_calibration(file).to_dict() == content
    outcome, outputs = files.use_json(file)
    assert outputs["inspect"] == content
    # The release's commands lower-cased labels, which was a fault.
    released = OUTCOMES[file.name] | {"outcome": with_again_in_lower_case(OUTCOMES[file.name]["outcome"])}
    assert_commands_agree(released, with_again_in_lower_case(plain(outcome)), outputs, 1e-7)


@pytest.mark.parametrize("name", files.SHEETS)
def test_the_audit_command_asks_for_the_same_items(name):
    files.write_tables()
    files.command("audit", *files.SHEETS[name], "--out", name)
    released, today = pd.read_csv(STORED / name), pd.read_csv(name)
    assert set(released) <= set(today)
    assert today["position"].tolist() == released["position"].tolist()


@pytest.mark.parametrize("name", files.CHECKPOINTS)
def test_checkpoints_serve_resume_and_are_calibrated_again(name):
    file = Path(shutil.copy(STORED / f"{name}.ckpt", f"{name}.ckpt"))
    assert_same(OUTCOMES[file.name], plain(files.use_checkpoint(file)), SINGLE_PRECISION, name)


@made_with("lightning", "2.6")
def test_checkpoint_config_and_planned_sheet_of_fit():
    files.make_photos()
    assert_commands_agree(OUTCOMES["images.ckpt"], *files.use_images(STORED), 1e-4)


def test_the_keys_of_the_demo():
    assert_keys_kept(OUTCOMES["demo"], files.output("demo"))
