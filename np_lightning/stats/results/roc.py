"""Work out what another alpha, or milder noise, would cost, from a calibration's stored summary.

The summary has counts at some rising *cutoffs*, each a possible threshold. The protected class is low there,
so from one cutoff to the next the type I error falls and the type II error rises, but for noise in their
estimates. An `Estimate` of an error has a `value`, a `low` and a `high` bound at each cutoff.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.estimates import Estimate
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
    """Refuse a calibration that has heads, or that saw only protected items."""
    require_one_head(calibration)
    if not calibration.summary.n1:
        raise CalibrationError(
            "No item of the other class was seen, so there is no trade-off to show.",
            code="other-class-missing",
        )


def _lowest_cutoff_within(type1: Floats, alpha: ArrayLike) -> NDArray[np.intp]:
    """Walk down the cutoffs while `type1` stays within alpha, and return the last position reached.

    If even the highest cutoff exceeds alpha, that is the position past the end.
    """
    worst_so_far = np.maximum.accumulate(type1[::-1])
    return len(type1) - np.searchsorted(worst_so_far, alpha, side="right")


def np_roc(calibration: Calibration, alphas: ArrayLike | None = None, confidence: float = 0.95) -> NPROCBand:
    """Compute the noise-adjusted NP-ROC band: what each alpha costs in true type II error.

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
    risk_per_side = (1 - check_share("confidence", confidence, ends_allowed=False)) / 2
    alpha = _read_alphas(alphas)
    _require_both_classes(calibration)
    estimates = Estimates(calibration, calibration.guarantee)
    type1 = estimates.type1(risk_per_side)
    type2 = estimates.type2(risk_per_side)
    value, low, high = _type2_at(alpha, type1, type2)
    return NPROCBand(alpha, value, low, high, confidence)


def _read_alphas(alphas: ArrayLike | None) -> Floats:
    """Return the user's alphas as an array. By default they come in steps of 0.0025."""
    if alphas is None:
        return np.linspace(0.0025, 0.9975, 399)
    alpha = np.atleast_1d(np.asarray(alphas, dtype=float))
    if not np.all((alpha > 0) & (alpha < 1)):
        raise CalibrationError("alphas must be strictly between 0 and 1.", code="bad-setting")
    return alpha


def _type2_at(alpha: Floats, type1: Estimate, type2: Estimate) -> Estimate:
    """Estimate the type II error at each alpha, from both errors at each cutoff."""
    # One more entry at the end stands for a threshold above every score.
    rising_values = np.append(np.maximum.accumulate(type2.value), 1)
    value = rising_values[_lowest_cutoff_within(type1.value, alpha)]
    high_bounds = np.append(type2.high, 1)
    high = high_bounds[_lowest_cutoff_within(type1.high, alpha)]

    # The low bound is that of the last cutoff whose type I error surely exceeds alpha. One more entry at the
    # start stands for a threshold below every score.
    falling_type1 = np.minimum.accumulate(type1.low)
    n_surely_too_low = np.searchsorted(-falling_type1, -alpha, side="left")
    low_bounds = np.append(0, type2.low)
    low = low_bounds[n_surely_too_low]
    return Estimate(value, np.minimum(low, value), np.maximum(high, value))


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
    """Find where the threshold would belong, and what the stored one gives, as the noise fades in `steps`."""
    _require_both_classes(calibration)
    guarantee = calibration.guarantee
    noise_left = np.linspace(1, 0, steps) if guarantee.uses_noise_levels else np.zeros(steps)
    m0_by_step = 1 - noise_left * (1 - calibration.m0)
    m1_by_step = noise_left * calibration.m1
    alpha = calibration.alpha - calibration.epsilon
    delta = calibration.delta - calibration.audit_delta
    # The entry past the end is for the steps at which no cutoff can be certified.
    cutoffs = calibration.coding.orient(np.append(calibration.summary.cutoffs, np.nan))
    stored_position = calibration.threshold_position()

    thresholds = []
    type1_of_stored = []
    for m0, m1 in zip(m0_by_step, m1_by_step, strict=True):
        milder = replace(calibration, m0=m0, m1=m1, audit=None)
        type1 = Estimates(milder, guarantee).type1(delta)
        thresholds.append(cutoffs[_lowest_cutoff_within(type1.high, alpha)])
        type1_of_stored.append(type1.value[stored_position])
    return MilderNoise(m0_by_step, m1_by_step, np.array(thresholds), np.array(type1_of_stored))
