"""Answers that moved by a row are noticed, and other wrong answers are not taken for them."""

import numpy as np
import pytest

import np_lightning as npl
from tests.draws import has_warning
from tests.expect import may_warn, warns
from tests.stats.goals import TARGET
from tests.stats.rechecking import LABELS, PLAN, RIGHT, SCORES, flipped, population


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
