"""A test of "the mean is at most 0" that stays valid however often it is run on growing data.

It is the mean, over fixed stakes, of the wealth from betting on each value in turn. Under the hypothesis that
is a non-negative supermartingale, so by Ville's inequality it ever reaches 1 / risk with chance at most risk.
"""

import numpy as np
from scipy import special

from np_lightning.stats.maths.binomial import Floats

_STAKES = 0.9 / 1.6 ** np.arange(13)  # of the most that can be staked; small ones see small excesses


def anytime_p_value(values: Floats, counts: Floats, lowest: float) -> float:
    """For independent values that cannot be under `lowest`, a negative number."""
    seen = counts > 0
    log_wealth = np.log1p(np.outer(_STAKES / -lowest, values[seen])) @ counts[seen]
    return float(np.exp(min(0.0, np.log(len(_STAKES)) - special.logsumexp(log_wealth))))
