"""Which way the scores point, and what the decisions then mean."""

from dataclasses import replace

from np_lightning.stats.diagnostics.labels import stray_labels
from np_lightning.stats.diagnostics.threshold import BETTER_THAN_CHANCE
from np_lightning.stats.inputs.held_out import HeldOutHead
from np_lightning.stats.inputs.labels import LabelSettings
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test, summarise_sides
from np_lightning.stats.messages.diagnostic import diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import fold

_COMMON = 0.2  # of the items: a stray label that so many have may well be a class, as -1 on a scale is
# Between this and a refusal lie six standard errors, so no distribution of scores can get a threshold in both
# directions with more than negligible probability. Turning them round then costs none of delta.
_PLAINLY_REVERSED = 10  # standard errors
_REVERSED_AREA = 0.4  # under the ROC curve


def is_direction_open(sample: Sample, settings: LabelSettings) -> bool:
    """Tell whether the data may decide the direction: with two named classes, which have no "label 1"."""
    return sample.labels.dtype.kind == "U" and settings.higher is None and not sample.coding.grouped


def settle_direction(head: HeldOutHead, settings: LabelSettings) -> HeldOutHead:
    """Refuse scores that point the wrong way; but if the direction is open, turn it round, with a warning."""
    sample = head.sample
    summary = summarise_sides(sample.oriented(head.scores), sample.is_protected)
    if not (is_direction_open(sample, settings) and _are_plainly_reversed(summary, sample)):
        require_direction(summary, sample)
        return head
    turned = sample.pointing(not sample.coding.mirrored)
    protected, other = turned.coding.decisions
    guess = diagnose("guessed-direction", label=protected if turned.coding.mirrored else other)
    return replace(head, sample=turned, diagnostics=[guess, *head.diagnostics])


def _are_plainly_reversed(summary: ScoreSummary, sample: Sample) -> bool:
    area, standard_errors = rank_test(summary)
    worth0, worth1 = sample.independent_counts()
    standard_errors *= min(worth0 / sample.n0, worth1 / sample.n1) ** 0.5
    names = list(map(str, sample.coding.decisions))
    if sorted(names) != sorted(names, key=fold):  # as for Tumour and healthy, either order is alphabetical
        return standard_errors < -BETTER_THAN_CHANCE
    return standard_errors < -_PLAINLY_REVERSED and area < _REVERSED_AREA


def require_direction(summary: ScoreSummary, sample: Sample) -> None:
    """Refuse scores that are clearly higher for the protected class, where they should be lower."""
    if not points_the_wrong_way(summary):
        return
    # A third label turns the expected direction round, so then that is the cause to name.
    stray = next(stray_labels(sample), None)
    if stray is not None:
        raise CalibrationError(stray.sentences(), code="stray-labels")
    raise CalibrationError(diagnose("wrong-direction").sentences(), code="wrong-direction")


def require_decisions_as_labelled(sample: Sample, settings: LabelSettings) -> None:
    """Refuse stray labels that would turn the user's 0 and 1 round.

    With a third class, the decision 0 means protected, whatever the user's own coding.
    """
    sides = sample.label_map.sides
    is_coded_otherwise = sides.get(1) is True or sides.get(0) is False
    if not (sample.coding.grouped and settings.higher is not None and is_coded_otherwise):
        return
    stray = next(stray_labels(sample), None)
    if stray is not None and stray.figures["count"] <= _COMMON * len(sample.labels):
        raise CalibrationError(
            f"{stray.sentences()} If it is a class, merge it with another.", code="stray-labels"
        )
