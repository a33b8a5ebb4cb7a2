"""Signs, in the scores, that the rows are not independent items with labels of their own."""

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
_FAR = 20  # rows
_MATERIAL_LIKENESS = 0.58  # as from a correlation of about .4 between neighbours
_ONE_WAY = 0.25  # of the steps, net; as when each batch is sorted
_NEAR, _AROUND = 10, 40  # distinct scores on each side of a cut


def check_rows(
    scores: Floats, sample: Sample, guarantee: Guarantee, summary: ScoreSummary
) -> Iterator[Diagnostic]:
    """`scores` are low for the protected class."""
    if sample.group is None:
        yield from list(_repeated_scores(scores)) or _alike_neighbours(_protected_scores(scores, sample))
    if sample.sizes is None and not guarantee.holds_for_any_noise:
        yield from _labels_are_a_cut(scores, sample, summary)


def _protected_scores(scores: Floats, sample: Sample) -> Floats:
    """The first of them. A run of one label does no harm in itself."""
    rows = round(_ENOUGH_ROWS * len(scores) / sample.n0)
    return scores[:rows].compress(sample.is_protected[:rows])


def _repeated_scores(scores: Floats) -> Iterator[Diagnostic]:
    """Independent rows repeat a score a Poisson number of times, at a rate that may differ by score.

    The factorial moments of the counts then have m3 * m1 >= m2 ** 2, however coarse the scores are.
    Rows that repeat an item make the counts more regular than that.
    """
    if len(scores) > _ENOUGH_ROWS:  # a range of values, since an item's rows may lie anywhere
        half = _ENOUGH_ROWS / len(scores) / 2
        low, high = np.quantile(scores[:: len(scores) // 10_000], [0.5 - half, 0.5 + half])
        scores = scores.compress((low <= scores) & (scores <= high))
    counts = np.unique(scores, return_counts=True)[1].astype(float)
    if not 50 <= len(counts) < len(scores):
        return
    counts = counts[counts <= 20 * np.median(counts)]  # such as a saturated score, which would drown the rest
    m1, m2, m3 = counts.sum(), counts @ (counts - 1), counts @ ((counts - 1) * (counts - 2))
    rate = m2 / m1
    if rate >= 0.3 and rate * m2 - m3 > _CLEARLY * rate * np.sqrt(m1 * (6 + 2 * rate)):
        yield diagnose("repeated-scores", rows=counts.mean())


def _alike_neighbours(scores: Floats) -> Iterator[Diagnostic]:
    """A row should be nearer in score to the next one than to a later one just half of the time.

    The later one is not far, so that both are alike in class or site, if the table is sorted by those.
    """
    n, far = len(scores), min(_FAR, len(scores) // 10)
    if far < 5 or is_sorted(scores):
        return
    share, error = _share_nearer(scores, 1, far)
    if share < max(_MATERIAL_LIKENESS, 0.5 + _CLEARLY * error):
        return
    # Dependence fades with distance, and goes both ways. An order by score does neither.
    steps = np.sign(np.diff(scores))
    is_ordered = abs(steps.sum()) > _ONE_WAY * np.count_nonzero(steps)
    if not is_ordered and _share_nearer(scores, n // 10, n // 3)[0] - 0.5 < (share - 0.5) / 2:
        yield diagnose("neighbours-alike", share=share)


def _share_nearer(scores: Floats, near: int, far: int) -> tuple[float, float]:
    """Of rows that are nearer in score to the one `near` rows on than to that `far` on; and its error."""
    to_near, to_far = (np.abs(scores[step:][: len(scores) - far] - scores[:-far]) for step in (near, far))
    compared = max(1, int(np.count_nonzero(to_near != to_far)))
    return int(np.count_nonzero(to_near < to_far)) / compared, 0.5 / compared**0.5


def _labels_are_a_cut(scores: Floats, sample: Sample, summary: ScoreSummary) -> Iterator[Diagnostic]:
    """A perfect classifier's scores thin out between the classes. At a mere cut they stay as dense."""
    above0, above1 = summary.counts()
    if not summary.n1 or not np.any((above0 == 0) & (above1 == summary.n1)):
        return
    below, above = (
        np.unique(scores[sample.is_protected])[-_AROUND:],
        np.unique(scores[~sample.is_protected])[:_AROUND],
    )
    if min(len(below), len(above)) < _AROUND:
        return
    steps = np.diff(np.append(below, above))
    are_ranks = (
        np.allclose(steps, steps[0], atol=0)
        and np.count_nonzero((below[0] <= scores) & (scores <= above[-1])) == 2 * _AROUND
    )
    # Evenly spread, the nearest take a quarter of the range; in two tails, over half. Ranks show neither.
    if not are_ranks and above[_NEAR - 1] - below[-_NEAR] < 0.38 * (above[-1] - below[0]):
        yield diagnose("labels-are-a-cut", cut=sample.coding.orient(below[-1]))
