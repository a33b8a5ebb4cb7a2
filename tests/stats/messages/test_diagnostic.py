"""Warnings as data: their codes, and their place in the record."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from np_lightning.stats.messages.diagnostic import TEMPLATES
from tests.commands import TARGET, ok, result
from tests.expect import may_warn, warns
from tests.pictures import ROOT
from tests.stats.goals import EXACT
from tests.stats.twin_heads import LABELS, SCORES, SITE, TWICE


def test_the_docs_list_every_code_and_the_source_uses_each():
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted([*TEMPLATES, "uncoded"])
    files = [file for file in (ROOT / "np_lightning").rglob("*.py") if not file.name.startswith("about_")]
    source = "".join(file.read_text() for file in files)
    assert [code for code in TEMPLATES if f'"{code}"' not in source] == []
    assert set(re.findall(r'diagnose\(\s*"([^"]+)"', source)) <= set(TEMPLATES)


def test_a_warning_is_raised_with_its_code_and_stays_in_every_stored_form():
    with pytest.warns(npl.CalibrationWarning) as caught:
        calibration = npl.calibrate(SCORES.round(), LABELS, **EXACT)
    [diagnostic], [raised] = calibration.diagnostics, caught
    assert (raised.category, raised.filename) == (npl.CalibrationWarning, __file__)
    assert raised.message.code == pickle.loads(pickle.dumps(raised.message)).code == diagnostic.code == "ties"
    assert calibration.warnings == (diagnostic.message,) == (str(raised.message),)
    assert diagnostic.figures["tied"] == np.sum(SCORES.round() == calibration.threshold)
    for again in (npl.Calibration.from_dict(calibration.to_dict()), pickle.loads(pickle.dumps(calibration))):
        assert again.diagnostics == (diagnostic,)
    assert replace(calibration, warnings=()).diagnostics == ()


@may_warn("ties")
def test_sentences_of_an_earlier_release_and_codes_of_a_later_one_are_kept():
    stored = npl.calibrate(SCORES.round(), LABELS, **EXACT).to_dict()
    stored["diagnostics"][0]["code"] = "not-invented-yet"
    assert npl.Calibration.from_dict(stored).to_dict() == stored
    assert "tie at the threshold" in str(npl.Calibration.from_dict(stored))
    del stored["diagnostics"]
    earlier = npl.Calibration.from_dict(stored)
    assert [(own.code, own.message) for own in earlier.diagnostics] == [("uncoded", stored["warnings"][0])]
    assert earlier.to_dict() == stored


def test_one_warning_can_be_accepted_and_no_other():
    with warnings.catch_warnings(record=True) as caught, npl.accept_warnings("ties"):
        warnings.simplefilter("always")
        calibration = npl.calibrate(SCORES.round(), LABELS, **EXACT | {"delta": 0.9})
    assert [own.message.code for own in caught] == ["delta-like-confidence"]
    assert {own.code for own in calibration.diagnostics} == {"ties", "delta-like-confidence"}
    with warns("ties"):
        npl.calibrate(SCORES.round(), LABELS, **EXACT)
    with pytest.raises(npl.CalibrationError, match="tie"), npl.accept_warnings("tie"):
        pass


@may_warn("ties", "alpha-like-recall")
def test_a_warning_names_its_head_and_subgroup():
    scores = TWICE[0].copy()
    scores[SITE == 1, 1] = scores[SITE == 1, 1].round()
    heads = npl.calibrate_multilabel(scores, TWICE[1], head_names=["a", "b"], subgroups=SITE, **EXACT)
    assert [(own.code, own.head, own.subgroup) for own in heads.diagnostics] == [("ties", "b", "1")]
    again = npl.MultilabelCalibration.from_dict(heads.to_dict())
    assert (again.diagnostics, again["b"].diagnostics) == (heads.diagnostics, heads["b"].diagnostics)
    of_all = npl.calibrate_multilabel(*TWICE, **EXACT | {"alpha": 0.9}).diagnostics
    assert [own.head for own in of_all if own.code == "alpha-like-recall"] == [None]


def test_the_commands_name_flags_and_store_the_words_of_python():
    pd.DataFrame({"score": SCORES, "label": LABELS, "site": np.arange(2000) // 9}).to_csv("s.csv")
    found = result(
        "calibrate", "s.csv", *TARGET, "--groups", "site", "--out", "c.json", warns="groups-ignored"
    )
    assert [own["code"] for own in found["diagnostics"]] == ["groups-ignored"]
    assert 'rule="weighted"' in found["warnings"][0]
    assert "--rule weighted" in " ".join(ok("inspect", "c.json").split())
