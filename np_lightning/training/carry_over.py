"""What a checkpoint's next calibration takes over from the earlier ones, and warnings of what it loses."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.scoring.probe import same_scores
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.rates import Rates, are_proportional
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration, records_of
from np_lightning.stats.results.request import request_of
from np_lightning.training.naming import is_made_by

_DROPPED = {"groups": "groups-dropped", "subgroups": "subgroups-dropped", "audit": "audit-dropped"}


def predecessors(earlier: Sequence[AnyCalibration], given: Mapping[str, Any]) -> list[AnyCalibration]:
    """The calibration that the `given` arguments replace; or else all those of their kind."""
    with_heads = [c for c in earlier if isinstance(c, MultilabelCalibration)]
    alike: list[Any] = with_heads if given.get("task") else [c for c in earlier if c not in with_heads]
    if not alike and not given.get("name") and "protected" not in given:  # else it may be for one head
        alike = with_heads
    same = [c for c in (earlier if given.get("name") else alike) if is_made_by(c, given)]
    return same or alike


def carried_over(
    before: Sequence[AnyCalibration], given: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """The arguments that are not `given`, and warnings where the earlier calibrations differ on them.

    Falling back to a default would quietly bound the opposite error, or calibrate another score.
    """
    names = ["ignore", "task", "head_names", "class_axis"]
    if not given.get("task"):
        names.append("protected")
    if given.get("score_fn") is None:
        names += ["scores_from", "labels_from"]
    stored = [request_of(calibration).settings for calibration in before]
    carried = {name: stored[0].get(name) for name in names if stored and given.get(name) is None}
    differing = [name for name, value in carried.items() if any(other.get(name) != value for other in stored)]
    guesses = [
        diagnose("guessed-from-first-calibration", setting=name, value=carried[name]) for name in differing
    ]
    return {name: value for name, value in carried.items() if value is not None}, guesses


def protected_in(entry: Any) -> dict[str, Any]:
    """What may be left of a calibration that cannot be read, such as one of a newer format."""
    try:
        return {"protected": entry["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}


def dropped_arguments(before: Sequence[AnyCalibration], calibration: AnyCalibration) -> Iterator[Diagnostic]:
    """What was said of the data or the model before, and is not said now."""
    supplied, now = {name for own in before for name in request_of(own).supplied}, request_of(calibration)
    stated = {*now.settings, *now.given, *now.supplied}
    for name, code in _DROPPED.items():
        if name in supplied - stated:
            yield diagnose(code)
    rates = next(filter(None, map(_rates, before)), None)
    is_unsaid = "audit" in now.supplied and "sampling_rates" not in now.given
    if rates and is_unsaid and not are_proportional(rates, _rates(calibration)):
        yield diagnose("rates-dropped")

    old, new = before[0].scoring if len(before) == 1 else None, calibration.scoring
    if old is None or new is None or new.path is None:
        return
    if old.precision != new.precision and "16" in old.precision and "precision" not in stated:
        yield diagnose("precision-dropped", precision=old.precision)
    lacks_scores = supplied & {"score_fn", "scores_from"} and "scores_from" not in stated
    lacks_labels = "labels_from" in supplied - stated
    if (lacks_scores or lacks_labels) and "score_fn" not in stated:
        yield diagnose("function-dropped", score=new.path.score, labels=new.path.labels)


def _rates(calibration: AnyCalibration) -> Rates:
    weighting = next(iter(records_of(calibration).values())).weighting
    return dict(weighting.sampling_rates) if weighting else {}


def other_items(before: Sequence[AnyCalibration], calibration: AnyCalibration) -> Iterator[Diagnostic]:
    """For held-out data that was found anew, as by a data module, and should be the same."""
    is_known = any(diagnostic.code == "split-redrawn" for diagnostic in calibration.diagnostics)
    if not is_known and any(_is_another_draw(earlier, calibration) for earlier in before):
        yield diagnose("other-held-out-items")


def _is_another_draw(earlier: AnyCalibration, calibration: AnyCalibration) -> bool:
    """Whether the same weights, read in the same way, give other scores for as many items."""
    old, new = (
        c.scoring.path if c.scoring and not c.scoring.custom else None for c in (earlier, calibration)
    )
    if (
        old is None
        or new is None
        or not old.repeatable
        or (old.score, old.parameters) != (new.score, new.parameters)
    ):
        return False
    sizes = {
        own.n0 + own.n1 + own.n_ignored for c in (earlier, calibration) for own in records_of(c).values()
    }
    # The tolerance of half precision, which either may have had.
    spread = float(np.ptp(old.first_scores))
    if len(sizes) > 1 or same_scores(new.first_scores, old.first_scores, spread, "16-true"):
        return False
    precisions = {c.scoring.precision for c in (earlier, calibration) if c.scoring}
    if len(precisions) == 1 or len(new.first_scores) != len(old.first_scores):
        return True
    # Another precision can move scores further than that, but leaves them related.
    return bool(
        spread and np.ptp(new.first_scores) and np.corrcoef(old.first_scores, new.first_scores)[0, 1] < 0.6
    )
