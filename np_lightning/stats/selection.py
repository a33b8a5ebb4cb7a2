"""Signs that the items with a label, or with a re-checked one, are no fair sample of all of them."""

from collections.abc import Iterator

import numpy as np

from np_lightning.stats.binomial import Floats
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import Label

_CLEARLY = 4.0  # standard errors
_MATERIAL_RATIO = 1.5  # a third of the misses could be hidden; a class that is left out seldom does as much
_PADDING = {-100, 255}  # by convention, these mark the places in a text or a mask that are no item
_UNEVEN_FALSE_ALARM = 1e-5


def labelled_by_score(
    scores: Floats, threshold: float, labels: HeldOutLabels, ignore: tuple[Label, ...]
) -> Iterator[str]:
    """`scores` are those of all items, ignored ones too, and are low for the protected class.

    Misses lie mostly just past the threshold, so it is there that a lack of labels hides them.
    """
    if labels.positions is None or (labels.group is not None and _PADDING & set(ignore)):
        return
    is_known = np.zeros(len(scores), dtype=bool)
    is_known[labels.positions] = True
    released = scores[scores > threshold]
    count = min(len(released), len(scores) - len(released)) // 2
    if not count:
        return
    flagged = is_known[scores <= threshold]
    near = is_known[(scores > threshold) & (scores <= np.partition(released, count)[count])]
    pooled = np.append(flagged, near).mean()
    # At worst, a group's items are labelled or left out together.
    alike = 1 if labels.group is None else np.bincount(labels.group)[labels.group].mean()
    error = np.sqrt(alike * pooled * (1 - pooled) * (1 / len(flagged) + 1 / len(near)))
    if flagged.mean() > max(_MATERIAL_RATIO * near.mean(), near.mean() + _CLEARLY * error):
        yield (
            f"{flagged.mean():.0%} of the items that are decided as protected have a known label, but only "
            f"{near.mean():.0%} of those just past the threshold, as when flagged items are reviewed first. "
            "If those left out may be protected, that hides misses, and the type I error can be far higher. "
            "Label a random sample, whatever its scores, and use that alone. If they cannot be protected, "
            "remove them rather than ignore them."
        )


def uneven_audit(labels: HeldOutLabels) -> Iterator[str]:
    """As data accumulate, a uniform audit must grow with them. The bound is Massart's."""
    if labels.audit is None or labels.audit.design is not None or not len(labels.audit.positions):
        return
    audited = labels.audit.positions
    shares = np.arange(1, len(audited) + 1) / len(audited)
    lead = shares - (audited + 1) / len(labels.values)
    at = int(lead.argmax())
    units = len(audited) if labels.group is None else len(np.unique(labels.group[audited]))
    if np.exp(-2 * units * max(lead[at], 0) ** 2) < _UNEVEN_FALSE_ALARM:
        yield (
            f"{shares[at]:.0%} of the re-checked items are among the first {audited[at] + 1:,} of "
            f"{len(labels.values):,}, so this says little or nothing about the later ones. Re-check the same "
            "share of every new batch, and add those answers to the audit."
        )
