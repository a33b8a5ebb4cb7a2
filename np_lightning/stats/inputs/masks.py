"""Calibrate on masks or on tokens, of which a few order statistics per image or sequence were kept.

"Image" and "pixel" stand for a sequence and a token too. An image has two sides: its pixels that are labelled
protected, and the others. Each side's scores are sorted, and only those at certain ranks are kept, as edges.
The pixels from one edge to the next are a run, which is calibrated as one item that has their number as size.
"""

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

_PROTECTED_SIDE = 0
_N_EDGES = 257
# Levels are fixed-point numbers with this many bits after the point, since some devices have no float64.
_BITS = 34
_ONE = 2**_BITS
_HALF = _ONE // 2
# The quantiles at which the edges lie. They are closer together in the tails, where thresholds are: at most
# .004 apart at 10%, and .0013 at 1%.
LEVELS = (_ONE * np.sin(np.linspace(0, np.pi / 2, _N_EDGES)) ** 2).astype(np.int64)


def ranks(counts: Any, levels: Any = LEVELS) -> Any:
    """Find which of `counts` sorted scores are kept, along a new last axis. Takes arrays or tensors."""
    last_ranks = (counts - 1)[..., None]
    return (last_ranks * levels + _HALF) >> _BITS  # rounded to the nearest rank


@dataclass(frozen=True)
class MaskScores:
    """What was kept of the pixels' scores. Both arrays go by image, and then by side, the protected first.

    Attributes:
        edges: The sorted scores at `ranks`, along a third axis.
        counts: How many pixels there are.
    """

    edges: Floats
    counts: Ints

    def __len__(self) -> int:
        return len(self.counts)

    def rows(self, mirrored: bool) -> tuple[Floats, Ints, NDArray[np.bool_], Floats]:
        """List the runs of pixels: their scores, their images, whether they are protected, and their sizes.

        Each run takes the score of its pixel that is released first, so misses can only be overstated. That
        is its highest; or its lowest if `mirrored`, which says that high scores point to the protected class.
        """
        edge_ranks = ranks(self.counts)
        if mirrored:  # a run starts at its edge
            sizes = np.diff(edge_ranks, append=self.counts[..., None])
        else:  # a run ends at its edge
            sizes = np.diff(edge_ranks, prepend=-1)
        sizes[self.counts == 0] = 0  # the ranks of an empty side mean nothing
        image, side, edge = np.nonzero(sizes)
        run_scores = self.edges[image, side, edge]
        run_sizes = sizes[image, side, edge].astype(float)
        return run_scores, image, side == _PROTECTED_SIDE, run_sizes


def as_pixels(masks: MaskScores, images: Sample) -> tuple[Floats, Sample]:
    """Make the runs of pixels the items, each in its image's group. Return their scores and their sample.

    `images` has the classes, and each image's group and subgroup. Without groups, each image is one.
    """
    label_map = images.label_map
    void_labels = missing_codes(label_map.sides, label_map.protected)
    if void_labels:
        raise CalibrationError(
            f"The label {void_labels[0]} is a usual code for pixels or tokens without one. Leave them "
            f"out with {arg('ignore', void_labels)}; or if it is a class, give it another number.",
            code="stray-labels",
        )
    run_scores, image, is_protected, sizes = masks.rows(label_map.coding.mirrored)
    scores = as_scores(run_scores, "The masks' scores")

    # Only a pixel's side was kept, so one class stands for each.
    other_class = next(label for label in label_map.sides if not label_map.sides[label])
    labels = np.where(is_protected, label_map.protected[0], other_class)
    group_keys = image if images.group is None else images.group[image]
    group, _ = numbered(group_keys)
    subgroup = None if images.subgroup is None else images.subgroup[image]
    runs = replace(
        images, labels=labels, is_protected=is_protected, group=group, subgroup=subgroup, sizes=sizes
    )
    return scores, runs


def mask_errors(masks: MaskScores, cut: Cut) -> dict[str, float]:
    """Return both errors at a threshold, as means over the images that have such pixels."""
    scores, image, is_protected, sizes = masks.rows(mirrored=cut.flags_high)
    is_released = cut.releases(scores)
    return {
        "type1": _mean_error(image, sizes, is_counted=is_protected, is_wrong=is_released),
        "type2": _mean_error(image, sizes, is_counted=~is_protected, is_wrong=~is_released),
    }


def _mean_error(
    image: Ints, sizes: Floats, is_counted: NDArray[np.bool_], is_wrong: NDArray[np.bool_]
) -> float:
    """Average, over the images, the share of counted pixels that are wrong. Return NaN if none is counted.

    Each argument has an entry for each run.
    """
    counted_sizes = np.where(is_counted, sizes, 0.0)
    wrong_sizes = np.where(is_wrong, counted_sizes, 0.0)
    n_counted = np.bincount(image, weights=counted_sizes)
    n_wrong = np.bincount(image, weights=wrong_sizes)
    has_pixels = n_counted > 0
    if not has_pixels.any():
        return np.nan
    return float(np.mean(n_wrong[has_pixels] / n_counted[has_pixels]))
