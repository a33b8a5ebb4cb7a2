"""What is pinned of each kind of result, as plain data: its numbers, names and codes, never its wording.

A later release may add keys to a dict, but a list must stay as it is. See `tests.released.compare`.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

import np_lightning as npl
from tests.released.ebc373b import facts as earlier
from tests.released.ebc373b.facts import digest, pick

Facts = dict[str, Any]


def codes(diagnostics: Iterable[npl.Diagnostic]) -> list[str]:
    """List the codes in alphabetical order, each with the head and the subgroup that it concerns."""
    places = [(diagnostic.code, diagnostic.head, diagnostic.subgroup) for diagnostic in diagnostics]
    return sorted(" in ".join(filter(None, place)) for place in places)


def with_warnings(call: Callable[[], Any]) -> tuple[Any, list[Any]]:
    """Return the result of `call`, and the `CalibrationWarning`s that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", npl.CalibrationWarning)
        result = call()
    return result, [entry.message for entry in caught if entry.category is npl.CalibrationWarning]


def _pick_if_there(record: Any, names: str) -> Facts | None:
    return None if record is None else pick(record, names)


def _of_head(calibration: npl.Calibration | None) -> Facts | None:
    if calibration is None:  # a head that was left out
        return None
    facts = earlier.of_calibration(calibration) | pick(calibration, "precision prevalence rates_by")
    design = calibration.sample_design
    if design is not None:
        facts["sample_design"] = pick(design, "split_method rates_by pool")
        facts["unproved"] = bool(design.unproved)
    facts["second_look"] = _pick_if_there(
        calibration.second_look, "items unsettled done changed type2_if_settled"
    )
    return facts


def of_calibration(calibration: Any) -> Facts | None:
    if calibration is None:
        return None
    if isinstance(calibration, npl.MultilabelCalibration):
        facts = pick(calibration, "head_names delta joint name")
        facts["heads"] = [_of_head(head) for head in calibration.heads]
    else:
        facts = _of_head(calibration)
    return facts | {"codes": codes(calibration.diagnostics)}


def of_promise(calibration: Any) -> Facts:
    """Give the promise and its threshold alone, for calls that a later release may warn about."""
    if isinstance(calibration, npl.MultilabelCalibration):
        return {"heads": [head and of_promise(head) for head in calibration.heads]}
    return pick(calibration, "threshold rule alpha delta epsilon")


def of_request(calibration: Any) -> Facts:
    request = calibration.request
    return {
        "settings": request.settings,
        "given": sorted(request.given),
        "supplied": sorted(request.supplied),
    }


def of_evaluation(evaluation: npl.Evaluation) -> Facts:
    facts = earlier.of_evaluation(evaluation) | pick(evaluation, "precision prevalence")
    return facts | {"codes": codes(evaluation.diagnostics)}


def of_plan(plan: npl.AuditPlan) -> Facts:
    facts = earlier.of_plan(plan) | pick(plan, "settings classes n_rows")
    facts["heads"] = [[name, design.kind] for name, design in plan.heads]
    facts["inclusion"] = {"count": len(plan.inclusion), "sum": float(np.sum(plan.inclusion))}
    facts["format_version"] = plan.to_dict()["format_version"]
    return facts


def of_answers(audit: Mapping[Any, Any]) -> Facts:
    """Digest the answers that count, and those of each look. With heads, do so for each head."""
    if isinstance(audit, dict):
        return {name: of_answers(answers) for name, answers in audit.items()}
    looks = {"counted": audit, "first": audit.first_look, "second": audit.second_look}
    return {name: digest(earlier.plain(sorted(look.items()))) for name, look in looks.items()}
