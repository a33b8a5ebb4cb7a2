"""A risk that the library does not know, the false-alarm rate, gets a valid threshold as it stands."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import np_lightning as npl
from np_lightning.stats.audits.planning import plan_for
from np_lightning.stats.calibrating.choosing import prepare
from np_lightning.stats.calibrating.pipeline import calibrate_problem
from np_lightning.stats.calibrating.problem import pose
from np_lightning.stats.inputs.given_items import Origin, gather
from np_lightning.stats.inputs.held_out import read_held_out
from np_lightning.stats.problem.rates import OwnSplit
from np_lightning.stats.promise.goal import Goal, Target
from np_lightning.stats.promise.guarantee import Assumption
from np_lightning.stats.promise.risk import Order, Risk
from np_lightning.stats.resolving.goals import Goals
from np_lightning.stats.resolving.resolve import resolve_typed
from np_lightning.stats.settings import DataSettings
from tests.draws import sampling_error


class FalseAlarms(Risk):
    """The share of the items that are not protected which are flagged."""

    order = Order.FLAGGING_MORE
    name = "type II error"
    population = "not protected"
    fault = "flagged"
    complement = complement_in_full = "specificity"

    def term(self, weight, is_flagged, level):
        return (1 - weight) * (is_flagged - level)


BETA, DELTA = 0.1, 0.2
TARGET = Target(Goal(FalseAlarms(), BETA, DELTA), "weighted")
SHIFT = 2.0  # the protected class scores N(0, 1), and the other N(SHIFT, 1)


def threshold(scores, labels, target=TARGET, **data):
    sample = read_held_out(gather(scores, labels, DataSettings(**data))).sample
    choice, _ = prepare(sample, target).choose(scores, sample)
    return choice.threshold


def items(rng, n=3000):
    """Half of the other class's items that look protected are labelled so, which hides false alarms."""
    true = (rng.random(n) < 0.4).astype(int)
    scores = rng.normal(SHIFT * true)
    labels = np.where((scores < 1) & (rng.random(n) < 0.5), 0, true)
    return scores, labels, true


def problem_of_false_alarms(scores, labels, seed=0):
    problem = pose(scores, labels, resolve_typed(alpha=BETA, delta=DELTA, rule="weighted"))
    return replace(problem, goals=Goals({None: TARGET}, DELTA, True, seed))


def aimed_audit(scores, labels, true, seed):
    plan = plan_for(problem_of_false_alarms(scores, labels, seed), 700)
    return plan.answer(true[plan.positions])


def test_with_right_labels_it_is_the_binomial_bound():
    scores, _, true = items(np.random.default_rng(0))
    others = np.sort(scores[true == 1])
    n_allowed = np.flatnonzero(stats.binom.cdf(np.arange(len(others)), len(others), BETA) <= DELTA).max()
    assert threshold(scores, true) == scores[scores < others[n_allowed]].max()


@pytest.mark.parametrize("design", ["uniform audit", "groups", "whole groups", "subgroups", "rates"])
def test_it_flags_the_same_others_as_misses_do_with_the_classes_turned_round(design):
    rng = np.random.default_rng(1)
    scores, labels, true = items(rng)
    data = {
        "uniform audit": {"audit": {at: true[at] for at in npl.choose_audit(labels, 900)}},
        "groups": {"groups": rng.permutation(3000) // 3},
        "whole groups": {"groups": rng.permutation(3000) // 3, "audit": dict(enumerate(true))},
        "subgroups": {"subgroups": rng.integers(3, size=3000)},
        "rates": {"sampling_rates": rng.choice([0.5, 1.0], 3000)},
    }[design]
    misses = npl.calibrate(scores, labels, alpha=BETA, delta=DELTA, rule="weighted", protected=1, **data)
    # That one protects class 1, whose scores are high: it releases, as class 0, those under its threshold.
    is_counted = np.isin(np.arange(3000), list(data.get("audit", range(3000))))
    for subgroup in misses.subgroups:
        if subgroup.threshold == misses.threshold:
            is_counted = data["subgroups"] == int(subgroup.name)
    assert threshold(scores, labels, **data) == scores[is_counted & (scores < misses.threshold)].max()


def test_an_audit_keeps_the_promise_where_the_labels_alone_break_it():
    rng, repeats = np.random.default_rng(2), 200
    by_labels, by_audit, kinds = [], [], set()
    for seed in range(repeats):
        scores, labels, true = items(rng)
        audit = aimed_audit(scores, labels, true, seed)
        kinds.add(audit.design.kind)
        by_labels.append(stats.norm.cdf(threshold(scores, labels) - SHIFT))
        by_audit.append(stats.norm.cdf(threshold(scores, labels, audit=audit) - SHIFT))
    assert "aimed" in kinds
    assert np.mean(np.array(by_labels) > BETA) > 0.9
    assert np.mean(np.array(by_audit) > BETA) <= DELTA + sampling_error(DELTA, repeats)
    assert np.mean(by_audit) > 0.6 * BETA  # and it does not get there by flagging nothing


def test_a_blank_answer_counts_against_it():
    scores, labels, true = items(np.random.default_rng(3))
    answers = {at: true[at] for at in npl.choose_audit(labels, 900)}
    lowest = sorted(answers, key=scores.__getitem__)[:5]
    with_blanks = threshold(scores, labels, audit=answers | dict.fromkeys(lowest))
    assert with_blanks == threshold(scores, labels, audit=answers | dict.fromkeys(lowest, 1))
    assert with_blanks < threshold(scores, labels, audit=answers)


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact"])
def test_the_rules_that_know_only_misses_refuse_it(rule):
    scores, labels, _ = items(np.random.default_rng(4))
    with pytest.raises(npl.CalibrationError, match="only misses"):
        threshold(scores, labels, replace(TARGET, rule=rule))


class Precision(FalseAlarms):
    """Its population is the flagged items, which moves with the threshold."""

    def term(self, weight, is_flagged, level):
        return is_flagged * (1 - weight - level)


def test_what_is_proved_for_misses_alone_is_refused():
    scores, labels, _ = items(np.random.default_rng(5))
    with pytest.raises(npl.CalibrationError, match="proved for misses alone"):
        threshold(scores, labels, replace(TARGET, epsilon=0.02))
    with pytest.raises(npl.CalibrationError, match="not those of a rate"):
        threshold(scores, labels, Target(Goal(Precision(), BETA, DELTA), "weighted"))
    with pytest.raises(NotImplementedError, match="pass for a promise about misses"):
        calibrate_problem(problem_of_false_alarms(scores, labels))


@pytest.mark.parametrize(("n_other_labels", "is_proved"), [(1, True), (2, False)])
def test_its_guarantee_needs_right_labels_and_minds_the_labels_that_it_pools(n_other_labels, is_proved):
    rng = np.random.default_rng(6)
    scores, _, true = items(rng)
    labels = true * rng.integers(1, 1 + n_other_labels, size=len(true))
    stratified = Origin(split=OwnSplit(dict.fromkeys(np.unique(labels).tolist(), 0.5), "stratified"))
    sample = read_held_out(gather(scores, labels, DataSettings(), stratified)).sample
    guarantee = prepare(sample, TARGET).guarantee
    assert (guarantee.assumption, guarantee.is_proved) == (Assumption.RIGHT_LABELS, is_proved)
