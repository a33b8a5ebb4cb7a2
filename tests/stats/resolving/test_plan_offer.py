"""No way in loses a plan's epsilon, or takes another rule than the plan's in silence."""

import pickle
from types import MappingProxyType

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests.expect import warns
from tests.stats.goals import TARGET, WEIGHTED
from tests.stats.rechecking import LABELS, SCORES, TRUE

RNG = np.random.default_rng(5)
FINDINGS = (RNG.random((4000, 2)) < 0.4).astype(int)
HEAD_SCORES = RNG.normal(3 * FINDINGS)
X = RNG.normal(2 * TRUE[:, None], size=(len(TRUE), 2))


def answered(plan, true):
    return plan.answer(true[plan.positions])


def head_audit(head, **settings):
    plan = npl.plan_audit(HEAD_SCORES[:, head], FINDINGS[:, head], 900, **TARGET, protected=1, **settings)
    return answered(plan, FINDINGS[:, head])


def test_the_estimator_applies_a_plans_epsilon_unless_it_has_its_own():
    model = npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED, held_out=0.5).fit(X, LABELS)
    scores, labels, true = (
        model.score_samples(X[model.held_out_]),
        LABELS[model.held_out_],
        TRUE[model.held_out_],
    )
    audit = answered(npl.plan_audit(scores, labels, 900, **TARGET, epsilon=0.03), true)
    wanted = npl.calibrate(scores, labels, audit=audit, epsilon=0.03)
    for calibrated in (model.calibrate(X, LABELS, audit), clone(model).fit(X, LABELS, audit=audit)):
        assert (calibrated.calibration_.epsilon, calibrated.calibration_.threshold) == (
            0.03,
            wanted.threshold,
        )
    assert model.set_params(epsilon=0.01).calibrate(X, LABELS, audit).calibration_.epsilon == 0.01


@pytest.mark.parametrize("container", [list, lambda audits: dict(zip("01", audits, strict=True))])
def test_a_plan_for_each_head_keeps_its_own_epsilon(container):
    audit = container([head_audit(0, epsilon=0.03), head_audit(1)])
    heads = npl.calibrate_multilabel(HEAD_SCORES, FINDINGS, **WEIGHTED, audit=audit)
    assert [head.epsilon for head in heads] == [0.03, 0]
    heads = npl.calibrate_multilabel(HEAD_SCORES, FINDINGS, **WEIGHTED, audit=audit, epsilon={1: 0.01})
    assert [head.epsilon for head in heads] == [0.03, 0.01]


@pytest.mark.parametrize("container", [dict, MappingProxyType])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_heads_from_different_plans_keep_their_epsilons_in_any_order(order, container):
    named = {"head_names": ["a", "b"]}
    of_both = answered(npl.plan_audit(HEAD_SCORES, FINDINGS, 1200, **TARGET, **named), FINDINGS)
    answers = {"a": of_both["a"], "b": head_audit(1, epsilon=0.03)}
    audit = container({name: answers[name] for name in order})
    heads = npl.calibrate_multilabel(HEAD_SCORES, FINDINGS, **WEIGHTED, **named, audit=audit)
    assert [head.epsilon for head in heads] == [0, 0.03]


def test_some_heads_of_a_plan_for_all_keep_their_epsilon():
    plan = npl.plan_audit(HEAD_SCORES, FINDINGS, 1200, **TARGET, epsilon=0.02, head_names=["a", "b"])
    audit = {"a": answered(plan, FINDINGS)["a"]}
    scores, labels = HEAD_SCORES[:, :1], FINDINGS[:, :1]
    heads = npl.calibrate_multilabel(scores, labels, **WEIGHTED, audit=audit, head_names=["a"])
    assert [head.epsilon for head in heads] == [0.02]


def test_the_estimators_own_plan_keeps_its_epsilon_and_its_draw():
    model = npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED, held_out=0.5).fit(X, LABELS)
    positions = model.plan_audit(X, LABELS, 900).positions
    plan = model.set_params(epsilon=0.03).plan_audit(X, LABELS, 900)
    held_out = model.held_out_
    audit = answered(plan, TRUE[held_out])
    calibration = npl.calibrate(model.score_samples(X[held_out]), LABELS[held_out], audit=audit)
    assert (calibration.epsilon, plan.positions) == (0.03, positions)


def test_one_head_of_a_plan_for_all_keeps_its_epsilon():
    plan = npl.plan_audit(HEAD_SCORES, FINDINGS, 1200, **TARGET, epsilon=[0.01, 0.02], head_names=["a", "b"])
    audit = answered(plan, FINDINGS)
    alone = npl.calibrate(HEAD_SCORES[:, 1], FINDINGS[:, 1], **WEIGHTED, protected=1, audit=audit["b"])
    assert alone.epsilon == 0.02
    heads = npl.calibrate_multilabel(HEAD_SCORES, FINDINGS, audit=audit, epsilon={"a": 0.03})
    assert [head.epsilon for head in heads] == [0.03, 0.02]


def test_a_stated_alpha_keeps_the_default_rule_and_warns():
    audit = answered(npl.plan_audit(SCORES, LABELS, 3000, **TARGET), TRUE)
    assert audit.design.kind == "uniform"
    with warns("plan-rule-unused", rule="umbrella"):
        unnamed = npl.calibrate(SCORES, LABELS, **TARGET, audit=audit)
    confirmed = npl.calibrate(SCORES, LABELS, **TARGET, audit=audit, rule="umbrella")
    assert (unnamed.rule, unnamed.threshold) == ("umbrella", confirmed.threshold)
    assert type(unnamed.rule) is str
    assert npl.calibrate(SCORES, LABELS, audit=audit).rule == "weighted"


def test_the_estimator_tells_a_default_rule_from_a_typed_one_through_clones_and_pickles():
    default = npl.NoisyNPClassifier(LogisticRegression(), **TARGET, held_out=0.5)
    model = pickle.loads(pickle.dumps(clone(default))).fit(X, LABELS)
    audit = answered(model.plan_audit(X, LABELS, 1500), TRUE[model.held_out_])
    with warns("plan-rule-unused"):
        model.calibrate(X, LABELS, audit)
    assert not model.set_params(rule="umbrella").calibrate(X, LABELS, audit).calibration_.diagnostics


def test_a_plan_does_not_change_the_key_of_a_callbacks_state():
    audit = answered(npl.plan_audit(SCORES, LABELS, 900, **TARGET, epsilon=0.03), TRUE)
    resumed = npl.NoisyNPCalibration(**WEIGHTED, audit=audit)
    assert resumed.state_key == npl.NoisyNPCalibration(**WEIGHTED).state_key
