"""Seeded calls of everything that came with format version 2, by topic."""

from inspect import signature

import numpy as np
from sklearn.linear_model import LogisticRegression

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
    callback,
    held_out_module,
)


def calibrate(scores=SCORES, labels=LABELS, **options):
    return npl.calibrate(scores, labels, **TARGET | options)


def calibrate_heads(labels=HEAD_LABELS, **options):
    return npl.calibrate_multilabel(HEAD_SCORES, labels, **TARGET | options, head_names=HEADS)


def aimed_plan():
    return npl.plan_audit(RARE_SCORES, RARE_LABELS, 600, **TARGET, seed=3)


def estimator(**options):
    # Solved to the last digits, which then do not depend on the release of scikit-learn.
    return npl.NoisyNPClassifier(LogisticRegression(solver="newton-cholesky", tol=1e-12), **TARGET, **options)


def plans():
    rare, usual = (RARE_SCORES, RARE_LABELS, RARE_TRUE), (SCORES, LABELS, TRUE)
    for name, (scores, labels, true), budget, options in (
        ("aimed", rare, 600, {}),
        ("aimed, protecting 1", (-RARE_SCORES, 1 - RARE_LABELS, 1 - RARE_TRUE), 600, {"protected": 1}),
        ("aimed, with rates", rare, 900, {"sampling_rates": RATES}),
        ("uniform", usual, 900, {}),
        ("whole groups", usual, 500, {"groups": GROUPS}),
        ("ignore", (SCORES, UNSURE, TRUE), 400, {"ignore": -1}),
    ):
        plan = npl.plan_audit(scores, labels, budget, **TARGET, seed=3, **options)
        found = calibrate(scores, labels, rule="weighted", audit=plan.answer(true[plan.positions]), **options)
        band = npl.np_roc(found, [0.05, 0.2])
        yield name, facts.of_plan(plan) | facts.of_calibration(found) | {"band": facts.of_band(band)}


def calibrations():
    audit = {position: TRUE[position] for position in npl.choose_audit(LABELS, 600, "audited", 1)}
    found = {
        "weighted": calibrate(rule="weighted"),
        "weighted, with levels": calibrate(rule="weighted", **NOISE),
        "weighted, with a chosen audit": calibrate(rule="weighted", audit=audit),
        "groups": calibrate(rule="weighted", groups=GROUPS),
        "groups, with levels": calibrate(rule="weighted", groups=GROUPS, **NOISE, protected=1),
        "rates": calibrate(rule="weighted", sampling_rates=RATES, audit=audit),
        "subgroups, with an audit": calibrate(rule="audited", subgroups=SITES, audit=audit),
        "subgroups of groups": calibrate(rule="weighted", subgroups=SITES, groups=GROUPS),
        "ignore": calibrate(labels=UNSURE, ignore=-1, **NOISE, seed=2),
        "ignore text": calibrate(labels=np.array(["Ill", "Well", "?"])[UNSURE], ignore="?", protected="Ill"),
        "no labels": calibrate(SCORES[TRUE == 0], None, rule="original"),
        "protected alone": calibrate(SCORES[TRUE == 1], TRUE[TRUE == 1], rule="original", protected=1),
    }
    for rule in ("umbrella", "exact", "original"):
        found[f"subgroups, {rule}"] = calibrate(rule=rule, subgroups=SITES, **BY_SITE, seed=2)
    return ((name, facts.of_calibration(calibration)) for name, calibration in found.items())


def heads():
    rows = {position: HEAD_TRUE[position] for position in range(0, len(HEAD_TRUE), 2)}
    found = {
        "joint": calibrate_heads(**NOISE, seed=2),
        "separate": calibrate_heads(alpha=[0.1, 0.2, 0.05], rule="exact", joint=False),
        "left out": calibrate_heads(m0={"mass": 0.95, "scar": 0.9}, m1=0.02, leave_out=["nodule"]),
        "ignore": calibrate_heads(HEAD_UNSURE, ignore=-1),
        "audit": calibrate_heads(rule="audited", audit=rows),
        "groups": calibrate_heads(rule="weighted", groups=GROUPS),
        "subgroups": calibrate_heads(subgroups=SITES),
    }
    for name, own in found.items():
        yield name, facts.of_calibration(own) | {"decisions": facts.digest(own.predict(HEAD_SCORES))}


def evaluations():
    one, new = calibrate(rule="exact", **NOISE), SCORES + 0.6
    audit = {position: TRUE[position] for position in npl.choose_audit(LABELS, 500, "audited", 1)}
    plan = npl.plan_audit(new, LABELS, 400, **TARGET)
    by_site = calibrate(subgroups=SITES, **BY_SITE)
    found = {
        "kept": npl.evaluate(one, SCORES, TRUE),
        "broken": npl.evaluate(one, new, TRUE, risk=0.01),
        "no labels": npl.evaluate(one, new),
        "moved": npl.evaluate(one, SCORES + 2),
        "levels": npl.evaluate(one, new, LABELS, **NOISE),
        "audit": npl.evaluate(one, new, LABELS, audit=audit),
        "planned audit": npl.evaluate(one, new, LABELS, audit=plan.answer(TRUE[plan.positions])),
        "rates": npl.evaluate(one, new, LABELS, audit=audit, sampling_rates=RATES),
        "groups": npl.evaluate(one, new, TRUE, groups=GROUPS),
        "ignore": npl.evaluate(one, new, UNSURE, ignore=-1),
        "subgroups": npl.evaluate(by_site, SCORES + (SITES == "south"), LABELS, subgroups=SITES, **BY_SITE),
        "heads": npl.evaluate(calibrate_heads(**NOISE), HEAD_SCORES - np.array([0, 1, 0]), HEAD_TRUE),
    }
    return ((name, facts.of_evaluation(evaluation)) for name, evaluation in found.items())


# Groups now go by coin unless this is given, since the released default broke the promise.
AS_RELEASED = (
    {"split_method": "stratified"} if "split_method" in signature(npl.split_indices).parameters else {}
)


def splits():
    for name, options in {
        "plain": {},
        "one share": {"held_out": 0.3, "protected": 1},
        "groups": {"groups": GROUPS},
        "text groups": {"groups": [f"p{key}" for key in GROUPS], "held_out": (0.5, 0.25)},
    }.items():
        yield name, facts.of_split(npl.split_indices(LABELS, seed=5, **options))
    for name, options in {
        "plain": {},
        "groups": {"groups": GROUPS},
        "heads": {"x": HEAD_FEATURES, "y": HEAD_LABELS},
        "heads and groups": {"x": HEAD_FEATURES, "y": HEAD_LABELS, "groups": GROUPS, "held_out": 0.3},
        "one class": {"rows": LABELS == 0},
        "copies": {"rows": WITH_COPIES},
        "copies and groups": {"rows": WITH_COPIES, "groups": GROUPS},
        "copies not looked for": {"rows": WITH_COPIES, "find_copies": False},
    }.items():
        yield (
            f"data module, {name}",
            facts.of_data_module(
                held_out_module(seed=5, **options, **(AS_RELEASED if "groups" in options else {}))
            ),
        )


def estimators():
    found = {
        "groups": estimator(rule="weighted", seed=5, **AS_RELEASED).fit(FEATURES, LABELS, groups=GROUPS),
        "subgroups": estimator(rule="exact", **BY_SITE).fit(FEATURES, LABELS, subgroups=SITES),
        "ignore": estimator(ignore=-1, protected=1, **NOISE).fit(FEATURES, UNSURE),
        "copies": estimator(**NOISE).fit(FEATURES[WITH_COPIES], LABELS[WITH_COPIES]),
    }
    for name, own in found.items():
        yield name, facts.of_calibration(own.calibration_) | {"held_out": facts.digest(own.held_out_)}


def state_keys():
    """Lightning finds a callback's state in a checkpoint by this key."""
    for name, options in {
        "defaults": {},
        "whole numbers": {"m0": 1, "m1": 0, "protected": 0},
        "single": {**NOISE, "epsilon": 0.01, "rule": "exact", "protected": 1, "seed": 3},
        "several protected": {"protected": [2, 0]},
        "text": {"protected": "Ill"},
        "named": {"name": "strict", "alpha": 0.01},
        "groups": {"rule": "weighted", "groups": GROUPS, "sampling_rates": RATES, "ignore": -1},
        "subgroup levels": {"subgroups": SITES, **BY_SITE},
        "subgroup levels by number": {"subgroups": "site", "m0": {2: 0.9, 1: 0.95}, "m1": {2: 0, 1: 0.05}},
        "heads": {"task": "multilabel"},
        "heads in lists": {"task": "multilabel", "alpha": [0.1, 0.2], "m0": [0.9, 0.95], "m1": 0.05},
        "heads by name": {
            "task": "multilabel",
            "head_names": HEADS[:2],
            "alpha": {"nodule": 0.2, "mass": 0.1},
            "m0": {"nodule": 0.9, "mass": 1},
        },
    }.items():
        yield name, callback(**options).state_key


TOPICS = {
    topic.__name__: topic
    for topic in (plans, calibrations, heads, evaluations, splits, estimators, state_keys)
}
