"""Read one head's held-out items: find its classes and its direction, and reduce its scores to one each."""

from dataclasses import dataclass

import numpy as np

from np_lightning.stats.diagnostics.labels import more_columns_than_classes
from np_lightning.stats.inputs.answers import require_told_apart
from np_lightning.stats.inputs.given_items import GivenItems, require_one_label_each
from np_lightning.stats.inputs.labels import held_out_label_map, ignored_by_another_spelling, known_labels
from np_lightning.stats.inputs.masks import MaskScores, as_pixels
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import distinct
from np_lightning.stats.problem.rates import Sampling
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import HeadName


@dataclass(frozen=True)
class HeldOutHead:
    """One head's held-out items.

    Attributes:
        sample: The items whose label is not ignored.
        scores: One for each item that was given, ignored ones too, on the user's scale. Zeros if none were.
        diagnostics: What reading them brought up.
        stand_ins: The finite values that took the place of infinite scores, if there were any.
    """

    sample: Sample
    scores: Floats
    diagnostics: list[Diagnostic]
    stand_ins: tuple[float, ...] = ()

    def never_flagged(self) -> float | None:
        """Return the score of the items that no threshold flags, made low for the protected class."""
        return max(map(self.sample.coding.orient, self.stand_ins), default=None)


def read_held_out(items: GivenItems, name: HeadName = None, needs_others: bool = True) -> HeldOutHead:
    """Read a head's scores, labels and answers. `needs_others` refuses items that are all protected."""
    head = items.heads[name]
    settings = items.label_settings
    if isinstance(head.scores, MaskScores):
        return _read_masks(items, name)
    scores = np.zeros(items.n_items) if head.scores is None else items.scores_of(name)
    require_score_or_logits(scores)
    given_labels = np.full(len(scores), settings.protected[0]) if head.labels is None else head.labels
    labels, is_known = known_labels(given_labels, settings.ignore, settings.protected)
    require_one_label_each(scores, labels)

    classes = distinct(labels)
    if items.pool:
        classes = _with_absent_protected(classes, settings.protected)
    has_logits = scores.ndim == 2
    columns = scores.shape[1] if has_logits else items.origin.columns
    label_map = held_out_label_map(classes, settings, columns, needs_others)
    require_told_apart(head.audit, label_map.protected)
    sample, diagnostics = items.sample(name, labels, is_known, label_map, settings.higher is not None)

    if is_known is not None:
        diagnostics += ignored_by_another_spelling(given_labels, is_known, settings.ignore)
    if has_logits:  # columns that were reduced already have been checked where they came from
        diagnostics += more_columns_than_classes(sample)
    finite_scores, stand_ins = with_stand_ins(label_map.coding.reduce(scores))
    return HeldOutHead(sample, finite_scores, diagnostics, stand_ins)


def require_score_or_logits(scores: Floats) -> None:
    if scores.ndim not in (1, 2):
        raise CalibrationError(
            f"Expected one score, or one row of logits, per item; got shape {scores.shape}.",
            code="bad-scores",
        )


def _with_absent_protected(classes: list[Label], protected: tuple[Label, ...]) -> list[Label]:
    """Add the protected classes that an audit of a pool did not turn up, provided that it found one."""
    absent = [label for label in protected if not matching(label, classes)]
    if len(absent) == len(protected):
        return classes
    return sorted([*classes, *absent])


def _read_masks(items: GivenItems, name: HeadName) -> HeldOutHead:
    head = items.heads[name]
    if head.audit is not None or items.has_rates:
        raise CalibrationError(
            "Masks and tokens cannot be combined with an audit or with sampling_rates. Leave those out.",
            code="conflicting-settings",
        )
    classes = distinct(known_labels(head.labels, items.label_settings.ignore)[0])
    label_map = held_out_label_map(classes, items.label_settings, items.origin.columns, needs_others=True)
    no_labels = np.zeros(0, dtype=bool)  # the pixels bring theirs
    images = Sample(
        label_map,
        no_labels,
        no_labels,
        group=items.group,
        subgroup=items.subgroup,
        subgroup_names=items.subgroup_names,
        sampling=Sampling(split_method=items.origin.split.method),
        noise=head.noise,
    )
    scores, pixels = as_pixels(head.scores, images)
    return HeldOutHead(pixels, scores, [])
