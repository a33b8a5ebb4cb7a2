"""`plan_audit` for one head, and the way of its answers back to a threshold."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from np_lightning.report import write_report
from np_lightning.stats.records.audit_design import pilot_units
from tests.commands import TARGET as FLAGS
from tests.commands import refusal, result, run
from tests.expect import may_warn, warns
from tests.stats.goals import TARGET, WEIGHTED
from tests.stats.populations import patients, population

SCORES, LABELS, TRUE = population(np.random.default_rng(1), 4000, "hard items")
PLAN = npl.plan_audit(SCORES, LABELS, 500, **TARGET)
AUDIT = PLAN.answer(TRUE[PLAN.positions])


def test_it_says_what_it_asks_for_and_survives_saving():
    assert f"Re-check {len(PLAN.positions)} of 4,000 labels, aimed" in str(PLAN)
    PLAN.save("plan.json")
    assert npl.AuditPlan.load("plan.json") == pickle.loads(pickle.dumps(PLAN)) == PLAN
    calibration = npl.calibrate(SCORES, LABELS, **WEIGHTED, audit=pickle.loads(pickle.dumps(AUDIT)))
    stored = json.loads(json.dumps(calibration.to_dict()))
    assert (stored["format_version"], npl.Calibration.from_dict(stored)) == (2, calibration)
    write_report(calibration, "report.html")
    with pytest.raises(ValueError, match="edited"):
        npl.AuditPlan.from_dict(PLAN.to_dict() | {"positions": PLAN.positions[1:]})


def test_the_design_depends_on_the_pilot_alone_which_is_not_counted():
    pilot = np.isin(np.arange(4000), pilot_units(4000, PLAN.design.pilot_draws, 0))
    assert not pilot[PLAN.positions].any()
    others = population(np.random.default_rng(2), 4000, "every miss is hidden")
    mixed = npl.plan_audit(
        np.where(pilot, SCORES, others[0]), np.where(pilot, LABELS, others[1]), 500, **TARGET
    ).design
    assert (mixed.edges, mixed.chances, mixed.guesses) == (
        PLAN.design.edges,
        PLAN.design.chances,
        PLAN.design.guesses,
    )


def test_the_margin_is_about_what_the_checks_buy():
    rng, gaps = np.random.default_rng(0), []
    for seed in range(40):
        scores, labels, true = population(rng, 4000, "hard items")
        plan = npl.plan_audit(scores, labels, 500, **TARGET, seed=seed)
        found = npl.calibrate(scores, labels, **WEIGHTED, audit=plan.answer(true[plan.positions]))
        gaps.append(0.1 - plan.margin - found.errors(scores, true)["type1"])
    assert abs(np.mean(gaps)) < 0.012


def test_it_refuses_other_data_but_not_rounding():
    wanted = npl.calibrate(SCORES, LABELS, **WEIGHTED, audit=AUDIT).threshold
    assert npl.calibrate(SCORES.round(3), LABELS, **WEIGHTED, audit=AUDIT).threshold == pytest.approx(
        wanted, abs=1e-3
    )
    order = np.arange(4000)
    order[np.flatnonzero(LABELS)[[0, 1]]] = order[np.flatnonzero(LABELS)[[1, 0]]]
    for scores, labels in (
        (SCORES[:-1], LABELS[:-1]),
        (SCORES, TRUE),
        (SCORES + 0.01, LABELS),
        (SCORES[order], LABELS),
    ):
        with pytest.raises(ValueError, match=r"planned for other data|The audit names position"):
            npl.calibrate(scores, labels, **WEIGHTED, audit=AUDIT)


def test_an_aimed_audit_serves_no_other_rule_and_needs_its_design():
    for rule in ("umbrella", "exact", "audited"):
        with pytest.raises(ValueError, match='planned for rule="weighted"'):
            npl.calibrate(SCORES, LABELS, **TARGET, rule=rule, audit=AUDIT)
    with pytest.raises((ValueError, npl.CalibrationWarning), match=r"plan\.answer|score differently"):
        npl.calibrate(SCORES, LABELS, **WEIGHTED, audit=dict(AUDIT))


def test_answers_in_any_form():
    by_position = pd.Series(TRUE[PLAN.positions], PLAN.positions)
    for answers in (by_position[::-1], by_position.to_dict(), by_position.reset_index(drop=True)):
        assert dict(PLAN.answer(answers)) == dict(AUDIT)
    for answers in (TRUE, by_position[1:]):
        with pytest.raises(ValueError, match=r"one per position|other positions"):
            PLAN.answer(answers)


@may_warn("guessed-direction")
def test_mirrored_named_and_ignored_labels():
    wanted = npl.calibrate(SCORES, LABELS, **WEIGHTED, audit=AUDIT).threshold
    names = np.array(["sick", "healthy", "?"])
    for sign, coded, options in (
        (-1, np.array([1, 0, -1]), {"protected": 1, "ignore": -1}),
        (1, names, {"protected": "sick", "ignore": "?"}),
    ):
        scores, labels, true = (
            sign * np.append([9, -9], SCORES),
            coded[np.append([2, 2], LABELS)],
            coded[np.append([0, 0], TRUE)],
        )
        plan = npl.plan_audit(scores, labels, 500, **TARGET, **options)
        found = npl.calibrate(scores, labels, **WEIGHTED, **options, audit=plan.answer(true[plan.positions]))
        assert (found.threshold, found.n_ignored) == (sign * wanted, 2)


def test_a_budget_that_cannot_certify_says_what_would():
    scores, labels, true = population(np.random.default_rng(0), 40_000, "hard items", share=0.01, shift=4)
    with pytest.raises(ValueError, match="It takes about") as refused:
        npl.plan_audit(scores, labels, 500, **TARGET)
    needed = int(str(refused.value).partition("about ")[2].split(", ")[0].replace(",", ""))
    assert 1500 < needed < 4000  # log(1 / delta) / (alpha * share) is 2,300
    plan = npl.plan_audit(scores, labels, 3 * needed, **TARGET)
    assert npl.calibrate(scores, labels, **WEIGHTED, audit=plan.answer(true[plan.positions])).type2 < 0.5
    with pytest.raises(ValueError, match="Even re-checking all"):
        npl.plan_audit(scores[:1000], labels[:1000], 500, **TARGET)


def test_a_uniform_audit_where_the_labels_say_little():
    rng, kinds = np.random.default_rng(0), []
    for seed in range(10):
        true = (rng.random(6000) > 0.2).astype(int)
        scores, labels = rng.normal(2.5 * true), true ^ (rng.random(6000) < 0.25)
        kinds.append(npl.plan_audit(scores, labels, 250, **TARGET, seed=seed).design.kind)
    assert kinds.count("uniform") >= 7
    assert len(npl.plan_audit(SCORES[:250], LABELS[:250], 200, **TARGET).positions) == 200


def test_the_estimator_plans_and_calibrates_without_fitting_again():
    x = SCORES[:, None]
    model = npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED, sampling_rates={0: 1, 1: 0.5}).fit(
        x, LABELS
    )
    fitted, plan = model.estimator_, model.plan_audit(x, LABELS, 800)
    model.calibrate(x, LABELS, plan.answer(TRUE[model.held_out_[plan.positions]]))
    assert model.estimator_ is fitted
    assert dict(model.calibration_.weighting.sampling_rates) == pytest.approx({0: 2 / 3, 1: 1 / 4})
    assert "the split fixed how many" in " ".join(model.calibration_.details().split())
    with pytest.raises(ValueError, match="not the X and y"):
        model.plan_audit(x[::-1], LABELS[::-1], 800)


def test_the_estimator_passes_on_its_groups():
    scores, true, group = patients(np.random.default_rng(0), 100, 5)
    model = npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED).fit(scores[:, None], true, groups=group)
    assert model.calibration_.weighting.groups == len(set(group[model.held_out_]))
    with warns("groups-ignored"):
        model.set_params(rule="exact").fit(scores[:, None], true, groups=group)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (("--groups", "patient"), {"groups": np.arange(4000) // 2}),
        (("--sampling-rates", "0=1,1=.5"), {"sampling_rates": {0: 1, 1: 0.5}}),
    ],
)
def test_from_a_table_through_a_sheet(flags, options):
    pd.DataFrame({"score": SCORES, "label": LABELS, "patient": np.arange(4000) // 2}).to_csv(
        "s.csv", index=False
    )
    assert "should buy a margin" in " ".join(
        run("audit", "s.csv", "--budget", 900, *FLAGS, *flags, "--out", "a.xlsx")[2].split()
    )
    sheet = pd.read_excel("a.xlsx").sample(frac=1, random_state=0)
    sheet["true_label"] = TRUE[sheet["position"]]
    sheet.to_csv("filled.csv", sep=";")
    plan = npl.plan_audit(SCORES, LABELS, 900, **TARGET, **options)
    wanted = npl.calibrate(SCORES, LABELS, **WEIGHTED, **options, audit=plan.answer(TRUE[plan.positions]))
    command = ("calibrate", "s.csv", *FLAGS, *flags, "--audit", "filled.csv")
    assert result(*command) == wanted.to_dict()
    assert "planned for" in refusal(*command, "--rule", "audited")
    for damaged in (
        sheet.drop(columns="audit_design"),
        sheet.drop(columns="item_key"),
        sheet.dropna(subset="audit_design"),
    ):
        damaged.to_csv("filled.csv")
        assert "back" in refusal(*command)
