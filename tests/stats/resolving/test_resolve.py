"""Which of two values wins, and that the table of precedence is the one in the docs."""

import pickle
import re
from itertools import combinations

import pytest

from np_lightning.stats.resolving.resolve import (
    CHECKPOINT,
    CONFIG,
    DEFAULT,
    PRECEDENCE,
    REQUEST,
    SHEET,
    TYPED,
    resolve,
    resolve_typed,
)
from np_lightning.stats.settings import DEFAULT_PROTECTED, DEFAULT_RULE, SETTING_NAMES
from tests.pictures import ROOT
from tests.stats.rechecking import PLAN, RIGHT


def test_the_docs_give_the_table():
    rows = re.findall(r"^\| (`.*`) \| (typed.*) \|$", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    documented = {name: order.split(", ") for names, order in rows for name in re.findall(r"`(\w+)`", names)}
    assert documented == {name: [source.value for source in order] for name, order in PRECEDENCE.items()}
    assert set(SETTING_NAMES) <= set(documented)


@pytest.mark.parametrize("name", ["alpha", "protected", "ignore", "groups", "precision"])
def test_of_any_two_sources_the_stronger_wins_and_is_remembered(name):
    offered = [source for source in PRECEDENCE[name] if source.value != "plan"]  # a plan makes its own offer
    for stronger, weaker in combinations(offered, 2):
        settings = resolve({weaker: {name: "weaker"}, stronger: {name: "stronger"}})
        assert (settings[name], settings.sources[name]) == ("stronger", stronger)


def test_a_checkpoint_lends_what_is_calibrated_but_no_goal():
    stored = {"alpha": 0.1, "m0": 0.9, "protected": [1]}
    settings = resolve({TYPED: {"protected": DEFAULT_PROTECTED}, CHECKPOINT: stored})
    assert (settings["alpha"], settings["m0"], settings["protected"]) == (None, 1.0, [1])
    assert resolve({REQUEST: stored, CONFIG: {"alpha": 0.2}})["alpha"] == 0.1


def test_a_typed_default_is_a_choice_only_where_it_can_be_told_from_none():
    audit = PLAN.answer(RIGHT)
    assert resolve_typed(audit=audit, rule=DEFAULT_RULE)["rule"] == "weighted"
    assert resolve_typed(audit=audit, rule="umbrella")["rule"] == "umbrella"
    assert resolve({TYPED: {"epsilon": 0.0}, SHEET: {"epsilon": 0.03}})["epsilon"] == 0.0


def test_a_value_that_is_read_keeps_its_source_through_pickling():
    settings = resolve({TYPED: {}, SHEET: {"groups": "patient"}}).replacing(groups=[1, 1, 2], seed=4)
    settings = pickle.loads(pickle.dumps(settings))
    assert (settings["groups"], settings["seed"]) == ([1, 1, 2], 4)
    assert [settings.sources[name] for name in ("groups", "seed", "m0")] == [SHEET, TYPED, DEFAULT]
