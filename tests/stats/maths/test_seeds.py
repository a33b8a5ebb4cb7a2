"""A seeded draw from sorted rows does not take the same ranks in every table."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import np_lightning as npl
from tests.draws import sampling_error
from tests.expect import PICKED, may_warn
from tests.stats.goals import TARGET
from tests.stats.row_orders import audited, by_class_and_score, by_score, plain


def planned(scores, labels, seed):
    plan = npl.plan_audit(scores, labels, 400, **TARGET, seed=seed)
    return npl.calibrate(scores, labels, **TARGET, rule="weighted", audit=plan.answer(labels[plan.positions]))


@may_warn(PICKED)
@pytest.mark.parametrize(
    ("arrange", "calibrate"),
    [
        (by_score, lambda *rows, seed: npl.calibrate(*rows, **TARGET, seed=seed)),
        (by_score, audited),
        (by_score, planned),
        (by_class_and_score, partial(audited, with_scores=True)),
    ],
    ids=["halves", "uniform audit", "plan", "audit with scores"],
)
def test_sorted_rows_keep_the_promise_under_each_fixed_seed(arrange, calibrate):
    """The highest scores come first, so that a fixed seed would pick the same ranks near the threshold."""
    for seed in range(4):
        tables = [[own[::-1] for own in arrange(*plain(draw, gap=3.5))] for draw in range(60)]
        found = [calibrate(*table, seed=seed).threshold for table in tables]
        assert np.mean(stats.norm.sf(found) > 0.1) <= 0.1 + sampling_error(0.1, 60)


def test_each_sorted_table_gets_ranks_of_its_own():
    """Two tables share few of their audited ranks, and the rank of a threshold from halves varies."""
    tables = [by_score(*plain(draw)) for draw in range(2)]
    for drawn in (
        [npl.choose_audit(labels, 400) for _, labels in tables],
        [npl.plan_audit(*table, 2200, **TARGET).positions for table in tables],
    ):
        assert len(set(drawn[0]) & set(drawn[1])) < 0.9 * len(drawn[0])
    labels = np.repeat([0, 1], 500)
    tables = [
        np.sort(np.random.default_rng(draw).normal(size=(2, 500))) + np.c_[[0, 2]] for draw in range(10)
    ]
    assert (
        len({np.sum(own[0] > npl.calibrate(own.ravel(), labels, **TARGET).threshold) for own in tables}) > 3
    )


def test_a_sorted_table_s_draw_changes_with_the_data_alone():
    scores, labels = by_class_and_score(*plain(0))
    drawn = npl.choose_audit(labels, 50, scores=scores)
    assert drawn == npl.choose_audit(labels, 50, scores=-scores.astype(np.float32))
    assert drawn != npl.choose_audit(labels, 50, scores=scores**3)


@pytest.mark.parametrize("order", ["shuffled", "class", "site"])
def test_other_rows_keep_the_draw_of_the_seed(order):
    rng = np.random.default_rng(0)
    site = np.sort(rng.integers(2, size=3000))
    labels = (rng.random(3000) > np.array([0.9, 0.1])[site]).astype(int)
    labels = {"shuffled": rng.permutation(labels), "class": np.sort(labels), "site": labels}[order]
    expected = np.random.default_rng([0, *b"audit"]).choice(3000, 50, replace=False)
    assert npl.choose_audit(labels, 50, scores=rng.normal(2 * labels + site)) == sorted(expected)
