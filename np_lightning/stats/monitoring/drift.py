"""Whether new scores have drifted from a calibration's summary, further than any mix of its classes."""

import numpy as np

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import count_released, sizes_released
from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.promise.estimates import Estimates
from np_lightning.stats.results.calibration import Calibration

_MIXES = 400  # steps from one true class to the other
_LEAST_CONTRAST = 0.2  # m0 - m1; under it, the labels say too little of where the true classes lie


def has_drifted(
    calibration: Calibration, scores: Floats, scales: Floats | None, group: Ints | None, risk: float
) -> bool:
    """Tell whether no mix of the held-out classes comes near the new scores, wrongly with chance `risk`.

    `scores` are low for the protected class. Each stands for as many items as its scale, if there are any.
    The three distributions, the new one and the two classes', are bounded as by Dvoretzky, Kiefer and
    Wolfowitz.
    """

    def slack(n_units: float) -> float:
        if not n_units:
            return 1.0
        return float(np.sqrt(np.log(6 / risk) / (2 * n_units)))

    # Uneven units tell less than their number. The held-out groups are taken to have been as uneven.
    unit_sizes = np.ones(len(scores)) if scales is None else scales
    if group is not None:
        unit_sizes = np.bincount(group, unit_sizes).astype(float, copy=False)
    worth_of_unit = float(unit_sizes.mean() ** 2 / np.mean(unit_sizes**2.0))

    (shares0, shares1), sizes, (m0, m1) = _held_out_classes(calibration)
    if calibration.n_groups:
        sizes = [min(size, worth_of_unit * calibration.n_groups) for size in sizes]
    # With noisy labels, a true class lies beyond the mixes of the labelled ones.
    least, most = 0.0, 1.0
    if m0 - m1 > _LEAST_CONTRAST:
        least, most = -m1 / (m0 - m1), (1 - m1) / (m0 - m1)
    mixes = np.linspace(least, most, _MIXES + 1)[:, None] if calibration.summary.n1 else np.ones((1, 1))

    new_shares = _shares_above(scores, scales, calibration.summary.cutoffs)
    gaps = np.abs(new_shares - mixes * shares0 - (1 - mixes) * shares1)
    held_out_slack = abs(mixes) * slack(sizes[0]) + abs(1 - mixes) * slack(sizes[1])
    gap_of_best_mix = (gaps - held_out_slack).max(axis=1).min()
    between_mixes = (most - least) / (2 * _MIXES)
    return bool(gap_of_best_mix > slack(worth_of_unit * len(unit_sizes)) + between_mixes)


def _held_out_classes(calibration: Calibration) -> tuple[list[Floats], list[float], tuple[float, float]]:
    """Return each class's shares above the cutoffs, how many items those rest on, and the classes' noise."""
    summary, weighting = calibration.summary, calibration.weighting
    if weighting and calibration.rates_by == "item":  # the plain counts are no sample of either class
        shares = [np.array(weighting.released0), np.array(weighting.released1)]
        return shares, [min(weighting.size0), min(weighting.size1)], CLEAN
    above0, above1 = summary.counts()
    shares = [above0 / max(summary.n0, 1), above1 / max(summary.n1, 1)]
    return shares, [summary.n0, summary.n1], Estimates(calibration, calibration.guarantee).noise_levels()


def _shares_above(scores: Floats, scales: Floats | None, cutoffs: tuple[float, ...]) -> Floats:
    # If the held-out items had infinite scores too, those stand at the ends of their summary.
    scores = np.nan_to_num(scores, neginf=cutoffs[0], posinf=cutoffs[-1])
    if scales is None:
        return count_released(np.sort(scores), cutoffs) / len(scores)
    return sizes_released(scores, scales, cutoffs) / scales.sum()
