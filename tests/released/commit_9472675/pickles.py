"""Every public object: how the pickled one was made, and what is done with it after loading."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

import np_lightning as npl
from tests.released.commit_9472675 import facts
from tests.released.commit_9472675.facts import Facts
from tests.released.commit_9472675.inputs import EVEN, PLANS, RARE, REGIONS, THREE_HEADS, TWO_HEADS, Items
from tests.released.commit_9472675.seeded import audit_estimator
from tests.released.ebc373b import pickles as earlier
from tests.released.ebc373b.facts import digest, of_band, of_data_module, of_split, pick
from tests.released.ebc373b.inputs import (
    FEATURES,
    GROUPS,
    HEAD_FEATURES,
    HEAD_LABELS,
    HEADS,
    LABELS,
    NOISE,
    RATES,
    SCORES,
    SITES,
    TARGET,
    TRUE,
    UNSURE,
    Data,
    callback,
    fit,
    floats,
    held_out_module,
)
from tests.released.ebc373b.seeded import estimator

# How to make an object, and how to get facts from it.
Recipe = tuple[Callable[[], Any], Callable[[Any], Facts]]


def planned_audit(name: str) -> Any:
    case = PLANS[name]
    return case.answer(case.plan())


def second_look(name: str) -> Any:
    case = PLANS[name]
    return npl.plan_second_look(case.answer_hastily(case.plan()), case.items.labels)


def settled_audit(name: str) -> Any:
    return PLANS[name].answer(second_look(name))


def planned_calibration(name: str) -> Any:
    return PLANS[name].calibrate(planned_audit(name))


def twice_checked_calibration() -> npl.Calibration:
    return PLANS["aimed"].calibrate(settled_audit("aimed"))


def unplanned_second_look() -> Any:
    positions = npl.choose_audit(LABELS, 300)
    first = dict(zip(positions, EVEN.hasty_answers(positions), strict=True))
    return npl.plan_second_look(first, LABELS)


def unplanned_answers() -> Any:
    """Make an `AuditAnswers`, which has two looks and no plan."""
    second = unplanned_second_look()
    return second.answer(TRUE[second.positions])


def use_audit(name: str, audit: Any, **stated: Any) -> Facts:
    calibration = PLANS[name].calibrate(audit, **stated)
    return {"answers": facts.of_answers(audit), "calibration": facts.of_calibration(calibration)}


def use_plan(name: str, plan: npl.AuditPlan) -> Facts:
    plan.save("plan.json")
    npl.write_recheck_page(plan, lambda position: f"item {position}", "page.html")
    outcome = {"plan": facts.of_plan(plan), "survives saving": npl.AuditPlan.load("plan.json") == plan}
    return outcome | use_audit(name, PLANS[name].answer(plan))


def use_second_look(name: str, second: Any, **stated: Any) -> Facts:
    outcome = {"positions": digest(second.positions), "has a plan": second.plan is not None}
    return outcome | use_audit(name, PLANS[name].answer(second), **stated)


def use_calibration(items: Items, calibration: Any) -> Facts:
    scores = items.scores + 0.001
    one_head = calibration[0] if scores.ndim == 2 else calibration
    return facts.of_calibration(calibration) | {
        "decisions": digest(calibration.predict(scores)),
        "errors": calibration.errors(scores, items.true),
        "evaluation": facts.of_evaluation(npl.evaluate(calibration, scores, items.true)),
        "band": of_band(npl.np_roc(one_head, [0.05, 0.2])),
        "provenance": pick(calibration.provenance, "date version data digest"),
        "round trip": type(calibration).from_dict(calibration.to_dict()) == calibration,
        "prints": bool(calibration.brief() and calibration.details()),
    }


def evaluation_by_region() -> npl.Evaluation:
    shifted = RARE.scores + 1.5 * (REGIONS == "west")
    return npl.evaluate(planned_calibration("2 subgroups"), shifted, RARE.true, subgroups=REGIONS)


def evaluation_of_heads() -> npl.Evaluation:
    return npl.evaluate(planned_calibration("2 heads"), TWO_HEADS.scores - np.array([0, 1]), TWO_HEADS.true)


def use_evaluation(evaluation: npl.Evaluation) -> Facts:
    keys = dict.fromkeys(evaluation.to_dict(), True)
    return facts.of_evaluation(evaluation) | {"prints": bool(str(evaluation)), "keys": keys}


def diagnostic_of_a_head() -> npl.Diagnostic:
    [diagnostic] = [entry for entry in earlier.with_heads().diagnostics if entry.code == "overstated-noise"]
    return diagnostic


def use_diagnostic(diagnostic: npl.Diagnostic) -> Facts:
    prints = bool(diagnostic.message and str(diagnostic))
    return pick(diagnostic, "code head subgroup figures") | {"prints": prints}


def use_warning(warning: npl.CalibrationWarning) -> Facts:
    return earlier.use_exception(warning) | {
        "code": warning.code,
        "diagnostic": use_diagnostic(warning.diagnostic),
    }


def refusal(call: Callable[[], Any]) -> npl.CalibrationError:
    try:
        call()
    except npl.CalibrationError as error:
        return error
    raise AssertionError("the call was not refused")


def use_unfitted_estimator(model: Any) -> Facts:
    parameters = model.get_params(deep=False)
    del parameters["estimator"]
    return {"parameters": parameters} | audit_estimator(clone(model).fit(FEATURES, LABELS, groups=GROUPS))


def use_callback(calibrating: Any, data: Callable[[], Any] = Data, has_heads: bool = False) -> Facts:
    outcome = {"key": calibrating.state_key, "before": facts.of_calibration(calibrating.calibration)}
    fit([calibrating], data(), heads=has_heads)
    return outcome | {
        "key after training": calibrating.state_key,
        "after": facts.of_calibration(calibrating.calibration),
        "request": facts.of_request(calibrating.calibration),
    }


def callback_with_planned_audit() -> Any:
    """Plan the audit for the scores that the model has after one epoch."""
    model = fit([], Data()).lightning_module
    plan = npl.plan_audit(model(floats(FEATURES)).detach(), LABELS, 400, **TARGET)
    return callback(rule="weighted", audit=plan.answer(TRUE[plan.positions]))


def use_callback_with_planned_audit(calibrating: Any) -> Facts:
    """Training would change the scores, so this callback serves only to resume a finished run."""
    refusal(partial(fit, [calibrating], Data()))
    fit([], Data()).save_checkpoint("finished.ckpt")
    fit([calibrating], Data(), ckpt_path="finished.ckpt")
    return {"key": calibrating.state_key, "after": facts.of_calibration(calibrating.calibration)}


def use_data_module(data: Any, **options: Any) -> Facts:
    calibrating = callback(**options)
    fit([calibrating], data)
    return of_data_module(data) | facts.of_calibration(calibrating.calibration)


def use_split(split: Any) -> Facts:
    held_out = split.held_out
    options = {"sampling_rates": split.sampling_rates}
    plan = npl.plan_audit(SCORES[held_out], LABELS[held_out], 300, **TARGET, **options)
    audit = plan.answer(TRUE[held_out][plan.positions])
    calibration = npl.calibrate(SCORES[held_out], LABELS[held_out], audit=audit, **options)
    return of_split(split) | {"plan": facts.of_plan(plan), "calibration": facts.of_calibration(calibration)}


def _plan(name: str) -> Recipe:
    return PLANS[name].plan, partial(use_plan, name)


def _audit(name: str, make: Callable[[str], Any] = planned_audit) -> Recipe:
    return partial(make, name), partial(use_audit, name)


def _second_look(name: str) -> Recipe:
    return partial(second_look, name), partial(use_second_look, name)


def _planned_calibration(name: str) -> Recipe:
    return partial(planned_calibration, name), partial(use_calibration, PLANS[name].items)


_UNPLANNED = TARGET | {"rule": "audited"}

OBJECTS: dict[str, Recipe] = {
    "plan": _plan("aimed, epsilon"),
    "plan-heads": _plan("2 heads"),
    "plan-unlabelled": _plan("no labels, groups"),
    "audit": _audit("aimed, protecting 1"),
    "audit-heads": _audit("2 heads"),
    "audit-unlabelled": _audit("no labels, subgroups"),
    "audit-settled": _audit("aimed, ignore", settled_audit),
    "audit-unplanned": (unplanned_answers, partial(use_audit, "uniform", **_UNPLANNED)),
    "second-look": _second_look("aimed"),
    "second-look-heads": _second_look("2 heads"),
    "second-look-unplanned": (unplanned_second_look, partial(use_second_look, "uniform", **_UNPLANNED)),
    "calibration-plain": (partial(EVEN.calibrate, **TARGET), partial(use_calibration, EVEN)),
    "calibration-warned": (earlier.overstated, partial(use_calibration, EVEN)),
    "calibration-audited": (earlier.audited, partial(use_calibration, EVEN)),
    "calibration-weighted": _planned_calibration("groups, rates"),
    "calibration-subgroups": _planned_calibration("2 subgroups"),
    "calibration-heads": (earlier.with_heads, partial(use_calibration, THREE_HEADS)),
    "calibration-second-look": (twice_checked_calibration, partial(use_calibration, RARE)),
    "calibration-pool": _planned_calibration("no labels"),
    "band": earlier.OBJECTS["band"],
    "evaluation-subgroups": (evaluation_by_region, use_evaluation),
    "evaluation-heads": (evaluation_of_heads, use_evaluation),
    "evaluation-warned": (lambda: npl.evaluate(earlier.by_site(), SCORES + 1, TRUE), use_evaluation),
    "diagnostic": (diagnostic_of_a_head, use_diagnostic),
    "error": (lambda: refusal(partial(EVEN.calibrate, alpha=2, delta=0.1)), earlier.use_exception),
    "error-too-few-items": (earlier.refusal, earlier.use_exception),
    "warning": (earlier.warning, use_warning),
    "estimator-unfitted": (lambda: estimator(rule="weighted", split_method="random"), use_unfitted_estimator),
    "estimator-fitted": (
        lambda: estimator(rule="weighted").fit(FEATURES, LABELS, subgroups=SITES == "north"),
        audit_estimator,
    ),
    "callback-default": (callback, use_callback),
    "callback-heads": (
        lambda: callback(task="multilabel", head_names=HEADS, alpha=[0.1, 0.2, 0.1], leave_out=["scar"]),
        partial(use_callback, data=partial(Data, HEAD_FEATURES, HEAD_LABELS), has_heads=True),
    ),
    "callback-groups": (lambda: callback(rule="weighted", groups=GROUPS, sampling_rates=RATES), use_callback),
    "callback-audit": (callback_with_planned_audit, use_callback_with_planned_audit),
    "callback-fitted": (earlier.fitted_callback, partial(use_callback, data=partial(Data, y=UNSURE))),
    "data-groups": (
        lambda: held_out_module(slice(400), groups=GROUPS[:400], subgroups=np.arange(400) % 2),
        partial(use_data_module, rule="weighted"),
    ),
    "data-plain": (lambda: held_out_module(slice(150)), partial(use_data_module, alpha=0.2, **NOISE)),
    "classifier": earlier.OBJECTS["classifier"],
    "metric-type1": earlier.OBJECTS["metric-type1"],
    "metric-type2": earlier.OBJECTS["metric-type2"],
    "split": (lambda: npl.split_indices(LABELS, seed=5), use_split),
    "split-random": (lambda: npl.split_indices(LABELS, seed=5, split_method="random"), use_split),
}


def returned_objects() -> dict[str, Any]:
    """Name those whose attributes and methods cannot be found from a name in `np_lightning.__all__`."""
    calibrating = callback()
    fit([calibrating], Data())
    return earlier.returned_objects() | {
        "plan_second_look()": second_look("aimed"),
        "plan_second_look().answer()": unplanned_answers(),
        "Calibration.request": calibrating.calibration.request,
        "Calibration.sample_design": planned_calibration("no labels").sample_design,
        "Calibration.second_look": twice_checked_calibration().second_look,
    }
