"""Calibrate on masks or on tokens, of which a few order statistics per image or sequence were kept."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.diagnostics.labels import missing_codes
from np_lightning.stats.inputs.arrays import as_scores
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.sample import Sample, numbered

# Closer together in the tails, where thresholds are: at most .004 apart at 10%, and .0013 at 1%.
# They are whole numbers of 2 ** -34, since some devices have no float64.
_BITS = 34
LEVELS = (2**_BITS * np.sin(np.linspace(0, np.pi / 2, 257)) ** 2).astype(np.int64)


def ranks(counts: Any, levels: Any = LEVELS) -> Any:
    """Which of `counts` sorted scores are kept; for arrays and tensors alike."""
    return ((counts - 1)[..., None] * levels + 2 ** (_BITS - 1)) >> _BITS


@dataclass(frozen=True)
class MaskScores:
    """By image, and then by side: the pixels labelled protected, and the others.

    Attributes:
        edges: Their scores at `ranks`.
        counts: How many pixels there are.
    """

    edges: Floats
    counts: Ints

    def __len__(self) -> int:
        return len(self.counts)

    def rows(self, mirrored: bool) -> tuple[Floats, Ints, NDArray[np.bool_], Floats]:
        """Runs of pixels: their score, image, whether they are protected, and their number.

        Each run takes the score of its pixel that is released first, so misses can only be overstated.
        """
        at = ranks(self.counts)
        sizes = np.diff(at, append=self.counts[..., None]) if mirrored else np.diff(at, prepend=-1)
        image, side, level = np.nonzero(sizes * (self.counts[..., None] > 0))
        return self.edges[image, side, level], image, side == 0, sizes[image, side, level].astype(float)


def as_pixels(masks: MaskScores, images: Sample) -> tuple[Floats, Sample]:
    """Runs of pixels as the items, each in its image's group. `images` has the classes and the keys."""
    label_map = images.label_map
    void = missing_codes(label_map.sides, label_map.protected)
    if void:
        raise CalibrationError(
            f"The label {void[0]} is a usual code for pixels or tokens without one. Leave them "
            f"out with {arg('ignore', void)}; or if it is a class, give it another number.",
            code="stray-labels",
        )
    scores, image, is_protected, sizes = masks.rows(label_map.coding.mirrored)
    other = next(label for label, is_own in label_map.sides.items() if not is_own)
    return as_scores(scores, "The masks' scores"), replace(
        images,
        labels=np.where(is_protected, label_map.protected[0], other),
        is_protected=is_protected,
        group=numbered(image if images.group is None else images.group[image])[0],
        subgroup=None if images.subgroup is None else images.subgroup[image],
        sizes=sizes,
    )


def mask_errors(masks: MaskScores, cut: Cut) -> dict[str, float]:
    """Return both errors, as means over the images that have such pixels."""
    scores, image, is_protected, sizes = masks.rows(mirrored=cut.flags_high)
    released = cut.releases(scores)
    errors = {}
    for name, own, wrong in (("type1", is_protected, released), ("type2", ~is_protected, ~released)):
        missed, total = (np.bincount(image, sizes * own * counted) for counted in (wrong, True))
        errors[name] = float(np.mean(missed[total > 0] / total[total > 0])) if total.any() else np.nan
    return errors
