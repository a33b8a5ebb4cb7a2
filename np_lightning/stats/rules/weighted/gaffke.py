"""The p-value of Gaffke's (2005) test, K = P(U * E0 + Z1 * E1 + ... + Zn * En >= 0) for exponentials E.

Its moment generating function M is a product, and K the integral of M(s) / s up a vertical line. By Poisson
summation, the trapezoid rule with step 2 pi / L gives the sum over all whole k of exp(theta k L) P(S > k L).
The term k = 0 is K and the others are positive, so the result is never too small.
"""

import numpy as np

from np_lightning.stats.maths.binomial import Floats

# In standard deviations of S. The other terms then add less than 1e-9.
_THETA, _PERIOD = 0.5, 60.0
_FIRST_POINTS, _MOST_POINTS = 72, 20_000
_TOLERANCE = 1e-10
_MOST_VALUES = 2048


def p_value(values: Floats, counts: Floats, bound: float) -> float:
    """An upper bound on K, nearly exact, for `counts` of each of the `values` of Z and U = `bound`."""
    values, counts = _merged(values, counts)
    values, counts = np.append(values, bound), np.append(counts, 1.0)
    values = values / np.sqrt(counts @ values**2)
    if counts @ values > 4:
        return 1.0  # K is above .94 by Cantelli's inequality, and M would overflow
    step, total, done, points = 2 * np.pi / _PERIOD, 0.0, 0, _FIRST_POINTS
    while True:
        t = step * np.arange(done, points)
        along, across = -values * _THETA, np.outer(t, values)
        size = np.exp(-0.5 * np.log1p(along * (2 + along) + across**2) @ counts)
        angle = np.arctan2(across, 1 + along) @ counts
        terms = size * (_THETA * np.cos(angle) + t * np.sin(angle)) / (_THETA**2 + t**2)
        total += terms.sum() - (0 if done else terms[0] / 2)
        # log |M| is concave in log t, so beyond the last point it falls at least as fast as it does there.
        slope = counts @ (across[-1] ** 2 / ((1 + along) ** 2 + across[-1] ** 2))
        left_out = size[-1] / (np.pi * slope)
        if left_out < _TOLERANCE or points >= _MOST_POINTS:
            return min(1.0, float(total * step / np.pi + left_out + _TOLERANCE))
        done, points = points, 2 * points


def _merged(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) > _MOST_VALUES:  # K grows with each value, so rounding up is safe
        grid = np.unique(np.append(np.linspace(distinct[0], distinct[-1], _MOST_VALUES), 0))
        distinct, index = grid, np.searchsorted(grid, values)
    totals = np.bincount(index, counts, len(distinct))
    used = (totals > 0) & (distinct != 0)
    return distinct[used], totals[used]
