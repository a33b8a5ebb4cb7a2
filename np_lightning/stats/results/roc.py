"""What other choices would cost, worked out from a calibration's stored summary."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import check_share
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.promise.estimates import Estimates
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import require_one_head


@dataclass(frozen=True)
class NPROCBand:
    """The true type II error of the threshold whose true type I error is `alpha`, with a pointwise band."""

    alpha: Floats
    type2: Floats
    low: Floats
    high: Floats
    confidence: float


def _require_both_classes(calibration: Calibration) -> None:
    require_one_head(calibration)
    if not calibration.summary.n1:
        raise CalibrationError(
            "No item of the other class was seen, so there is no trade-off to show.",
            code="other-class-missing",
        )


def _lowest_cutoff_within(type1: Floats, alpha: ArrayLike) -> np.ndarray:
    """The last position reached by walking down from the top while `type1` stays within alpha."""
    worst_so_far = np.maximum.accumulate(type1[::-1])
    return len(type1) - np.searchsorted(worst_so_far, alpha, side="right")


def np_roc(calibration: Calibration, alphas: ArrayLike | None = None, confidence: float = 0.95) -> NPROCBand:
    """The noise-adjusted NP-ROC band: what each alpha costs in true type II error.

    The band is pointwise: it covers the truth at any one alpha, not at all of them at once. It takes the
    noise levels as exact (or as estimated by the audit) and the noise as class-conditional; for
    `"weighted"` and `"audited"` it rests on the audit alone.

    Returns:
        Arrays with an entry for each alpha: `type2`, and its bounds `low` and `high`.

    Raises:
        CalibrationError: If the calibration saw no item of another class.

    Examples:
        >>> from np_lightning import calibrate
        >>> labels = np.repeat([0, 1], 5000)
        >>> scores = np.random.default_rng(0).normal(loc=2 * labels)
        >>> band = np_roc(calibrate(scores, labels, alpha=0.1, delta=0.1), alphas=[0.05, 0.2])
        >>> band.type2.round(1).tolist()
        [0.4, 0.1]
    """
    risk = (1 - check_share("confidence", confidence, ends_allowed=False)) / 2
    alpha = (
        np.linspace(0.0025, 0.9975, 399) if alphas is None else np.atleast_1d(np.asarray(alphas, dtype=float))
    )
    if not np.all((alpha > 0) & (alpha < 1)):
        raise CalibrationError("alphas must be strictly between 0 and 1.", code="bad-setting")
    _require_both_classes(calibration)
    estimates = Estimates(calibration, calibration.guarantee)
    type1 = estimates.type1(risk)
    type2 = estimates.type2(risk)
    # One more entry at each end stands for the thresholds above and below every score.
    value = np.append(np.maximum.accumulate(type2.value), 1)[_lowest_cutoff_within(type1.value, alpha)]
    high = np.append(type2.high, 1)[_lowest_cutoff_within(type1.high, alpha)]
    surely_too_low = np.searchsorted(-np.minimum.accumulate(type1.low), -alpha, side="left")
    low = np.append(0, type2.low)[surely_too_low]
    return NPROCBand(alpha, value, np.minimum(low, value), np.maximum(high, value), confidence)


@dataclass(frozen=True)
class MilderNoise:
    """What follows if the true noise is `m0`, `m1`, on the way from the levels used to clean labels.

    Attributes:
        threshold: About where the threshold would belong; NaN where none could be certified.
        type1: The estimated true type I error of the threshold that was stored.
    """

    m0: Floats
    m1: Floats
    threshold: Floats
    type1: Floats


def milder_noise(calibration: Calibration, steps: int = 21) -> MilderNoise:
    _require_both_classes(calibration)
    guarantee = calibration.guarantee
    remaining = np.linspace(1, 0, steps) if guarantee.uses_noise_levels else np.zeros(steps)
    m0, m1 = 1 - remaining * (1 - calibration.m0), remaining * calibration.m1
    alpha, delta = calibration.alpha - calibration.epsilon, calibration.delta - calibration.audit_delta
    curves = [
        Estimates(replace(calibration, m0=high, m1=low, audit=None), guarantee).type1(delta)
        for high, low in zip(m0, m1, strict=True)
    ]
    cutoffs = calibration.coding.orient(np.append(calibration.summary.cutoffs, np.nan))
    stored = calibration.threshold_position()
    return MilderNoise(
        m0,
        m1,
        threshold=np.array([cutoffs[_lowest_cutoff_within(curve.high, alpha)] for curve in curves]),
        type1=np.array([curve.value[stored] for curve in curves]),
    )
