"""Look in the scores for signs that the rows are not independent items with labels of their own.

There are three: rows that repeat an item, neighbouring rows that are alike, and labels that were made by
cutting the scores. Scores are low for the protected class here.
"""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.seeds import is_sorted
from np_lightning.stats.maths.summary import ScoreSummary
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.guarantee import Guarantee

_CLEARLY = 4.5  # standard errors
_ENOUGH_ROWS = 20_000  # more would only take longer

# For repeated scores.
_ROWS_FOR_QUANTILES = 10_000
_FEWEST_DISTINCT_SCORES = 50
_OUTLYING_COUNT = 20  # times the median count
_MATERIAL_REPEATS = 0.3  # other rows with the same score, for the average row

# For alike neighbours.
_LONGEST_LAG = 20  # rows
_SHORTEST_LAG = 5
_MATERIAL_LIKENESS = 0.58  # as from a correlation of about .4 between neighbours
_ONE_WAY = 0.25  # of the steps, net; as when each batch is sorted

# For labels that are a cut. The first two count distinct scores on each side of it.
_NEAR = 10
_AROUND = 40
# Evenly spread, the near scores take a quarter of the range of those around; in two tails, over half.
_DENSE_AT_CUT = 0.38


def check_rows(
    scores: Floats, sample: Sample, guarantee: Guarantee, summary: ScoreSummary
) -> Iterator[Diagnostic]:
    """Warn of rows that seem to depend on each other, and of labels that seem to come from the scores."""
    if sample.group is None:
        about_repeats = list(_repeated_scores(scores))
        if about_repeats:
            yield from about_repeats
        else:
            yield from _alike_neighbours(_first_protected_scores(scores, sample))
    are_masks = sample.sizes is not None
    if not are_masks and not guarantee.holds_for_any_noise:
        yield from _labels_are_a_cut(scores, sample, summary)


def _repeated_scores(scores: Floats) -> Iterator[Diagnostic]:
    """Warn if scores repeat more regularly than ties by chance would.

    Independent rows repeat a score a Poisson number of times, at a rate that may differ by score. The
    factorial moments of the counts then have moment3 * moment1 >= moment2 ** 2, however coarse the scores
    are. Rows that repeat an item make the counts more regular than that.
    """
    if len(scores) > _ENOUGH_ROWS:
        scores = _middle_scores(scores)
    counts = np.unique(scores, return_counts=True)[1].astype(float)
    has_repeats = len(counts) < len(scores)
    if not has_repeats or len(counts) < _FEWEST_DISTINCT_SCORES:
        return
    # An outlier, such as a saturated score, would drown the rest.
    counts = counts[counts <= _OUTLYING_COUNT * np.median(counts)]

    moment1 = counts.sum()
    moment2 = counts @ (counts - 1)
    moment3 = counts @ ((counts - 1) * (counts - 2))
    rate = moment2 / moment1
    shortfall = rate * moment2 - moment3
    clear_shortfall = _CLEARLY * rate * np.sqrt(moment1 * (6 + 2 * rate))
    if rate >= _MATERIAL_REPEATS and shortfall > clear_shortfall:
        yield diagnose("repeated-scores", rows=counts.mean())


def _middle_scores(scores: Floats) -> Floats:
    """Pick about enough scores around the median: a range of values, as an item's rows may lie anywhere."""
    half_share = _ENOUGH_ROWS / len(scores) / 2
    stride = len(scores) // _ROWS_FOR_QUANTILES
    low, high = np.quantile(scores[::stride], [0.5 - half_share, 0.5 + half_share])
    return scores.compress((low <= scores) & (scores <= high))


def _first_protected_scores(scores: Floats, sample: Sample) -> Floats:
    """Pick about enough scores, of the protected items alone: a run of one label does no harm in itself."""
    n_rows = round(_ENOUGH_ROWS * len(scores) / sample.n0)
    return scores[:n_rows].compress(sample.is_protected[:n_rows])


def _alike_neighbours(scores: Floats) -> Iterator[Diagnostic]:
    """Warn if a row is nearer in score to the next one than to a later one well over half of the time.

    The later one is not far, so that both are alike in class or site, if the table is sorted by those.
    """
    lag = min(_LONGEST_LAG, len(scores) // 10)
    if lag < _SHORTEST_LAG or is_sorted(scores):
        return
    share, error = _share_nearer(scores, 1, lag)
    if share < max(_MATERIAL_LIKENESS, 0.5 + _CLEARLY * error):
        return
    # Dependence goes both ways, and fades with distance. An order by score does neither.
    if _goes_one_way(scores):
        return
    distant_share, _ = _share_nearer(scores, len(scores) // 10, len(scores) // 3)
    has_faded_by_half = distant_share - 0.5 < (share - 0.5) / 2
    if has_faded_by_half:
        yield diagnose("neighbours-alike", share=share)


def _goes_one_way(scores: Floats) -> bool:
    """Tell whether the scores rise from row to row much more often than they fall, or the reverse."""
    steps = np.sign(np.diff(scores))
    return bool(abs(steps.sum()) > _ONE_WAY * np.count_nonzero(steps))


def _share_nearer(scores: Floats, short_lag: int, long_lag: int) -> tuple[float, float]:
    """Find the share of rows that are nearer in score to the one `short_lag` rows on than `long_lag` on.

    Returns:
        That share, among the rows that are nearer to either; and its standard error if it is truly a half.
    """
    n_rows = len(scores) - long_lag
    short_gaps = np.abs(scores[short_lag : short_lag + n_rows] - scores[:n_rows])
    long_gaps = np.abs(scores[long_lag:] - scores[:n_rows])
    n_compared = max(1, int(np.count_nonzero(short_gaps != long_gaps)))
    n_nearer = int(np.count_nonzero(short_gaps < long_gaps))
    return n_nearer / n_compared, 0.5 / n_compared**0.5


def _labels_are_a_cut(scores: Floats, sample: Sample, summary: ScoreSummary) -> Iterator[Diagnostic]:
    """Warn if the scores part the labels perfectly, yet are dense where the labels meet.

    A perfect classifier's scores thin out between the classes. At a mere cut they stay as dense.
    """
    if not _parts_perfectly(summary):
        return
    below = np.unique(scores[sample.is_protected])[-_AROUND:]
    above = np.unique(scores[~sample.is_protected])[:_AROUND]
    if len(below) < _AROUND or len(above) < _AROUND:
        return
    if _are_ranks(np.append(below, above), scores):  # those are evenly spread, whatever made the labels
        return
    range_near = above[_NEAR - 1] - below[-_NEAR]
    range_around = above[-1] - below[0]
    if range_near < _DENSE_AT_CUT * range_around:
        yield diagnose("labels-are-a-cut", cut=sample.coding.orient(below[-1]))


def _parts_perfectly(summary: ScoreSummary) -> bool:
    """Tell whether some cutoff has no protected item above it, and all the others."""
    if not summary.n1:
        return False
    above0, above1 = summary.counts()
    return bool(np.any((above0 == 0) & (above1 == summary.n1)))


def _are_ranks(rising_values: Floats, scores: Floats) -> bool:
    """Tell whether these consecutive values of the scores are evenly spaced, and occur once each."""
    steps = np.diff(rising_values)
    if not np.allclose(steps, steps[0], atol=0):
        return False
    is_in_range = (rising_values[0] <= scores) & (scores <= rising_values[-1])
    return int(np.count_nonzero(is_in_range)) == len(rising_values)
