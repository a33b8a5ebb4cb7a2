"""Seeded calls, by topic. Each topic yields the name of a call, and the facts of its result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

import np_lightning as npl
from tests.released.commit_9472675 import facts
from tests.released.commit_9472675.facts import Facts
from tests.released.commit_9472675.inputs import (
    EVEN,
    GRADES,
    LOOSE_TARGET,
    PLANS,
    POOL,
    RARE,
    REGIONS,
    THREE_HEADS,
    TWO_HEADS,
    UNSURE,
    PlanCase,
)
from tests.released.ebc373b.facts import digest, of_band, of_split
from tests.released.ebc373b.inputs import (
    BY_SITE,
    FEATURES,
    GROUPS,
    HEADS,
    LABELS,
    NOISE,
    RATES,
    SCORES,
    SITES,
    TARGET,
    TRUE,
)
from tests.released.ebc373b.seeded import estimator

Topic = Iterator[tuple[str, Any]]
REFUSED = "refused"


@cache
def planned(name: str) -> tuple[npl.AuditPlan, list[str]]:
    """Return the plan of one of the `PLANS`, and the codes that planning warned of."""
    plan, raised = facts.with_warnings(PLANS[name].plan)
    return plan, facts.codes(warning.diagnostic for warning in raised)


def plan_and_calibrate(name: str) -> Facts:
    case = PLANS[name]
    plan, codes = planned(name)
    calibration = case.calibrate(case.answer(plan))
    return {
        "plan": facts.of_plan(plan),
        "plan's codes": codes,
        "calibration": facts.of_calibration(calibration),
        "decisions": digest(calibration.predict(case.items.scores)),
    }


def _unless_refused(call: Callable[[], Any], describe: Callable[[Any], Facts]) -> Facts | str:
    try:
        result = call()
    except npl.CalibrationError:
        return REFUSED
    return describe(result)


def _advice(outcome: tuple[npl.AuditPlan, list[Any]]) -> Facts:
    plan, raised = outcome
    figures = {warning.code: warning.diagnostic.figures for warning in raised}
    return {"positions": digest(plan.positions), "codes": sorted(figures), "figures": figures}


def small_budgets() -> Topic:
    """Plan with budgets that are refused, that get advice on a larger one, and that just do."""
    budgets = {
        "aimed": (130, 150, 170, 200, 260),
        "aimed, rates": (260, 300, 350),
        "aimed, epsilon": (170, 200, 230),
        "aimed, ignore": (130, 150, 200),
        "uniform": (40, 50, 60),
        "several protected": (50, 60, 70, 90),
        "groups": (70, 80, 90),
        "2 subgroups": (230, 260),
        "2 heads": (130, 150),
        "2 heads, subgroups": (260, 300),
        "no labels": (22, 23),
        "no labels, subgroups": (40, 50),
    }
    for name, sizes in budgets.items():
        for budget in sizes:
            case = replace(PLANS[name], budget=budget)
            yield f"{name}, {budget}", _unless_refused(partial(facts.with_warnings, case.plan), _advice)


def stated_settings() -> Topic:
    """Calibrate on a plan's answers, while stating settings that the plan has too."""
    statements = {
        "nothing": {},
        "target": TARGET,
        "another alpha": {"alpha": 0.15},
        "another delta": {"delta": 0.2},
        "weighted": {"rule": "weighted"},
        "target and weighted": TARGET | {"rule": "weighted"},
        "umbrella": {"rule": "umbrella"},
        "exact": {"rule": "exact"},
        "audited": {"rule": "audited"},
        "epsilon": {"epsilon": 0.01},
    }
    for name in ("uniform", "uniform, epsilon", "aimed", "aimed, protecting 1", "2 heads", "no labels"):
        case = PLANS[name]
        audit = case.answer(planned(name)[0])
        for statement, stated in statements.items():
            outcome = _unless_refused(partial(case.calibrate, audit, **stated), facts.of_promise)
            # A rule that cannot use the audit must stay refused. Other refusals may be lifted.
            if outcome != REFUSED or "rule" in stated:
                yield f"{name}; {statement}", outcome


def chosen_audits() -> Topic:
    in_order = np.argsort(SCORES, kind="stable")
    for rule in ("audited", "umbrella", "exact"):
        choose = partial(npl.choose_audit, budget=300, rule=rule, seed=2)
        yield rule, digest(choose(LABELS))
        yield f"{rule}, protecting 1", digest(choose(LABELS, protected=1))
        yield f"{rule}, several protected", digest(choose(GRADES.labels, protected=[0, 1]))
        yield f"{rule}, ignore", digest(choose(UNSURE.labels, ignore=-1))
        yield f"{rule}, with scores", digest(choose(LABELS, scores=SCORES))
        yield f"{rule}, sorted by label", digest(choose(np.sort(LABELS)))
        yield f"{rule}, sorted by score", digest(choose(LABELS[in_order], scores=SCORES[in_order]))


def sorted_rows() -> Topic:
    """Plan for rows in the order of their scores, which then enter the seed."""
    for name, items in {"labels": RARE, "no labels": POOL}.items():
        order = np.argsort(items.scores, kind="stable")
        labels = None if items.labels is None else items.labels[order]
        yield name, facts.of_plan(npl.plan_audit(items.scores[order], labels, 600, **TARGET))


def _look_twice(case: PlanCase, first: Any, **stated: Any) -> Facts:
    second = npl.plan_second_look(first, case.items.labels)
    settled = case.answer(second)
    return {
        "positions": digest(second.positions),
        "answers": facts.of_answers(settled),
        "before": facts.of_calibration(case.calibrate(first, **stated)),
        "after": facts.of_calibration(case.calibrate(settled, **stated)),
        "left": npl.plan_second_look(settled, case.items.labels).positions,
    }


def second_looks() -> Topic:
    for name in (
        "aimed",
        "aimed, protecting 1",
        "aimed, ignore",
        "several protected",
        "groups",
        "2 subgroups",
        "2 heads, groups",
        "no labels",
    ):
        case = PLANS[name]
        yield name, _look_twice(case, case.answer_hastily(planned(name)[0]))
    for rule in ("audited", "exact"):
        positions = npl.choose_audit(LABELS, 500, rule)
        first = dict(zip(positions, EVEN.hasty_answers(positions), strict=True))
        yield f"chosen for {rule}", _look_twice(PLANS["uniform"], first, **TARGET, rule=rule)


def calibrations() -> Topic:
    """Calibrate without a plan, for the codes and estimates that this release added."""
    rate_per_item = np.where(SITES == "north", 1.0, 0.5)
    options = {
        "plain": {},
        "levels": NOISE,
        "overstated": {"m0": 0.6, "m1": 0.3},
        "exact, epsilon": NOISE | {"rule": "exact", "epsilon": 0.01},
        "original": {"rule": "original"},
        "rates by label": {"rule": "weighted", "sampling_rates": RATES},
        "rates by item": {"rule": "weighted", "sampling_rates": rate_per_item},
        "groups": {"rule": "weighted", "groups": GROUPS},
        "subgroups": BY_SITE | {"subgroups": SITES},
    }
    for name, stated in options.items():
        calibration = EVEN.calibrate(**TARGET, **stated)
        band = npl.np_roc(calibration, [0.05, 0.2])
        yield name, facts.of_calibration(calibration) | {"band": of_band(band)}
    yield "ties", facts.of_calibration(npl.calibrate(SCORES.round(), LABELS, **TARGET))
    yield "several protected", facts.of_calibration(GRADES.calibrate(**TARGET, protected=[0, 1]))
    yield "heads", facts.of_calibration(THREE_HEADS.calibrate(**TARGET, **NOISE, head_names=HEADS))


def _audit_of(name: str) -> Any:
    return PLANS[name].answer(planned(name)[0])


def evaluations() -> Topic:
    plain = EVEN.calibrate(**TARGET, rule="exact", **NOISE)
    aimed = RARE.calibrate(audit=_audit_of("aimed"))
    by_region = RARE.calibrate(audit=_audit_of("2 subgroups"), subgroups=REGIONS)
    heads = TWO_HEADS.calibrate(audit=_audit_of("2 heads"))
    pool = POOL.calibrate(audit=_audit_of("no labels"))
    shifted = RARE.scores + 1.5 * (REGIONS == "west")
    hasty = PLANS["aimed"].answer_hastily(planned("aimed")[0])
    settled = PLANS["aimed"].answer(npl.plan_second_look(hasty, RARE.labels))
    results = {
        "kept": npl.evaluate(plain, SCORES, TRUE),
        "broken": npl.evaluate(plain, SCORES + 0.6, TRUE, risk=0.01),
        "moved": npl.evaluate(plain, SCORES + 2),
        "levels": npl.evaluate(plain, SCORES + 0.3, LABELS, **NOISE),
        "groups": npl.evaluate(plain, SCORES + 0.3, TRUE, groups=GROUPS),
        "ignore": npl.evaluate(plain, SCORES, UNSURE.labels, ignore=-1),
        "aimed audit": npl.evaluate(by_region, RARE.scores, RARE.labels, audit=_audit_of("aimed")),
        "second look": npl.evaluate(aimed, RARE.scores, RARE.labels, audit=settled),
        "subgroups": npl.evaluate(by_region, shifted, RARE.true, subgroups=REGIONS),
        "subgroups, planned audit": npl.evaluate(
            aimed, RARE.scores, RARE.labels, audit=_audit_of("2 subgroups"), subgroups=REGIONS
        ),
        "heads": npl.evaluate(heads, TWO_HEADS.scores - np.array([0, 1]), TWO_HEADS.true),
        "heads, planned audit": npl.evaluate(
            heads, TWO_HEADS.scores, TWO_HEADS.labels, audit=_audit_of("2 heads, own levels")
        ),
        "calibrated on a pool": npl.evaluate(pool, SCORES + 0.6, TRUE),
    }
    for name, evaluation in results.items():
        yield name, facts.of_evaluation(evaluation)


def audit_estimator(model: Any, labels: Any = LABELS) -> Facts:
    """Plan an audit for a fitted estimator, and calibrate it on the answers."""
    fitted = facts.of_calibration(model.calibration_)
    plan = model.plan_audit(FEATURES, labels, 450)
    answers = TRUE[model.held_out_[plan.positions]]
    model.calibrate(FEATURES, labels, plan.answer(answers))
    return {
        "held_out": digest(model.held_out_),
        "fitted": fitted,
        "plan": facts.of_plan(plan),
        "audited": facts.of_calibration(model.calibration_),
        "decisions": digest(model.predict(FEATURES + 0.01)),
    }


def estimators() -> Topic:
    weighted = partial(estimator, rule="weighted", seed=5)
    yield "plain", audit_estimator(weighted().fit(FEATURES, LABELS))
    yield "protecting 1", audit_estimator(weighted(protected=1).fit(FEATURES, LABELS))
    yield "random split", audit_estimator(weighted(split_method="random").fit(FEATURES, LABELS))
    yield "rates", audit_estimator(weighted(sampling_rates=RATES).fit(FEATURES, LABELS))
    yield "groups", audit_estimator(weighted().fit(FEATURES, LABELS, groups=GROUPS))
    yield "ignore", audit_estimator(weighted(ignore=-1).fit(FEATURES, UNSURE.labels), UNSURE.labels)
    by_site = weighted().set_params(**LOOSE_TARGET).fit(FEATURES, LABELS, subgroups=SITES)
    yield "subgroups", audit_estimator(by_site)

    model = estimator(rule="audited", held_out=0.5).fit(FEATURES, LABELS, audit=dict(enumerate(TRUE[:600])))
    model.calibrate(FEATURES, LABELS, dict(enumerate(TRUE[:900])))
    yield "audit by row", facts.of_calibration(model.calibration_)


def splits() -> Topic:
    for method in ("stratified", "random", "chronological"):
        split = partial(npl.split_indices, LABELS, held_out=0.4, seed=5, split_method=method)
        yield method, of_split(split())
        yield f"{method}, groups", of_split(split(groups=np.arange(len(LABELS)) // 3))


TOPICS = {
    topic.__name__: topic
    for topic in (
        small_budgets,
        stated_settings,
        chosen_audits,
        sorted_rows,
        second_looks,
        calibrations,
        evaluations,
        estimators,
        splits,
    )
}
