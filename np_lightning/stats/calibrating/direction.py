"""Which way the scores point, and what the decisions then mean."""

from np_lightning.stats.diagnostics.labels import stray_labels
from np_lightning.stats.diagnostics.threshold import BETTER_THAN_CHANCE
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import ScoreSummary, points_the_wrong_way, rank_test, summarise_sides
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Spec
from np_lightning.stats.problem.spelling import fold

_COMMON = 0.2


def is_direction_open(sample: Sample, spec: Spec) -> bool:
    """Text has no "label 1". Alphabetical order is only a habit, so the data may overrule it."""
    return sample.labels.dtype.kind == "U" and spec.higher is None and not sample.coding.grouped


def settle_direction(sample: Sample, scores: Floats, spec: Spec) -> tuple[Sample, list[Diagnostic]]:
    """The sample, turned round if its direction is open and the scores plainly point the other way."""
    summary = summarise_sides(sample.oriented(scores), sample.is_protected)
    if is_direction_open(sample, spec) and _are_plainly_reversed(summary, sample):
        coding = sample.coding
        return sample.pointing(not coding.mirrored), [
            diagnose("guessed-direction", label=coding.decisions[coding.mirrored])
        ]
    require_direction(summary, sample)
    return sample, []


def _are_plainly_reversed(summary: ScoreSummary, sample: Sample) -> bool:
    area, z = rank_test(summary)
    own, other = sample.independent_counts()
    z *= min(own / sample.n0, other / sample.n1) ** 0.5
    names = list(map(str, sample.coding.decisions))
    if sorted(names) != sorted(names, key=fold):  # as for Tumour and healthy, either order is alphabetical
        return z < -BETTER_THAN_CHANCE
    # Between this and a refusal lie six standard errors, so no distribution of scores can get a threshold in
    # both directions with more than negligible probability. Turning them round then costs none of delta.
    return z < -10 and area < 0.4


def require_direction(summary: ScoreSummary, sample: Sample) -> None:
    if points_the_wrong_way(summary):
        # A third label turns the expected direction round, so then that is the cause to name.
        raise CalibrationError(str(next(stray_labels(sample), diagnose("wrong-direction"))))


def require_decisions_as_labelled(sample: Sample, spec: Spec) -> None:
    """With a third class the decision 0 means protected. Strays must not turn the user's 0 and 1 round."""
    sides = sample.label_map.sides
    if sample.coding.grouped and spec.higher is not None and (sides.get(1) or sides.get(0) is False):
        for stray in stray_labels(sample):
            if stray.figures["count"] > _COMMON * len(
                sample.labels
            ):  # it may well be a class, as -1 on a scale
                return
            raise CalibrationError(f"{stray} If it is a class, merge it with another.")
