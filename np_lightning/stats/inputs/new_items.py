"""Read new items for a stored calibration, in its classes and its direction."""

from typing import Any, NamedTuple

import numpy as np

from np_lightning.stats.diagnostics.scale import check_scale
from np_lightning.stats.inputs.answers import require_told_apart
from np_lightning.stats.inputs.arrays import scores_for
from np_lightning.stats.inputs.given_items import GivenItems, StoredHeads, gather, require_one_label_each
from np_lightning.stats.inputs.labels import ignored_labels, known_labels, new_label_map, which_are_known
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.record import Record
from np_lightning.stats.settings import MULTILABEL, DataSettings, HeadName


class NewHead(NamedTuple):
    """One head's new items.

    Attributes:
        scores: One for each item that was given, ignored ones too, on the threshold's scale.
        sample: The items whose label is known; None if there are no labels.
        diagnostics: What reading them brought up.
    """

    scores: Floats
    sample: Sample | None
    diagnostics: list[Diagnostic]


def gather_new_items(stored: StoredHeads, scores: Any, labels: Any, settings: DataSettings) -> GivenItems:
    """Take new items apart by the stored heads. The `ignore` of `settings` adds to the stored one."""
    first = next(record for record in stored.values() if record is not None)
    ignore = (*first.ignore, *ignored_labels(settings.ignore))
    settings = settings._replace(protected=first.coding.protected, ignore=ignore)
    if None not in stored:
        left_out = [name for name, record in stored.items() if record is None]
        settings = settings._replace(task=MULTILABEL, head_names=list(stored), leave_out=left_out)
    return gather(scores, labels, settings, stored=stored)


def read_new_head(items: GivenItems, name: HeadName, record: Record) -> NewHead:
    """Read a head's scores, and its labels and answers if it has any, as `record` had them."""
    head = items.heads[name]
    given_scores = items.scores_of(name)
    scores = _one_score_each(given_scores, record)
    diagnostics = check_scale(record, given_scores, scores)
    if head.labels is None:
        return NewHead(scores, None, diagnostics)

    ignore = items.label_settings.ignore
    stored_classes = LabelMap.of(record).sides
    # A head that has not been labelled yet need not hold up the others.
    if items.has_heads and not np.any(which_are_known(head.labels, ignore, stored_classes)[1]):
        return NewHead(scores, None, diagnostics)
    labels, is_known = known_labels(head.labels, ignore, stored_classes)
    require_one_label_each(scores, labels)
    classes = distinct(labels)
    label_map, about_unseen = new_label_map(record, classes, ignore)
    require_told_apart(head.audit, [label for label in classes if label_map.sides[label]])
    sample, guesses = items.sample(name, labels, is_known, label_map, is_direction_known=True)
    return NewHead(scores, sample, [*diagnostics, *about_unseen, *guesses])


def _one_score_each(given_scores: Floats, record: Record) -> Floats:
    scores = scores_for(record, given_scores)
    if scores.ndim == 1 and len(scores):
        return scores
    message = f"Expected one score per item, but got scores of shape {given_scores.shape}."
    if given_scores.ndim > 2:
        message += " For masks, flatten them, and pass each pixel's image as `groups`."
    raise CalibrationError(message, code="bad-scores")
