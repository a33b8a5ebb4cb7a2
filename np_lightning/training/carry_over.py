"""What a checkpoint's earlier calibration says about the next one."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration, calibration_from_dict
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import are_proportional
from np_lightning.stats.settings import Settings


def protected_in(entry: Any) -> dict[str, Any]:
    """Falling back to class 0 would quietly bound the opposite error."""
    try:
        return {"protected": entry["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}


def reading_in(entry: Any) -> dict[str, Any]:
    """Falling back to the default would quietly calibrate another score, or on other labels."""
    try:
        return {name: entry["scoring"]["path"][name] for name in ("scores_from", "labels_from")}
    except (KeyError, TypeError):
        return {}


def forgotten_settings(entry: Any, calibration: AnyCalibration, settings: Settings) -> Iterator[str]:
    """Warnings for what was said of the data before, and is not said now."""
    before, now = [], _records(calibration)
    with suppress(CalibrationError):  # there is none, or one that is about to be replaced anyway
        before = _records(calibration_from_dict(entry))
    if any(map(_has_groups, before)) and not any(map(_has_groups, now)):
        yield 'The checkpoint was calibrated by groups, and this is not. Pass rule="weighted" and groups=....'
    if any(record.subgroups for record in before) and not any(record.subgroups for record in now):
        yield "The checkpoint was calibrated by subgroups, and this is not. Pass subgroups=...."
    rates = _rates(before[0]) if before else {}
    rests_on_audit = not find_rule(now[0].rule).condition(now[0])
    if (
        rates
        and rests_on_audit
        and settings.sampling_rates is None
        and not are_proportional(rates, _rates(now[0]))
    ):
        yield (
            "The checkpoint was calibrated with sampling rates, which this audit does not allow for. On such "
            'data that voids the promise. Use rule="weighted", and pass sampling_rates=...; equal ones, if '
            "these items were not sampled by label."
        )


def _records(calibration: AnyCalibration) -> list[Calibration]:
    if isinstance(calibration, MultilabelCalibration):
        return list(calibration.calibrated().values())
    return [calibration]


def _has_groups(record: Calibration) -> bool:
    return bool(record.weighting and record.weighting.groups)


def _rates(record: Calibration) -> Mapping[Any, float]:
    return dict(record.weighting.sampling_rates) if record.weighting else {}
