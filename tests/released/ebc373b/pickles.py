"""Every public object: how the pickled one was made, and what is done with it after loading."""

import warnings

import numpy as np
import torch

import np_lightning as npl
from tests.released.ebc373b import facts
from tests.released.ebc373b.inputs import (
    BY_SITE,
    FEATURES,
    GROUPS,
    HEAD_FEATURES,
    HEAD_LABELS,
    HEAD_SCORES,
    HEAD_TRUE,
    HEAD_UNSURE,
    HEADS,
    LABELS,
    NOISE,
    RARE_LABELS,
    RARE_SCORES,
    RARE_TRUE,
    RATES,
    SCORES,
    SITES,
    TARGET,
    TRUE,
    UNSURE,
    WITH_COPIES,
    Data,
    callback,
    fit,
    floats,
    held_out_module,
)
from tests.released.ebc373b.seeded import aimed_plan, calibrate, calibrate_heads, estimator


def answered():
    plan = aimed_plan()
    return plan.answer(RARE_TRUE[plan.positions])


def use_audit(audit):
    found = calibrate(RARE_SCORES, RARE_LABELS, rule="weighted", audit=audit)
    answers = facts.digest([list(audit), list(audit.values())])
    return facts.of_calibration(found) | {"answers": answers, "kind": audit.design.kind}


def use_plan(plan):
    plan.save("plan.json")
    audit = plan.answer(RARE_TRUE[plan.positions])
    return facts.of_plan(plan) | use_audit(audit) | {"saved": npl.AuditPlan.load("plan.json") == plan}


def use_split(split):
    """A split's rates come from fixed counts, so the proof covers them only approximately."""
    held, rates = split.held_out, split.sampling_rates
    audit = dict(list(enumerate(TRUE[held]))[::2])
    found = calibrate(SCORES[held], LABELS[held], rule="weighted", audit=audit, sampling_rates=rates)
    assert found.weighting.approximate
    plan = npl.plan_audit(SCORES[held], LABELS[held], 300, **TARGET, sampling_rates=rates)
    return facts.of_split(split) | {"calibration": facts.of_calibration(found), "plan": facts.of_plan(plan)}


def use_evaluation(found):
    kept = {"warned": bool(found.warnings), "prints": bool(str(found))}
    return facts.of_evaluation(found) | kept | {"as dict": dict.fromkeys(found.to_dict(), True)}


def use_calibration(found):
    has_heads = isinstance(found, npl.MultilabelCalibration)
    scores, true = (HEAD_SCORES, HEAD_TRUE) if has_heads else (SCORES, TRUE)
    return facts.of_calibration(found) | {
        "decisions": facts.digest(found.predict(scores + 0.001)),
        "errors": found.errors(scores + 0.001, true),
        "evaluation": facts.of_evaluation(npl.evaluate(found, scores + 0.001, true)),
        "band": facts.of_band(npl.np_roc(found[0] if has_heads else found, [0.05, 0.2])),
        "provenance": facts.pick(found.provenance, "date version data digest"),
        "round trip": type(found).from_dict(found.to_dict()) == found,
        "warned": bool(found.warnings),
        "prints": bool(str(found)),
    }


def use_estimator(model, rows=slice(None)):
    x, y, true = FEATURES[rows], LABELS[rows], TRUE[rows]
    outcome = {
        "parameters": model.get_params(deep=False) | {"estimator": None, "sampling_rates": None},
        "rates": model.sampling_rates and sorted(model.sampling_rates.items()),
        "decisions": facts.digest(model.predict(FEATURES + 0.01)),
        "fitted": facts.of_calibration(model.calibration_),
        "warned": bool(model.calibration_.warnings),
    }
    plan = model.plan_audit(x, y, 300)
    model.calibrate(x, y, plan.answer(true[model.held_out_[plan.positions]]))
    return outcome | {"plan": facts.of_plan(plan), "audited": facts.of_calibration(model.calibration_)}


def use_estimator_with_copies(model):
    outcome = use_estimator(model, WITH_COPIES)
    assert model.calibration_.warnings, "the warning about copies must outlast a new calibration"
    return outcome


def use_callback(own, x=FEATURES, y=LABELS):
    before = facts.of_calibration(own.calibration)
    fit([own], Data(x, y), heads=y.ndim == 2, epochs=2)
    return {"key": own.state_key, "before": before, "after": facts.of_calibration(own.calibration)}


def fitted_callback():
    own = callback(**BY_SITE, subgroups=SITES, ignore=-1, protected=1, name="sites")
    fit([own], Data(y=UNSURE))
    return own


def use_data_module(data, **options):
    own = callback(**options)
    fit([own], data)
    return facts.of_data_module(data) | facts.of_calibration(own.calibration)


def classifier():
    own = callback(**NOISE)
    return npl.NPClassifier(fit([own], Data()).lightning_module, own.calibration)


def use_classifier(model):
    x = floats(FEATURES + 0.01)
    served = {"decisions": facts.digest(model(x).tolist()), "scores": model.score(x[:5])}
    return facts.of_calibration(model.calibration) | served | {"precision": model.scoring.precision}


def updated(metric):
    metric.update(floats(SCORES[:600]), torch.tensor(UNSURE[:600] if metric.calibration else LABELS[:600]))
    return metric


def use_metric(metric):
    before = metric.compute()
    metric.update(floats(SCORES[600:]), torch.tensor(UNSURE[600:] if metric.calibration else LABELS[600:]))
    return facts.pick(metric, "threshold protected m0 m1") | {"before": before, "after": metric.compute()}


def refusal():
    try:
        calibrate(SCORES[:10], LABELS[:10])
    except npl.CalibrationError as error:
        return error


def use_exception(error):
    kinds = (npl.CalibrationError, ValueError, npl.CalibrationWarning, UserWarning)
    return {"kinds": [isinstance(error, kind) for kind in kinds], "prints": bool(str(error))}


def warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", npl.CalibrationWarning)
        overstated()
    return caught[0].message


def overstated():
    return calibrate(m0=0.6, m1=0.3)


def weighted():
    plan = npl.plan_audit(SCORES, LABELS, 500, **TARGET, groups=GROUPS, sampling_rates=RATES)
    audit = plan.answer(TRUE[plan.positions])
    return calibrate(rule="weighted", groups=GROUPS, sampling_rates=RATES, audit=audit)


def audited():
    return calibrate(rule="exact", audit={p: TRUE[p] for p in npl.choose_audit(LABELS, 300, "exact")})


def by_site():
    return calibrate(labels=UNSURE, ignore=-1, subgroups=SITES, **BY_SITE)


def with_heads():
    return calibrate_heads(HEAD_UNSURE, ignore=-1, m0=[0.95, 1, 0.6], m1=[0.05, 0, 0.3], leave_out=["nodule"])


OBJECTS = {
    "plan": (aimed_plan, use_plan),
    "audit": (answered, use_audit),
    "split": (lambda: npl.split_indices(LABELS, seed=5), use_split),
    "evaluation-parts": (lambda: npl.evaluate(by_site(), SCORES + 1, TRUE, subgroups=SITES), use_evaluation),
    "evaluation-warned": (lambda: npl.evaluate(by_site(), SCORES + 1, TRUE), use_evaluation),
    "calibration-warned": (overstated, use_calibration),
    "calibration-audited": (audited, use_calibration),
    "calibration-subgroups": (by_site, use_calibration),
    "calibration-weighted": (weighted, use_calibration),
    "calibration-heads": (with_heads, use_calibration),
    "band": (lambda: npl.np_roc(audited(), np.array([0.05, 0.1, 0.2]), 0.9), facts.of_band),
    "error": (refusal, use_exception),
    "warning": (warning, use_exception),
    "estimator-groups": (
        lambda: estimator(rule="weighted").fit(FEATURES, LABELS, groups=GROUPS),
        use_estimator,
    ),
    "estimator-copies": (
        lambda: estimator(rule="weighted", sampling_rates=RATES).fit(
            FEATURES[WITH_COPIES], LABELS[WITH_COPIES]
        ),
        use_estimator_with_copies,
    ),
    "callback-single": (lambda: callback(**NOISE), use_callback),
    "callback-original": (lambda: callback(rule="original"), use_callback),
    "callback-heads": (
        lambda: callback(task="multilabel", head_names=HEADS, alpha=[0.1, 0.2, 0.1], leave_out=["scar"]),
        lambda own: use_callback(own, HEAD_FEATURES, HEAD_LABELS),
    ),
    "callback-fitted": (fitted_callback, lambda own: use_callback(own, y=UNSURE)),
    "data-groups": (
        lambda: held_out_module(slice(600), groups=GROUPS[:600] // 2),
        lambda data: use_data_module(data, rule="weighted"),
    ),
    "data-copies": (
        lambda: held_out_module(WITH_COPIES[np.r_[:500, -100:0]]),
        lambda data: use_data_module(data, **NOISE),
    ),
    "classifier": (classifier, use_classifier),
    "metric-type1": (lambda: updated(npl.TypeIError(by_site(), **NOISE)), use_metric),
    "metric-type2": (lambda: updated(npl.TypeIIError(1.0, protected=1)), use_metric),
}


def returned_objects():
    """Those whose attributes and methods cannot be found from a name in `np_lightning.__all__`."""
    split, found = npl.split_indices(LABELS), weighted()
    return {
        "split_indices()": split,
        "split_indices().sampling_rates": split.sampling_rates,
        "np_roc()": npl.np_roc(found, [0.1]),
        "AuditPlan.answer()": answered(),
        "AuditPlan.design": aimed_plan().design,
        "Calibration.audit": audited().audit,
        "Calibration.coding": found.coding,
        "Calibration.provenance": found.provenance,
        "Calibration.scoring": classifier().calibration.scoring,
        "Calibration.subgroups[0]": by_site().subgroups[0],
        "Calibration.summary": found.summary,
        "Calibration.weighting": found.weighting,
        "HeldOutDataModule()": held_out_module(),
        "NoisyNPClassifier.fit()": estimator().fit(FEATURES, LABELS),
    }
