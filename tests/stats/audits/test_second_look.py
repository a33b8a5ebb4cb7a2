"""A second look at the items on which the re-checker and the label differ."""

import numpy as np
import pytest

import np_lightning as npl
from tests.expect import may_warn
from tests.stats.goals import TARGET
from tests.stats.rechecking import LABELS, PLAN, RIGHT, SCORES, TRUE, flipped, population, words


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
