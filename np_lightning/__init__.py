"""Bound one kind of classification error when the labels are partly wrong.

Names that need torch, scikit-learn or even SciPy are imported on first use, so that the command line
starts at once and `calibrate` never pays for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from np_lightning.estimator import NoisyNPClassifier as NoisyNPClassifier
    from np_lightning.heldout.datamodule import HeldOutDataModule as HeldOutDataModule
    from np_lightning.serving.classifier import NPClassifier as NPClassifier
    from np_lightning.serving.export import export as export
    from np_lightning.stats.audit_choice import choose_audit as choose_audit
    from np_lightning.stats.audit_plan import AuditPlan as AuditPlan
    from np_lightning.stats.audit_plan import plan_audit as plan_audit
    from np_lightning.stats.calibrate import calibrate as calibrate
    from np_lightning.stats.calibrate import umbrella as umbrella
    from np_lightning.stats.calibration import Calibration as Calibration
    from np_lightning.stats.errors import CalibrationError as CalibrationError
    from np_lightning.stats.errors import CalibrationWarning as CalibrationWarning
    from np_lightning.stats.evaluate import evaluate as evaluate
    from np_lightning.stats.evaluation import Evaluation as Evaluation
    from np_lightning.stats.multilabel import MultilabelCalibration as MultilabelCalibration
    from np_lightning.stats.multilabel import calibrate_multilabel as calibrate_multilabel
    from np_lightning.stats.noise import corrupt_labels as corrupt_labels
    from np_lightning.stats.noise import flip_rates as flip_rates
    from np_lightning.stats.noise import noise_levels as noise_levels
    from np_lightning.stats.roc import np_roc as np_roc
    from np_lightning.stats.rules.interface import min_sample_size as min_sample_size
    from np_lightning.stats.split import split_indices as split_indices
    from np_lightning.storage.entry import load_calibration as load_calibration
    from np_lightning.training.callback import NoisyNPCalibration as NoisyNPCalibration
    from np_lightning.training.metrics import TypeIError as TypeIError
    from np_lightning.training.metrics import TypeIIError as TypeIIError
    from np_lightning.training.recalibrate import calibrate_checkpoint as calibrate_checkpoint
    from np_lightning.training.trainer import Trainer as Trainer

_HOMES = {
    "AuditPlan": "stats.audit_plan",
    "Calibration": "stats.calibration",
    "CalibrationError": "stats.errors",
    "CalibrationWarning": "stats.errors",
    "Evaluation": "stats.evaluation",
    "HeldOutDataModule": "heldout.datamodule",
    "MultilabelCalibration": "stats.multilabel",
    "NPClassifier": "serving.classifier",
    "NoisyNPCalibration": "training.callback",
    "NoisyNPClassifier": "estimator",
    "Trainer": "training.trainer",
    "TypeIError": "training.metrics",
    "TypeIIError": "training.metrics",
    "calibrate": "stats.calibrate",
    "calibrate_checkpoint": "training.recalibrate",
    "calibrate_multilabel": "stats.multilabel",
    "choose_audit": "stats.audit_choice",
    "corrupt_labels": "stats.noise",
    "evaluate": "stats.evaluate",
    "export": "serving.export",
    "flip_rates": "stats.noise",
    "load_calibration": "storage.entry",
    "min_sample_size": "stats.rules.interface",
    "noise_levels": "stats.noise",
    "np_roc": "stats.roc",
    "plan_audit": "stats.audit_plan",
    "split_indices": "stats.split",
    "umbrella": "stats.calibrate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
