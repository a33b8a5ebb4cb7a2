"""What commit 9472675 (audits of format 3) offered and stored still works, with the same results."""

import json
import pickle
import shutil
from pathlib import Path
from typing import Any

import pytest

import np_lightning as npl
from tests.released import surface
from tests.released.commit_9472675 import answers, files, pickles, seeded, sharded
from tests.released.commit_9472675.inputs import PLANS
from tests.released.compare import assert_flags_kept, assert_names_kept, assert_same, made_with, pickle_cases
from tests.released.ebc373b.facts import plain
from tests.released.ebc373b.files import make_photos, output, use_images

STORED = Path(__file__).parents[1] / "fixtures" / "release-9472675"
# Tolerances, by what the numbers went through.
DOUBLE_PRECISION = 1e-7
STORED_SHARES = 1e-6  # rounded to 7 digits, the last of which may differ with older libraries
SINGLE_PRECISION = 1e-5
CONVOLUTIONS = 1e-4

pytestmark = pytest.mark.filterwarnings(
    "ignore::np_lightning.CalibrationWarning", "ignore:The loaded checkpoint was produced with Lightning"
)


def stored(name: str) -> Any:
    return json.loads((STORED / name).read_text())


OUTCOMES = stored("outcomes.json")
PLANNED = stored("planned.json")
SEEDED = stored("seeded.json")


def assert_outcome_kept(name: str, outcome: Any, tolerance: float = DOUBLE_PRECISION) -> None:
    assert_same(OUTCOMES[name], plain(outcome), tolerance, name)


def assert_keys_kept(released_keys: list[str], printed: Any) -> None:
    assert set(released_keys) - set(surface.json_keys(printed)) == set()


def assert_commands_agree(name: str, outcome: Any, outputs: dict[str, Any], tolerance: float) -> None:
    assert_same(OUTCOMES[name]["outcome"], plain(outcome), tolerance, name)
    for command, keys in OUTCOMES[name]["keys"].items():
        assert_keys_kept(keys, outputs[command])


def test_names_and_arguments():
    assert_names_kept(stored("names.json"), surface.python_names())


def test_names_on_returned_objects():
    assert_names_kept(stored("returned.json"), surface.names_on(pickles.returned_objects()))


def test_flags():
    assert_flags_kept(stored("flags.json"), surface.flags())


def test_exit_statuses():
    assert_outcome_kept("exit statuses", files.exit_statuses(STORED))


def test_every_warning_can_still_be_accepted_by_its_code():
    for code in OUTCOMES["warning codes"]:
        with npl.accept_warnings(code):
            pass


@pytest.mark.parametrize("name", PLANS)
def test_seeded_plans_and_their_calibrations(name):
    assert_same(PLANNED[name], plain(seeded.plan_and_calibrate(name)), STORED_SHARES, name)


@pytest.mark.parametrize("topic", SEEDED)
def test_seeded_results(topic):
    assert_same(SEEDED[topic], plain(dict(seeded.TOPICS[topic]())), DOUBLE_PRECISION, topic)


@pytest.mark.parametrize("name", pickle_cases(pickles.OBJECTS))
def test_pickles(name):
    _, use = pickles.OBJECTS[name]
    loaded = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    assert_outcome_kept(f"{name}.pickle", use(loaded), SINGLE_PRECISION)


@pytest.mark.parametrize("name", files.PLAN_FILES)
def test_saved_plans(name):
    assert_outcome_kept(name, files.use_plan_file(STORED / name))


@pytest.mark.parametrize("name", answers.FILES)
def test_answers_give_the_same_calibration(name):
    assert_same(OUTCOMES[name]["used"], plain(answers.use_answers(name, STORED)), DOUBLE_PRECISION, name)


@pytest.mark.parametrize("name", answers.FILES)
def test_sheets_and_pages_ask_for_the_same_items(name):
    blank = answers.ask(name, STORED)
    assert_same(OUTCOMES[name]["asked"], answers.of_questions(blank), where=name)


@pytest.mark.parametrize("name", files.CALIBRATION_FILES)
def test_calibration_files(name):
    content = stored(name)
    del content["provenance"]
    assert_same(content, plain(npl.load_calibration(STORED / name).to_dict()), 0, name)
    outcome, outputs = files.use_calibration_file(STORED / name)
    assert_same(content, outputs["inspect"], 0, name)
    assert_commands_agree(name, outcome, outputs, DOUBLE_PRECISION)


@pytest.mark.parametrize("name", files.CHECKPOINTS)
def test_checkpoints_serve_resume_and_are_calibrated_again(name):
    copy = Path(shutil.copy(STORED / name, name))
    assert_outcome_kept(name, files.use_checkpoint(copy), SINGLE_PRECISION)


def test_a_checkpoint_takes_its_settings_from_a_planned_audit():
    copy = Path(shutil.copy(STORED / "subgroups.ckpt", "subgroups.ckpt"))
    assert_outcome_kept("audit of subgroups.ckpt", files.audit_checkpoint(copy, "new.ckpt"), SINGLE_PRECISION)


def test_an_audited_checkpoint_is_calibrated_again():
    copy = Path(shutil.copy(STORED / "audited.ckpt", "audited.ckpt"))
    assert_outcome_kept(copy.name, files.use_audited_checkpoint(copy), SINGLE_PRECISION)


@made_with("torch", "2.14")
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_sharded_folder_serves_and_is_calibrated_again():
    copy = Path(shutil.copytree(STORED / sharded.FOLDER, sharded.FOLDER))
    assert_outcome_kept(sharded.FOLDER, sharded.use_folder(copy), SINGLE_PRECISION)


@made_with("lightning", "2.6")
def test_checkpoint_config_and_planned_sheet_of_fit():
    make_photos()
    outcome, outputs = use_images(STORED)
    assert_commands_agree("images.ckpt", outcome, outputs, CONVOLUTIONS)


@pytest.mark.slow
def test_the_keys_of_the_demo():
    assert_keys_kept(OUTCOMES["demo"], output("demo"))
