"""The one place that compares a score with a threshold.

An item is *flagged* when it is decided as protected, and *released* otherwise. A score that equals the
threshold is flagged.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from np_lightning.stats.maths.binomial import Floats


@dataclass(frozen=True)
class Cut:
    """A threshold with its direction. It takes arrays and tensors alike.

    Attributes:
        threshold: A number. Or several, which broadcast against the scores: a list with one for each head, or
            an array with one for each item.
        flags_high: Whether high scores are flagged. Inside the rules, low ones always are.

    Examples:
        >>> Cut(0.5).flags(np.array([0.1, 0.5, 0.9])).tolist()
        [True, True, False]
    """

    threshold: Any
    flags_high: bool = False

    def flags(self, scores: Any) -> Any:
        """Tell which scores are flagged. NaN is not."""
        threshold = self.threshold_for(scores)
        if self.flags_high:
            return scores >= threshold
        return scores <= threshold

    def releases(self, scores: Any) -> Any:
        """Tell which scores are released. NaN is not."""
        threshold = self.threshold_for(scores)
        if self.flags_high:
            return scores < threshold
        return scores > threshold

    def threshold_for(self, scores: Any) -> Any:
        """Return the threshold as the kind of array or number that these scores are compared with."""
        is_tensor = hasattr(scores, "new_tensor")
        if isinstance(self.threshold, list):
            return scores.new_tensor(self.threshold) if is_tensor else np.array(self.threshold)
        # The ONNX exporter would round a Python number to float32.
        if is_tensor and str(scores.dtype) == "torch.float64":
            return scores.new_tensor(self.threshold)
        return self.threshold

    def margins(self, scores: Floats, rounding: float) -> Floats:
        """Return each score less the threshold: positive exactly for the scores on the high side.

        A score within `rounding` of the threshold, relative to its size, counts as equal to it.
        """
        margins = scores - self.threshold
        size = abs(np.nan_to_num(self.threshold, posinf=0, neginf=0))
        is_tied = np.abs(margins) <= rounding * size
        margins[is_tied] = np.finfo(float).tiny if self.flags_high else 0
        return margins


def count_flagged(sorted_scores: Floats, thresholds: Any) -> Any:
    """Count the scores that each threshold flags, where low ones are flagged."""
    return sorted_scores.searchsorted(thresholds, side="right")


def count_released(sorted_scores: Floats, thresholds: Any) -> Any:
    """Count the scores that each threshold releases, where low ones are flagged."""
    return len(sorted_scores) - count_flagged(sorted_scores, thresholds)


def count_under(sorted_scores: Floats, threshold: float) -> int:
    """Count the scores that a threshold just under this one would flag."""
    return int(sorted_scores.searchsorted(threshold, side="left"))


def count_tied(sorted_scores: Floats, threshold: float) -> int:
    """Count the scores that equal the threshold."""
    return int(count_flagged(sorted_scores, threshold)) - count_under(sorted_scores, threshold)


def sizes_released(scores: Floats, sizes: Floats, sorted_thresholds: Any) -> Floats:
    """Add up the `sizes` of the scores that each threshold releases, where low ones are flagged."""
    first_to_flag = np.searchsorted(sorted_thresholds, scores, side="left")
    newly_flagged = np.bincount(first_to_flag, sizes, len(sorted_thresholds) + 1)
    return newly_flagged.sum() - np.cumsum(newly_flagged)[:-1]
