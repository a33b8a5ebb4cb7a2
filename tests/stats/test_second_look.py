"""A re-checker who slips: the second look, the allowance `epsilon`, and answers that moved by a row."""

import numpy as np
import pytest
from scipy.stats import norm

import np_lightning as npl
from tests.draws import has_warning, sampling_error
from tests.expect import may_warn, warns

TARGET = {"alpha": 0.1, "delta": 0.1}


def flipped(rng, true, rate):
    return true ^ (rng.random(len(true)) < rate)


def population(rng, n=4000, share=0.25, noise=0.05):
    true = (rng.random(n) > share).astype(int)
    return rng.normal(3 * true), flipped(rng, true, noise), true


SCORES, LABELS, TRUE = population(np.random.default_rng(0))
PLAN = npl.plan_audit(SCORES, LABELS, 600, **TARGET)
RIGHT = TRUE[PLAN.positions]


def words(calibration):
    return " ".join(calibration.details().split())


def test_a_second_look_settles_just_the_disputed_items_and_is_on_record():
    first = flipped(np.random.default_rng(1), TRUE, 0.03)
    audit = PLAN.answer(first[PLAN.positions])
    disputed = [at for at in PLAN.positions if first[at] != LABELS[at]]
    before, second = npl.calibrate(SCORES, LABELS, audit=audit), npl.plan_second_look(audit, LABELS)
    assert second.positions == disputed
    assert (before.second_look.items, before.second_look.done) == (len(disputed), False)
    assert "second look at them, with np_lightning.plan_second_look. At best" in words(before)

    after = npl.calibrate(SCORES, LABELS, audit=second.answer(TRUE[disputed]))
    merged = np.where(first != LABELS, TRUE, first)[PLAN.positions]
    assert after.threshold == npl.calibrate(SCORES, LABELS, audit=PLAN.answer(merged)).threshold
    assert before.second_look.type2_if_settled - 0.005 < after.type2 < before.type2 / 2
    stored = npl.Calibration.from_dict(after.to_dict()).second_look
    assert (stored.done, stored.changed) == (True, np.count_nonzero(first[disputed] != TRUE[disputed]))
    assert "plan_second_look" not in words(after)
    assert not audit.second_look  # the first answers are left as they were


@may_warn("audit-blanks-counted")
def test_blanks_get_a_second_look_and_one_that_cannot_tell_leaves_the_first_answer():
    audit = PLAN.answer([None, *RIGHT[1:]])
    second = npl.plan_second_look(audit, LABELS)
    assert second.positions[0] == PLAN.positions[0]
    again = second.answer([RIGHT[0], *[None] * (len(second.positions) - 1)])
    found = npl.calibrate(SCORES, LABELS, audit=again)
    assert found == npl.calibrate(SCORES, LABELS, audit=PLAN.answer(RIGHT))
    assert npl.plan_second_look(again, LABELS).positions == []
    with pytest.raises(npl.CalibrationError, match="other data"):
        npl.plan_second_look(audit, TRUE)


def test_labels_differ_only_across_the_protected_line():
    audit = {0: "cat", 1: "truck", 2: "car", 3: "dog"}
    labels = ["dog", "car", "cat", "truck"]
    assert npl.plan_second_look(audit, labels, protected=["car", "truck"]).positions == [2, 3]


def test_with_heads_it_overturns_only_what_was_disputed():
    rng = np.random.default_rng(2)
    scores, labels, true = map(
        np.column_stack, zip(population(rng, share=0.7), population(rng, share=0.6), strict=True)
    )
    plan = npl.plan_audit(scores, labels, 600, **TARGET)
    audit = plan.answer(true[plan.positions])
    second = npl.plan_second_look(audit, labels)
    assert second.positions == [at for at in plan.positions if (true[at] != labels[at]).any()]
    careless = np.where(true == labels, 1 - true, true)[second.positions]
    found = npl.calibrate_multilabel(scores, labels, audit=second.answer(careless))
    assert found == npl.calibrate_multilabel(scores, labels, audit=audit)
    assert all(head.second_look.done for head in found.heads)
    agreed = plan.answer(labels[plan.positions])
    assert npl.plan_second_look(agreed, labels).answer([]) == agreed


@pytest.mark.parametrize("repeats", [150, pytest.param(1500, marks=pytest.mark.slow)])
def test_epsilon_allows_for_a_rechecker_who_clears_the_hardest(repeats):
    rng, violations = np.random.default_rng(3), []
    for seed in range(repeats):
        scores, _, true = population(rng, 2000, share=0.5)
        answers = true | (scores > norm.isf(0.04))
        plan = npl.plan_audit(scores, None, 800, **TARGET, epsilon=0.04, seed=seed)
        allowed = npl.calibrate(scores, None, audit=plan.answer(answers[plan.positions]))
        plain = npl.calibrate(scores[plan.positions], answers[plan.positions], **TARGET, rule="original")
        violations.append(norm.sf([allowed.threshold, plain.threshold]) > 0.1)
    with_it, without = np.mean(violations, 0)
    assert with_it <= 0.1 + sampling_error(0.1, repeats) < without
    assert "misses at most 4% of the truly protected items" in words(allowed)
    assert "epsilon is the proved allowance" in words(npl.calibrate(SCORES, LABELS, audit=PLAN.answer(RIGHT)))


@pytest.mark.parametrize(
    ("start", "end", "shift"), [(450, 590, 1), (100, 180, -1), (0, 560, 1), (300, 400, 2)]
)
@may_warn("audit-unrelated")
def test_answers_that_slipped_are_named(start, end, shift):
    answers = RIGHT.copy()
    answers[start:end] = np.roll(RIGHT, -shift)[start:end]
    with warns("audit-slipped", shift=shift):
        found = npl.calibrate(SCORES, LABELS, audit=PLAN.answer(answers))
    [figures] = [own.figures for own in found.diagnostics if own.code == "audit-slipped"]
    assert [figures["first"], figures["last"]] == pytest.approx([start, min(end, len(answers))], abs=25)
    with warns("audit-slipped"):
        npl.plan_second_look(PLAN.answer(answers), LABELS)


@pytest.mark.filterwarnings("ignore::np_lightning.CalibrationWarning")
@pytest.mark.parametrize("repeats", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_careless_rechecker_or_a_sorted_table_is_no_slip(repeats):
    rng, alarms = np.random.default_rng(4), 0
    for seed in range(repeats):
        scores, labels, true = population(rng, 2000, rng.uniform(0.2, 0.6), rng.choice([0, 0.05, 0.25]))
        order = [np.arange(2000), np.argsort(scores), np.argsort(true, kind="stable"), np.argsort(labels)][
            seed % 4
        ]
        audit = {
            at: own
            for at, own in enumerate(flipped(rng, true[order], rng.choice([0, 0.1])))
            if rng.random() < 0.25
        }
        found = npl.calibrate(scores[order], labels[order], **TARGET, rule="weighted", audit=audit)
        alarms += has_warning(found, "audit-slipped")
    assert alarms <= repeats // 300
