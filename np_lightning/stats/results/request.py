"""What a stored calibration was asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from np_lightning.stats.problem.spec import Spec, Target
from np_lightning.stats.records.record import Request
from np_lightning.stats.records.scoring import LABELS_BY_FUNCTION, Scoring
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import RuleName


def new_request(spec: Spec, others: Mapping[str, Any], supplied: Iterable[str]) -> Request:
    """`others` are arguments about the model rather than the promise."""
    settings = {name: value for name, value in (spec.arguments() | dict(others)).items() if value is not None}
    return Request(settings, tuple(sorted(spec.given)), tuple(supplied))


def request_of(calibration: AnyCalibration) -> Request:
    return calibration.request or _migrated(calibration)


def _migrated(calibration: AnyCalibration) -> Request:
    """Version 0.1.0 stored no request, so this is as much of it as the result shows."""
    records, scoring = list(records_of(calibration).values()), calibration.scoring or Scoring()
    targets = {name: _target(head) if head else None for name, head in calibration.by_head().items()}
    first, path, joint = records[0], scoring.path, getattr(calibration, "joint", True)
    spec = Spec(
        targets,
        calibration.delta,
        joint,
        first.seed or 0,
        first.coding.protected,
        None,
        first.ignore,
        frozenset(),
    )
    others: dict[str, Any] = {
        "name": calibration.name,
        "precision": scoring.precision if "16" in scoring.precision else None,
    }
    if path is not None:
        others |= {"scores_from": path.scores_from, "labels_from": path.labels_from}
    if any(record.audit for record in records):  # its bounds were no claim of the user's
        others |= {"m0": None, "m1": None}
    supplied = {
        "groups": first.weighting and first.weighting.groups,
        "subgroups": first.subgroups,
        "audit": any(find_rule(own.rule).holds_for_any_noise(own.audit is not None) for own in records),
        "score_fn": scoring.custom,
        "labels_from": path and path.labels == LABELS_BY_FUNCTION,
    }
    return new_request(spec, others, [name for name, was_given in supplied.items() if was_given])


def _target(c: Calibration) -> Target:
    target = Target(c.alpha, c.delta, c.m0, c.m1, c.epsilon, cast(RuleName, c.rule))
    levels = {part.name: (part.m0, part.m1) for part in c.subgroups if c.m0 < 1}
    return replace(target, subgroup_levels=levels or None)
