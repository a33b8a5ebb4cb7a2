"""Every way in spells out the settings as they are declared, and every rule offers the same interface."""

import inspect
import re

import np_lightning as npl
from np_lightning.cli.arguments import build_parser
from np_lightning.stats.rules import RULES
from np_lightning.stats.settings import DEFAULTS, SETTING_NAMES
from np_lightning.training.arguments import CheckpointArguments
from tests.pictures import ROOT

DECLARED = {name: DEFAULTS.get(name, inspect.Parameter.empty) for name in SETTING_NAMES}
ABOUT_HEADS = {"task", "head_names", "leave_out", "joint"}
FOR_ONE_HEAD = {name: default for name, default in DECLARED.items() if name not in ABOUT_HEADS}


def defaults(*functions):
    return {name: p.default for f in functions for name, p in inspect.signature(f).parameters.items()}


def test_signatures_follow_the_settings():
    # A plan's answers may bring the target.
    assert (FOR_ONE_HEAD | {"alpha": None, "delta": None}).items() <= defaults(npl.calibrate).items()
    assert DECLARED.items() <= defaults(npl.NoisyNPCalibration).items()
    assert set(DECLARED) - {"task"} <= CheckpointArguments.__optional_keys__


def test_the_estimator_follows_the_settings():
    found = defaults(npl.NoisyNPClassifier, npl.NoisyNPClassifier.fit)
    # scikit-learn's conventions fix the direction of the scores, and order the classes.
    differing = {name for name, default in FOR_ONE_HEAD.items() if found.get(name, "absent") != default}
    assert differing == {"higher", "protected"}


def test_the_command_line_follows_the_settings():
    assert set(FOR_ONE_HEAD) <= set(vars(build_parser().parse_args(["calibrate", "scores.csv"])))


def test_no_rule_is_singled_out_by_name_outside_the_rules():
    names = "|".join(RULES)
    comparison = re.compile(rf"""(==|!=|if .* in) \(?["']({names})["']|["']({names})["'] (==|!=)""")
    assert comparison.search('if rule in ("exact", "audited"):')
    files = [file for file in (ROOT / "np_lightning").rglob("*.[ph]*") if file.suffix in (".py", ".html")]
    assert [file.name for file in files if comparison.search(file.read_text())] == []
