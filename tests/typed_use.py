"""What an editor infers for users' code. mypy checks this file, and nothing runs it."""

import lightning
import numpy as np
import torch
from typing_extensions import assert_type

import np_lightning as npl


def with_the_callback(model: lightning.LightningModule) -> None:
    callback = npl.NoisyNPCalibration(alpha=0.1, delta=0.1, rule="exact", groups=np.arange(9), protected=1)
    assert callback.calibration is not None
    assert_type(callback.calibration.threshold, float)
    assert_type(callback.calibration.diagnostics[0].code, str)
    heads = npl.NoisyNPCalibration(alpha=[0.1, 0.2], delta=0.1, task="multilabel")
    assert_type(heads.calibration, npl.MultilabelCalibration | None)
    found = npl.calibrate_checkpoint("a.ckpt", model, alpha=0.1, delta=0.1, task="multilabel")
    assert_type(found.thresholds, list[float])
    assert_type(npl.load_calibration("a.ckpt", task="single", alpha=0.1), npl.Calibration)
    assert_type(npl.load_calibration("a.ckpt"), npl.Calibration | npl.MultilabelCalibration)


def with_arrays() -> None:
    found = npl.calibrate(
        torch.zeros(3), ["a", None, "b"], alpha=0.1, delta=0.1, ignore=[None], protected="a"
    )
    assert_type(npl.evaluate(found, [0.5], np.zeros(1), audit={0: 1}).broken, bool)
    # An ignore that is not needed is an error, so this fails if a misspelt rule passes.
    npl.calibrate([0.5], [0], alpha=0.1, delta=0.1, rule="exakt")  # type: ignore[arg-type]
