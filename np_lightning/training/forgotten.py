"""Warnings for what a checkpoint's earlier calibration knew, and the next one does not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.heldout.stability import REDRAWN
from np_lightning.scoring.probe import same_scores
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.multilabel import AnyCalibration, records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import are_proportional


def forgotten_settings(
    earlier: Sequence[AnyCalibration], calibration: AnyCalibration, given: Mapping[str, Any]
) -> Iterator[str]:
    """Warnings for what was said of the data before, and is not said now."""
    before, now = [record for c in earlier for record in records_of(c)], records_of(calibration)
    if any(map(_has_groups, before)) and not any(map(_has_groups, now)):
        yield 'The checkpoint was calibrated by groups, and this is not. Pass rule="weighted" and groups=....'
    if any(record.subgroups for record in before) and not any(record.subgroups for record in now):
        yield "The checkpoint was calibrated by subgroups, and this is not. Pass subgroups=...."
    if any(map(_holds_for_any_noise, before)) and not any(record.audit for record in now):
        yield (
            "The checkpoint was calibrated with an audit, and this is not, so its promise no longer holds "
            "whatever the noise. Pass audit=... again."
        )
    rates = next(filter(None, map(_rates, before)), None)
    is_unsaid = given.get("sampling_rates") is None and _holds_for_any_noise(now[0])
    if rates and is_unsaid and not are_proportional(rates, _rates(now[0])):
        yield (
            "The checkpoint was calibrated with sampling rates, which this audit does not allow for. On such "
            'data that voids the promise. Use rule="weighted", and pass sampling_rates=...; equal ones, if '
            "these items were not sampled by label."
        )


def other_scores(
    before: Sequence[AnyCalibration],
    calibration: AnyCalibration,
    given: Mapping[str, Any],
    is_found_anew: bool,
) -> Iterator[str]:
    """Warnings where the scores are not those of before, though nothing was given to change them."""
    if (
        is_found_anew
        and REDRAWN not in calibration.warnings
        and any(_is_another_draw(c, calibration) for c in before)
    ):
        yield (
            "The data module gives as many held-out items as before, but other ones, so they may have been "
            "trained on, which voids the promise. Seed its split, as in random_split(..., generator=...)."
        )
    old, new = before[0].scoring if len(before) == 1 else None, calibration.scoring
    if old is None or new is None or new.path is None:
        return
    if old.precision != new.precision and "16" in old.precision and given["precision"] is None:
        yield f"The checkpoint was calibrated in {old.precision}, and this is not. Pass precision=...."
    lacks_scores = old.custom and not new.custom and given["scores_from"] is None
    lacks_labels = (
        old.path and "function" in old.path.labels and given["labels_from"] is None and not new.custom
    )
    if lacks_scores or lacks_labels:
        yield (
            "The checkpoint was calibrated through a function of yours, which cannot be stored. This takes "
            f"{new.path.score}, and the labels from {new.path.labels}. Pass the score_fn, scores_from or "
            "labels_from again."
        )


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
    sizes = {own.n0 + own.n1 + own.n_ignored for c in (earlier, calibration) for own in records_of(c)}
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


def _has_groups(record: Calibration) -> bool:
    return bool(record.weighting and record.weighting.groups)


def _holds_for_any_noise(record: Calibration) -> bool:
    return not find_rule(record.rule).condition(record)


def _rates(record: Calibration) -> Mapping[Any, float]:
    return dict(record.weighting.sampling_rates) if record.weighting else {}
