"""A sampling rate per item, infinite scores, a judge's known errors, and the estimate of precision."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_score

import np_lightning as npl
from tests import commands
from tests.draws import sampling_error
from tests.expect import CLAIM, NOISE_MODEL, OVERSTATED, PICKED, may_warn, warns

TARGET = {"alpha": 0.1, "delta": 0.1}
EXACT, WEIGHTED = {**TARGET, "rule": "exact"}, {**TARGET, "rule": "weighted"}


def population(seed, n=4000, share=0.3, shift=0.0):
    """Protected items are N(shift, 1), and the others N(2.5, 1)."""
    rng = np.random.default_rng(seed)
    labels = (rng.random(n) > share).astype(int)
    return rng.normal(np.where(labels, 2.5, shift)), labels


def reviewed(seed, rate_of, n=20_000, **options):
    scores, labels = population(seed, n, **options)
    read = np.random.default_rng([seed, 1]).random(n) < rate_of(scores)
    return scores[read], labels[read], rate_of(scores[read])


def by_side(cut):
    return lambda scores: np.where(scores <= cut, 1, 0.05)


def smooth(scores):
    return 0.1 + 0.9 * stats.norm.sf(scores)


CALIBRATION = npl.calibrate(*population(0), **EXACT)


@may_warn(PICKED)
@pytest.mark.parametrize("audited", [False, True])
@pytest.mark.parametrize("rate_of", [by_side(0.8), smooth])
def test_a_rate_per_item_keeps_the_promise(rate_of, audited):
    def type1(seed):
        scores, labels, rates = reviewed(seed, rate_of, 8000)
        audit = {at: labels[at] for at in npl.choose_audit(labels, len(labels) // 2, seed=seed)}
        found = npl.calibrate(
            scores, labels, **WEIGHTED, sampling_rates=rates, audit=audit if audited else None
        )
        return stats.norm.sf(found.threshold)

    errors = np.array([type1(seed) for seed in range(80)])
    assert np.mean(errors > 0.1) <= 0.1 + sampling_error(0.1, 80)
    assert errors.mean() > 0.02
    assert stats.norm.sf(npl.calibrate(*reviewed(0, rate_of)[:2], **WEIGHTED).threshold) > 0.15


def test_rates_per_item_that_follow_the_labels_are_the_rates_by_label():
    scores, labels = population(0)
    about = WEIGHTED | {"audit": {at: labels[at] ^ (at % 20 == 0) for at in npl.choose_audit(labels, 2000)}}
    by_label = npl.calibrate(scores, labels, **about, sampling_rates=pd.Series({0: 1, 1: 0.4}))
    by_item = npl.calibrate(scores, labels, **about, sampling_rates=pd.Series(np.where(labels, 0.2, 0.5)))
    assert by_item.threshold == by_label.threshold != npl.calibrate(scores, labels, **about).threshold
    assert (by_item.type2, by_item.precision) == pytest.approx((by_label.type2, by_label.precision))


def evaluated(seed, shift):
    scores, labels, rates = reviewed(seed, by_side(CALIBRATION.threshold), shift=shift)
    return npl.evaluate(CALIBRATION, scores, labels, sampling_rates=rates)


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_evaluate_undoes_a_review_of_all_flagged_items_and_few_others(shift):
    found = [evaluated(seed, shift) for seed in range(30)]
    recall, false_alarms = stats.norm.cdf(CALIBRATION.threshold - np.array([shift, 2.5]))
    flagged = 0.3 * recall + 0.7 * false_alarms
    for name, truth in (("type1", 1 - recall), ("flagged", flagged), ("precision", 0.3 * recall / flagged)):
        values = [getattr(own, name) for own in found]
        assert np.mean(values) == pytest.approx(truth, abs=3.5 * stats.sem(values))
    assert {own.broken for own in found} == {shift > 0}
    assert shift or not any(own.moved for own in found)


def test_such_a_review_is_noticed_without_its_rates():
    with warns("thinned-at-threshold"):
        npl.evaluate(CALIBRATION, *reviewed(0, by_side(CALIBRATION.threshold), shift=1.0)[:2])


def test_a_calibration_with_rates_per_item_is_a_fair_reference():
    scores, labels, rates = reviewed(0, smooth)
    made = npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates)
    stored, (new, truth) = npl.Calibration.from_dict(made.to_dict()), population(1, 20_000)
    with warns("rates-missing"):
        npl.evaluate(stored, new, truth)
    found = npl.evaluate(stored, new, truth, sampling_rates=np.ones(len(new)))
    assert not found.moved
    assert found.flagged_before == pytest.approx(found.flagged, abs=0.03)


def test_rates_that_cannot_be_used_are_refused():
    scores, labels = population(0, 500)
    rates = smooth(scores)
    for call, cause in [
        (lambda: npl.calibrate(scores, labels, **EXACT, sampling_rates=rates), 'Only rule="weighted"'),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates[1:]),
            "one rate per item: 500",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=pd.Series(rates[1:])),
            "499 entries",
        ),
        (lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates * labels), "must be above 0"),
        (
            lambda: npl.calibrate(
                scores, pd.Series(labels), **WEIGHTED, sampling_rates=pd.Series(rates)[::-1]
            ),
            "another index",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=dict(enumerate(rates))),
            "as a list",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates * np.nan),
            "nan at position 0",
        ),
        (lambda: npl.plan_audit(scores, labels, 200, **TARGET, sampling_rates=rates), "by label"),
        (lambda: npl.NoisyNPCalibration(**WEIGHTED, sampling_rates=rates), "by label"),
        (
            lambda: npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED, sampling_rates=rates).fit(
                scores[:, None], labels
            ),
            "by label",
        ),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            call()


def test_the_commands_take_a_column_of_rates():
    scores, labels, rates = reviewed(0, smooth)
    pd.DataFrame({"score": scores, "label": labels, "chance": rates}).to_csv("read.csv", index=False)
    flags = "read.csv", "--sampling-rates", "chance"
    made = commands.result("calibrate", *flags, *commands.TARGET, "--rule", "weighted", "--out", "c.json")
    expected = npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates)
    assert made["threshold"] == expected.threshold
    assert commands.result("evaluate", "c.json", *flags)["type1"] == pytest.approx(
        npl.evaluate(expected, scores, labels, sampling_rates=rates).type1
    )


def detections(seed, unseen):
    """High for objects, which are protected. Some get no box."""
    scores, labels = population(seed)
    return np.where(np.random.default_rng([seed, 1]).random(4000) < unseen, -np.inf, -scores), 1 - labels


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact", "weighted"])
def test_items_that_are_never_flagged_count_as_misses(rule):
    found = [npl.calibrate(*detections(seed, 0.04), **TARGET, protected=1, rule=rule) for seed in range(60)]
    missed = 0.04 + 0.96 * stats.norm.cdf([own.threshold for own in found])
    assert np.mean(missed > 0.1) <= 0.1 + sampling_error(0.1, 60)
    stored = npl.Calibration.from_dict(json.loads(json.dumps(found[0].to_dict(), allow_nan=False)))
    assert stored.predict([-np.inf, np.inf]).tolist() == [0, 1]
    new = npl.evaluate(stored, *detections(99, 0.04))
    assert (new.broken, new.moved) == (False, False)
    assert npl.evaluate(stored, *detections(99, 0.2)).broken
    with pytest.raises(npl.CalibrationError, match="is out of reach"):
        npl.calibrate(*detections(0, 0.15), **TARGET, protected=1, rule=rule)


def test_a_table_may_have_infinite_scores():
    scores, labels = detections(0, 0.04)
    pd.DataFrame({"score": scores, "label": labels}).to_csv("boxes.csv", index=False)
    made = commands.result("calibrate", "boxes.csv", *commands.TARGET, "--protected", 1, "--out", "c.json")
    assert made["threshold"] == npl.calibrate(scores, labels, **TARGET, protected=1).threshold
    Path("spaced.csv").write_text(Path("boxes.csv").read_text().replace("-inf", " -Inf"))
    again = commands.result("calibrate", "spaced.csv", *commands.TARGET, "--protected", 1)
    assert again["threshold"] == made["threshold"]
    commands.ok("predict", "c.json", "boxes.csv", "--out", "decided.csv")
    assert pd.read_csv("decided.csv")["decision"].tolist() == (scores >= made["threshold"]).tolist()


def test_a_judge_s_sensitivity_and_specificity_give_its_levels():
    rng, true = np.random.default_rng(1), population(0, 400_000)[1] == 0
    called = rng.random(len(true)) < np.where(true, 0.8, 0.03)
    levels = npl.noise_levels(sensitivity=0.8, specificity=0.97, labelled_share=called.mean())
    assert levels == pytest.approx((true[called].mean(), true[~called].mean()), abs=0.003)
    assert npl.noise_levels(sensitivity=0.8, specificity=0.97, share=0.3) == pytest.approx(
        npl.noise_levels(0.2, 0.03, 0.3)
    )
    for arguments, cause in [
        ({"sensitivity": 0.8, "specificity": 0.97}, "either share or labelled_share"),
        ({"r0": 0.2, "sensitivity": 0.8, "r1": 0.03, "share": 0.3}, "either r0 or sensitivity"),
        ({"sensitivity": 0.8, "specificity": 0.97, "labelled_share": 0.02}, "between 0.03 and 0.8"),
        ({"sensitivity": 80, "specificity": 97, "labelled_share": 0.3}, "Write a share"),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            npl.noise_levels(**arguments)


def test_precision_on_right_labels_is_scikit_learn_s():
    scores, labels = population(0)
    expected = precision_score(labels, CALIBRATION.predict(scores), pos_label=0)
    assert (
        CALIBRATION.precision
        == npl.evaluate(CALIBRATION, scores, labels).precision
        == pytest.approx(expected)
    )
    assert f"An estimated {expected:.1%} of those decided" in CALIBRATION.details()


def with_levels(scores, true, seed):
    return npl.calibrate(scores, npl.corrupt_labels(true, 0.85, 0.05, seed=seed), **EXACT, m0=0.85, m1=0.05)


def with_our_split(scores, true, seed):
    _, held = split = npl.split_indices(true, held_out=(0.8, 0.3), seed=seed)
    return npl.calibrate(scores[held], true[held], **EXACT, sampling_rates=split.sampling_rates)


def with_an_audit(rule):
    def calibrate(scores, true, seed):
        labels = npl.corrupt_labels(true, 0.85, 0.05, seed=seed)
        if rule == "weighted":
            plan = npl.plan_audit(scores, labels, 600, **TARGET, seed=seed)
            audit = plan.answer(true[plan.positions])
        else:
            audit = {at: true[at] for at in npl.choose_audit(labels, 600, rule, seed)}
        return npl.calibrate(scores, labels, **TARGET, rule=rule, audit=audit, seed=seed)

    return calibrate


@may_warn(OVERSTATED, PICKED, NOISE_MODEL, CLAIM)
@pytest.mark.parametrize(
    "calibrate",
    [with_levels, with_our_split, *map(with_an_audit, ["exact", "audited", "weighted"])],
    ids=["levels", "split", "by label", "uniform", "aimed"],
)
def test_precision_allows_for_noise_and_rates(calibrate):
    found = [calibrate(*population(seed), seed) for seed in range(40)]
    recall, false_alarms = (stats.norm.cdf([own.threshold for own in found], mean) for mean in (0, 2.5))
    errors = [own.precision for own in found] - 0.3 * recall / (0.3 * recall + 0.7 * false_alarms)
    assert abs(errors.mean()) < 3.5 * stats.sem(errors) < 0.025
    assert np.mean([own.prevalence for own in found]) == pytest.approx(0.3, abs=0.007)


def test_a_new_subgroup_gets_estimates_and_no_part_in_the_verdict():
    (scores, labels), site = population(0, 6000), np.array(["north", "south", "new"] * 2000)
    made = npl.calibrate(scores, labels, **EXACT, subgroups=np.where(np.arange(6000) % 2, "north", "south"))
    scores, labels = population(1, 6000)
    found = npl.evaluate(made, scores + (site == "new"), labels, subgroups=site)
    assert not found.broken
    assert found.parts["new"].type1 > 0.25
    assert found.parts["new"].p_value is None
    assert npl.evaluate(made, scores + (site == "south"), labels, subgroups=site).broken
    with warns("subgroups-renamed"):
        unknown = npl.evaluate(made, scores + 1, labels, subgroups=["new"] * 6000)
    assert unknown.p_value is None
    assert "no item is of a subgroup that was promised" in str(unknown)


def test_a_plan_says_beforehand_that_the_target_is_out_of_reach():
    with warns("plan-out-of-reach"):
        npl.plan_audit(*detections(0, 0.2), 800, **TARGET, protected=1)
    assert npl.plan_audit(*detections(0, 0.01), 800, **TARGET, protected=1).positions


@pytest.mark.parametrize("gap", [2.5, 4, 6])
def test_probabilities_that_pile_up_are_not_taken_for_a_thinned_sample(gap):
    def probabilities(seed):
        scores, labels = population(seed, 1500, shift=2.5 - gap)
        return stats.logistic.cdf(gap * (scores - 2.5 + gap / 2)), labels

    for seed in range(20):
        assert not npl.evaluate(
            npl.calibrate(*probabilities(seed), **EXACT), *probabilities(seed + 20)
        ).warnings
