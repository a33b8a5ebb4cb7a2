"""Pickles name a class by its module, so the names that earlier releases had must stay importable.

A module that is gone gets a stand-in, by `register`. One that is still there, but has lost a class, takes its
`__getattr__` from `finder_for`.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

# By old module: the new home of each class in it. A new name follows a colon.
_FROM_MODULES_THAT_ARE_GONE = {
    "stats.audit": {"AuditCounts": "stats.records.audit_counts"},
    "stats.audit_plan": {"AuditPlan": "stats.audits.plan"},
    "stats.calibration": {"Calibration": "stats.results.calibration", "Scoring": "stats.records.scoring"},
    "stats.errors": dict.fromkeys(["CalibrationError", "CalibrationWarning"], "stats.messages.errors"),
    "stats.evaluation": {"Evaluation": "stats.results.evaluation"},
    "stats.heads": {"Heads": "old_homes:_Attributes"},
    "stats.labels": {"Coding": "stats.records.coding", "_LeftAtDefault": "old_homes:_LeftAtDefault"},
    "stats.multilabel": {"MultilabelCalibration": "stats.results.multilabel"},
    "stats.provenance": {"Provenance": "stats.records.provenance"},
    "stats.record": dict.fromkeys(["Subgroup", "Weighting"], "stats.records.record"),
    "stats.roc": {"NPROCBand": "stats.results.roc"},
    "stats.sampling_rates": {"SplitRates": "old_homes:_SplitRates"},
    "stats.scale": {"ScaleWatch": "stats.diagnostics.scale"},
    "stats.scoring_record": dict.fromkeys(["BatchPart", "Scoring", "ScoringPath"], "stats.records.scoring"),
    "stats.split": {"Split": "stats.sampling.split"},
    "stats.summary": {"ScoreSummary": "stats.maths.summary"},
    "stats.weighting.design": {
        "AuditDesign": "stats.records.audit_design",
        "DataMarks": "stats.records.data_marks",
        "PlannedAudit": "stats.records.audit_design",
    },
    "scoring.reading": dict.fromkeys(["OneLabel", "Reading"], "old_homes:_Attributes"),
    "scoring.routes": {"Route": "old_homes:_Attributes"},
    "training.mailbox": {"Mailbox": "old_homes:_Attributes"},
    "training.weights_watch": {"WeightsWatch": "training.run_results"},
}
_FROM_MODULES_THAT_REMAIN = {
    "stats.settings": {
        "Settings": "old_homes:FlatSettings",
        "_Default": "stats.settings:Unstated",
        "_UnstatedText": "stats.settings:UnstatedText",
    },
}


def finder_for(module: str) -> Callable[[str], Any]:
    """Return the `__getattr__` that finds the classes which this module once had."""
    old_home = module.removeprefix(f"{__package__}.")
    moved = (_FROM_MODULES_THAT_ARE_GONE | _FROM_MODULES_THAT_REMAIN)[old_home]

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        new_home, _, new_name = moved[name].partition(":")
        return getattr(import_module(f"{__package__}.{new_home}"), new_name or name)

    return find


def register() -> None:
    """Put a stand-in in the place of each module that is gone."""
    for old_home in _FROM_MODULES_THAT_ARE_GONE:
        stand_in = ModuleType(f"{__package__}.{old_home}")
        vars(stand_in)["__getattr__"] = finder_for(stand_in.__name__)
        sys.modules[stand_in.__name__] = stand_in


class FlatSettings(NamedTuple):
    """A pickled callback's settings, by position, up to version 0.2.0. Earlier pickles have fewer."""

    alpha: Any
    delta: Any
    m0: Any = 1.0
    m1: Any = 0.0
    epsilon: Any = 0.0
    rule: Any = "umbrella"
    seed: Any = 0
    protected: Any = 0
    audit: Any = None
    higher: Any = None
    ignore: Any = None
    groups: Any = None
    subgroups: Any = None
    sampling_rates: Any = None
    task: Any = None
    head_names: Any = None
    leave_out: Any = None
    joint: Any = True


class _Attributes:
    """A part of a callback of version 0.1.0, which only holds the attributes that it is upgraded from."""


class _LeftAtDefault:
    """The default protected label of version 0.1.0, which becomes an `Unstated`."""

    def __new__(cls, labels: tuple[int]) -> Any:
        return import_module(f"{__package__}.stats.settings").Unstated(labels[0])


class _SplitRates(dict[Any, float]):
    """A split's rates in version 0.1.0, each of which becomes a `SplitRate`."""

    def __setitem__(self, label: Any, rate: float) -> None:
        split_rate = import_module(f"{__package__}.stats.problem.rates").SplitRate(rate)
        super().__setitem__(label, split_rate)
