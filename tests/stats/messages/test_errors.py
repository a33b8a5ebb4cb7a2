"""Every refusal has a stable code, which the docs list."""

import ast
import pickle
import re

import pytest
from torch.utils.data import DataLoader

import np_lightning as npl
from tests.commands import refusal
from tests.pictures import ROOT
from tests.stats.goals import TARGET
from tests.stats.rechecking import LABELS, SCORES

SOURCES = {file: ast.parse(file.read_text()) for file in (ROOT / "np_lightning").rglob("*.py")}


def calls_of(name):
    for file, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == name:
                yield file, node


def codes_in_the_source():
    """Those that are given to `code`: as an argument, a default, a class attribute, or after an `or`."""
    pattern = r'\bcode(?:: str)? ?= ?(?:\S+ or )?"([a-z-]+)"'
    return {code for file in SOURCES for code in re.findall(pattern, file.read_text())}


def test_no_refusal_lacks_a_code():
    calls = list(calls_of("CalibrationError"))
    assert len(calls) > 300
    assert [(file.name, call.lineno) for file, call in calls if not call.keywords] == []


def test_the_docs_list_every_code_once():
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/errors.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted({*codes_in_the_source(), "uncoded"})


def test_the_code_is_an_attribute_ends_the_text_and_survives_pickling():
    with pytest.raises(npl.CalibrationError) as caught:
        npl.calibrate(SCORES, LABELS, alpha=10, delta=0.1)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert error.code == "bad-setting"
        assert str(error) == f"{error.message} [bad-setting]"
    assert str(npl.CalibrationError("A user's own.")) == "A user's own."


def test_a_refusal_about_a_head_or_a_subgroup_keeps_its_code_and_shows_it_once():
    columns = [[score, score] for score in SCORES[:40]], [[1 - label] * 2 for label in LABELS[:40]]
    for refused in (
        lambda: npl.calibrate_multilabel(*columns, **TARGET),
        lambda: npl.calibrate(SCORES, LABELS, **TARGET, subgroups=[at < 30 for at in range(len(SCORES))]),
    ):
        with pytest.raises(npl.CalibrationError) as caught:
            refused()
        assert caught.value.code == "too-few-items"
        assert str(caught.value).count("[too-few-items]") == 1


def test_a_missing_goal_has_one_code_and_is_still_a_type_error():
    with pytest.raises(TypeError) as caught:
        npl.calibrate(SCORES, LABELS, alpha=0.1)
    assert caught.value.code == "goal-missing"
    assert refusal("calibrate", "scores.csv", "--alpha", 0.1).endswith("[goal-missing]\n")


def refuse(_):
    raise npl.CalibrationError("No.", code="bad-batch")


def test_a_refusal_in_a_loaders_worker_arrives_as_one():
    with pytest.raises(npl.CalibrationError, match=r"No\. \[bad-batch\]"):
        next(iter(DataLoader([0], num_workers=1, collate_fn=refuse)))
