"""Bound one kind of classification error when the labels are partly wrong.

Names that need torch, scikit-learn or even SciPy are imported on first use, so that the command line
starts at once and `calibrate` never pays for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from np_lightning import old_homes

__version__ = "0.3.0"
old_homes.register()

if TYPE_CHECKING:
    from np_lightning.estimator import NoisyNPClassifier as NoisyNPClassifier
    from np_lightning.heldout.datamodule import HeldOutDataModule as HeldOutDataModule
    from np_lightning.recheck.answers import read_answers as read_answers
    from np_lightning.recheck.page import write_recheck_page as write_recheck_page
    from np_lightning.serving.classifier import NPClassifier as NPClassifier
    from np_lightning.serving.export import export as export
    from np_lightning.stats.audits.choose import choose_audit as choose_audit
    from np_lightning.stats.audits.plan import AuditPlan as AuditPlan
    from np_lightning.stats.audits.planning import plan_audit as plan_audit
    from np_lightning.stats.audits.second_look import plan_second_look as plan_second_look
    from np_lightning.stats.calibrating.calibrate import calibrate as calibrate
    from np_lightning.stats.calibrating.calibrate import calibrate_multilabel as calibrate_multilabel
    from np_lightning.stats.calibrating.calibrate import umbrella as umbrella
    from np_lightning.stats.maths.noise import corrupt_labels as corrupt_labels
    from np_lightning.stats.maths.noise import flip_rates as flip_rates
    from np_lightning.stats.maths.noise import noise_levels as noise_levels
    from np_lightning.stats.messages.diagnostic import Diagnostic as Diagnostic
    from np_lightning.stats.messages.diagnostic import accept_warnings as accept_warnings
    from np_lightning.stats.messages.errors import CalibrationError as CalibrationError
    from np_lightning.stats.messages.errors import CalibrationWarning as CalibrationWarning
    from np_lightning.stats.monitoring.evaluate import evaluate as evaluate
    from np_lightning.stats.results.calibration import Calibration as Calibration
    from np_lightning.stats.results.evaluation import Evaluation as Evaluation
    from np_lightning.stats.results.multilabel import MultilabelCalibration as MultilabelCalibration
    from np_lightning.stats.results.roc import np_roc as np_roc
    from np_lightning.stats.rules.interface import min_sample_size as min_sample_size
    from np_lightning.stats.sampling.split import split_indices as split_indices
    from np_lightning.storage.entry import load_calibration as load_calibration
    from np_lightning.training.callback import NoisyNPCalibration as NoisyNPCalibration
    from np_lightning.training.metrics import TypeIError as TypeIError
    from np_lightning.training.metrics import TypeIIError as TypeIIError
    from np_lightning.training.recalibrate import calibrate_checkpoint as calibrate_checkpoint
    from np_lightning.training.trainer import Trainer as Trainer

_HOMES = {
    "AuditPlan": "stats.audits.plan",
    "Calibration": "stats.results.calibration",
    "CalibrationError": "stats.messages.errors",
    "CalibrationWarning": "stats.messages.errors",
    "Diagnostic": "stats.messages.diagnostic",
    "Evaluation": "stats.results.evaluation",
    "HeldOutDataModule": "heldout.datamodule",
    "MultilabelCalibration": "stats.results.multilabel",
    "NPClassifier": "serving.classifier",
    "NoisyNPCalibration": "training.callback",
    "NoisyNPClassifier": "estimator",
    "Trainer": "training.trainer",
    "TypeIError": "training.metrics",
    "TypeIIError": "training.metrics",
    "accept_warnings": "stats.messages.diagnostic",
    "calibrate": "stats.calibrating.calibrate",
    "calibrate_checkpoint": "training.recalibrate",
    "calibrate_multilabel": "stats.calibrating.calibrate",
    "choose_audit": "stats.audits.choose",
    "corrupt_labels": "stats.maths.noise",
    "evaluate": "stats.monitoring.evaluate",
    "export": "serving.export",
    "flip_rates": "stats.maths.noise",
    "load_calibration": "storage.entry",
    "min_sample_size": "stats.rules.interface",
    "noise_levels": "stats.maths.noise",
    "np_roc": "stats.results.roc",
    "plan_audit": "stats.audits.planning",
    "plan_second_look": "stats.audits.second_look",
    "read_answers": "recheck.answers",
    "split_indices": "stats.sampling.split",
    "umbrella": "stats.calibrating.calibrate",
    "write_recheck_page": "recheck.page",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
