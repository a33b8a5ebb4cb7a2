"""Warnings for what a checkpoint's earlier calibration knew, and the next one does not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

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
    old, new = (c.scoring if c else None for c in (before[0] if len(before) == 1 else None, calibration))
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
    elif is_found_anew and old.path and old.path.repeatable and _is_another_draw(before[0], calibration):
        yield (
            "The data module gives as many held-out items as before, but other ones, so they may have been "
            "trained on, which voids the promise. Seed its split, as in random_split(..., generator=...)."
        )


def _is_another_draw(*pair: AnyCalibration) -> bool:
    def facts(calibration: AnyCalibration) -> tuple[Any, Any]:
        record, scoring = records_of(calibration)[0], calibration.scoring
        assert scoring is not None and scoring.path is not None
        size = record.n0 + record.n1 + record.n_ignored
        path = scoring.path
        return (size, scoring.precision, path.score, path.parameters), path.first_scores

    (old, old_scores), (new, new_scores) = map(facts, pair)
    return old == new and not same_scores(new_scores, old_scores, float(np.ptp(old_scores)), old[1])


def _has_groups(record: Calibration) -> bool:
    return bool(record.weighting and record.weighting.groups)


def _holds_for_any_noise(record: Calibration) -> bool:
    return not find_rule(record.rule).condition(record)


def _rates(record: Calibration) -> Mapping[Any, float]:
    return dict(record.weighting.sampling_rates) if record.weighting else {}
