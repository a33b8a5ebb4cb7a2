"""Warn where a checkpoint's new calibration differs from its earlier ones in a way that may be a slip.

`before` holds the earlier calibrations that the new one follows. A calibration's `Request` has the `settings`
that it stored, the names of those that the user had `given`, and the names of the arguments that were
`supplied` but cannot be stored, such as groups, an audit or a function. Those cannot carry over.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from np_lightning.scoring.probe import same_scores
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.rates import Rates, are_proportional
from np_lightning.stats.records.scoring import Scoring, ScoringPath
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.training.naming import request_of

_CODE_IF_DROPPED = {"groups": "groups-dropped", "subgroups": "subgroups-dropped", "audit": "audit-dropped"}
_LEAST_CORRELATION = 0.6  # of the same items' scores in two precisions


def dropped_arguments(before: Sequence[AnyCalibration], calibration: AnyCalibration) -> Iterator[Diagnostic]:
    """Warn of what was said of the data or the model before, and is not said now."""
    supplied_before = {name for earlier in before for name in request_of(earlier).supplied}
    request = request_of(calibration)
    stated_now = {*request.settings, *request.given, *request.supplied}
    for name, code in _CODE_IF_DROPPED.items():
        if name in supplied_before and name not in stated_now:
            yield diagnose(code)
    if _audit_ignores_earlier_rates(before, calibration):
        yield diagnose("rates-dropped")
    if len(before) == 1:
        yield from _dropped_from_scoring(before[0].scoring, calibration.scoring, supplied_before, stated_now)


def _audit_ignores_earlier_rates(before: Sequence[AnyCalibration], calibration: AnyCalibration) -> bool:
    """Tell whether the items were said to be sampled by label, which the new audit does not allow for."""
    request = request_of(calibration)
    if "audit" not in request.supplied or "sampling_rates" in request.given:
        return False
    for earlier in before:
        earlier_rates = _sampling_rates(earlier)
        if earlier_rates:
            return not are_proportional(earlier_rates, _sampling_rates(calibration))
    return False


def _sampling_rates(calibration: AnyCalibration) -> Rates:
    """Return the rates by label that a calibration allowed for; with heads, the first one's."""
    first_head = next(iter(records_of(calibration).values()))
    if first_head.weighting is None:
        return {}
    return dict(first_head.weighting.sampling_rates)


def _dropped_from_scoring(
    old: Scoring | None, new: Scoring | None, supplied_before: set[str], stated_now: set[str]
) -> Iterator[Diagnostic]:
    """Warn of a half precision, or a function of the user's, that the new scores were computed without."""
    if old is None or new is None or new.path is None:
        return
    was_half = "16" in old.precision
    if was_half and old.precision != new.precision and "precision" not in stated_now:
        yield diagnose("precision-dropped", precision=old.precision)

    if "score_fn" in stated_now:  # it gives both the scores and the labels
        return
    had_function_for_scores = "score_fn" in supplied_before or "scores_from" in supplied_before
    lacks_scores = had_function_for_scores and "scores_from" not in stated_now
    lacks_labels = "labels_from" in supplied_before and "labels_from" not in stated_now
    if lacks_scores or lacks_labels:
        yield diagnose("function-dropped", score=new.path.score, labels=new.path.labels)


def other_items(before: Sequence[AnyCalibration], calibration: AnyCalibration) -> Iterator[Diagnostic]:
    """Warn if held-out data that was found anew, as by a data module, has other items than before."""
    already_warned = any(diagnostic.code == "split-redrawn" for diagnostic in calibration.diagnostics)
    if already_warned:
        return
    if any(_is_another_draw(earlier, calibration) for earlier in before):
        yield diagnose("other-held-out-items")


def _is_another_draw(earlier: AnyCalibration, calibration: AnyCalibration) -> bool:
    """Tell whether the same weights, read in the same way, give other scores for as many items."""
    old, new = earlier.scoring, calibration.scoring
    if old is None or new is None or old.path is None or new.path is None:
        return False
    if old.custom or new.custom:  # a function of the user's may have changed
        return False
    should_score_alike = (
        old.path.repeatable
        and old.path.score == new.path.score
        and old.path.parameters == new.path.parameters
    )
    if not should_score_alike:
        return False
    heads = [*records_of(earlier).values(), *records_of(calibration).values()]
    item_counts = {head.n0 + head.n1 + head.n_ignored for head in heads}
    if len(item_counts) > 1:
        return False
    return _first_scores_differ(old.path, new.path, same_precision=old.precision == new.precision)


def _first_scores_differ(old: ScoringPath, new: ScoringPath, same_precision: bool) -> bool:
    """Tell whether the scores of the first held-out items differ by more than rounding can explain."""
    old_spread = float(np.ptp(old.first_scores))
    # The tolerance of half precision, which either may have had.
    if same_scores(new.first_scores, old.first_scores, old_spread, "16-true"):
        return False
    if same_precision or len(new.first_scores) != len(old.first_scores):
        return True
    # Another precision can move scores further than that, but leaves them related.
    if old_spread == 0 or np.ptp(new.first_scores) == 0:  # equal scores have no correlation
        return False
    correlation = np.corrcoef(old.first_scores, new.first_scores)[0, 1]
    return bool(correlation < _LEAST_CORRELATION)
