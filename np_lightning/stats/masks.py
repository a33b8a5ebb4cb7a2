"""Calibrate on segmentation masks, of which a few order statistics per image were kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Floats, Ints
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import Label, find_coding, key_indices
from np_lightning.stats.queries import missing_codes
from np_lightning.stats.settings import Settings

# Closer together in the tails, where thresholds are: at most .004 apart at 10%, and .0013 at 1%.
LEVELS = np.sin(np.linspace(0, np.pi / 2, 257)) ** 2


def ranks(counts: Any, levels: Any = LEVELS) -> Any:
    """Which of `counts` sorted scores are kept; for arrays and tensors alike."""
    return ((counts - 1)[..., None] * levels).round()


@dataclass(frozen=True)
class MaskScores:
    """By image, and then by side: the pixels labelled protected, and the others.

    Attributes:
        edges: Their scores at `ranks`.
        counts: How many pixels there are.
    """

    edges: Floats
    counts: Ints

    def rows(self, mirrored: bool) -> tuple[Floats, Ints, NDArray[np.bool_], Floats]:
        """Runs of pixels: their score, image, whether they are protected, and their number.

        Each run takes the score of its pixel that is released first, so misses can only be overstated.
        """
        at = ranks(self.counts)
        sizes = np.diff(at, append=self.counts[..., None]) if mirrored else np.diff(at, prepend=-1)
        image, side, level = np.nonzero(sizes * (self.counts[..., None] > 0))
        return self.edges[image, side, level], image, side == 0, sizes[image, side, level]


def read_masks(
    masks: MaskScores, classes: list[Label], settings: Settings, columns: int | None
) -> tuple[Floats, HeldOutLabels]:
    if settings.audit is not None or settings.sampling_rates is not None:
        raise CalibrationError(
            "Masks cannot be combined with an audit or with sampling_rates. Leave those out."
        )
    coding = find_coding(np.array(classes), settings.protected, settings.higher, columns)
    void = missing_codes(classes, coding.protected)
    if void:
        raise CalibrationError(
            f"The masks have the label {void[0]}, which is a usual code for pixels without one. Leave them "
            f"out with ignore={void}; or if it is a class, give it another number."
        )
    scores, image, is_protected, sizes = masks.rows(coding.mirrored)
    unit = (
        image
        if settings.groups is None
        else key_indices(settings.groups, len(masks.counts), "groups")[0][image]
    )
    other = next(label for label in classes if label not in coding.protected)
    values, n0 = np.where(is_protected, coding.protected[0], other), int(is_protected.sum())
    group = key_indices(unit, len(unit), "groups")[0]
    labels = HeldOutLabels(coding, values, is_protected, n0, len(values) - n0, group=group, sizes=sizes)
    return scores, labels.with_subgroups(settings.subgroups, len(masks.counts), image)


def mask_errors(masks: MaskScores, threshold: float, mirrored: bool) -> dict[str, float]:
    """Both errors, as means over the images that have such pixels."""
    scores, image, is_protected, sizes = masks.rows(mirrored)
    released, errors = scores < threshold if mirrored else scores > threshold, {}
    for name, own, wrong in (("type1", is_protected, released), ("type2", ~is_protected, ~released)):
        missed, total = (np.bincount(image, sizes * own * counted) for counted in (wrong, True))
        errors[name] = float(np.mean(missed[total > 0] / total[total > 0])) if total.any() else np.nan
    return errors
