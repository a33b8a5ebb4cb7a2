"""What a checkpoint's earlier calibrations offer to its next one, and warnings of what that one loses."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.scoring.probe import same_scores
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.problem.rates import Rates, are_proportional
from np_lightning.stats.resolving.resolve import CHECKPOINT, DEFAULT, PRECEDENCE, ResolvedSettings
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration, records_of
from np_lightning.training.naming import is_made_by, request_of

_DROPPED = {"groups": "groups-dropped", "subgroups": "subgroups-dropped", "audit": "audit-dropped"}


def predecessors(earlier: Sequence[AnyCalibration], stated: Mapping[str, Any]) -> list[AnyCalibration]:
    """Find the calibration that the `stated` settings replace; or else all those of their kind."""
    with_heads = [stored for stored in earlier if isinstance(stored, MultilabelCalibration)]
    single = [stored for stored in earlier if not isinstance(stored, MultilabelCalibration)]
    alike: Sequence[AnyCalibration] = with_heads if stated.get("task") else single
    may_be_for_one_head = bool(stated.get("name")) or "protected" in stated
    if not alike and not may_be_for_one_head:
        alike = with_heads
    candidates = earlier if stated.get("name") else alike
    replaced = [stored for stored in candidates if is_made_by(stored, stated)]
    return replaced or list(alike)


def carry_over(
    settings: ResolvedSettings, before: Sequence[AnyCalibration]
) -> tuple[ResolvedSettings, list[Diagnostic]]:
    """Let the first of the earlier calibrations offer its settings. Warn where the others differ from it."""
    if not before:
        return settings, []
    names = [name for name, sources in PRECEDENCE.items() if CHECKPOINT in sources]
    if settings["task"]:  # every head protects its ones
        names.remove("protected")
    if settings["score_fn"] is not None:  # it gives both the scores and the labels
        names.remove("scores_from")
        names.remove("labels_from")
    first, *others = [request_of(calibration).settings for calibration in before]
    settings = settings.with_offer(CHECKPOINT, {name: first.get(name) for name in names})

    guesses = []
    for name in names:
        is_taken_over = settings.sources[name] in (CHECKPOINT, DEFAULT)
        if is_taken_over and any(other.get(name) != first.get(name) for other in others):
            guesses.append(diagnose("guessed-from-first-calibration", setting=name, value=first.get(name)))
    return settings, guesses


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
