"""Pickles name a class by its module, so the modules of earlier releases stay importable, as stand-ins."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# By old module: the new home of each class in it. A new name follows a colon.
_MOVED = {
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
    "stats.weighting.design": dict.fromkeys(
        ["AuditDesign", "DataMarks", "PlannedAudit"], "stats.records.audit_design"
    ),
    "scoring.reading": dict.fromkeys(["OneLabel", "Reading"], "old_homes:_Attributes"),
    "scoring.routes": {"Route": "old_homes:_Attributes"},
    "training.mailbox": {"Mailbox": "old_homes:_Attributes"},
    "training.weights_watch": {"WeightsWatch": "training.run_results"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        moved = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in moved:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        home, _, renamed = moved[name].partition(":")
        return getattr(import_module(f"{__package__}.{home}"), renamed or name)


def register() -> None:
    for name in _MOVED:
        sys.modules[f"{__package__}.{name}"] = _OldModule(f"{__package__}.{name}")


class _Attributes:
    """A part of a callback, which `training.callback._upgraded` takes its arguments from."""


class _LeftAtDefault:
    def __new__(cls, labels: tuple[int]) -> Any:
        return import_module(f"{__package__}.stats.settings").Unstated(labels[0])


class _SplitRates(dict[Any, float]):
    def __setitem__(self, label: Any, rate: float) -> None:
        super().__setitem__(label, import_module(f"{__package__}.stats.problem.rates").SplitRate(rate))
