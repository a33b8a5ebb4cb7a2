"""Rows that are not a plain sample: sorted, repeated, in sequence, or labelled by their scores."""

from functools import partial

import numpy as np
import pytest
from scipy import signal, special, stats

import np_lightning as npl
from np_lightning.stats.messages.about_data import TIES_ADVICE
from tests.draws import has_warning, sampling_error
from tests.expect import OVERSTATED, PICKED, TIES, may_warn, warns

TARGET = {"alpha": 0.1, "delta": 0.1}
EXACT = {**TARGET, "rule": "exact"}


def plain(seed, n=3000, gap=2.0, share=0.3):
    rng = np.random.default_rng(seed)
    labels = (rng.random(n) > share).astype(int)
    return rng.normal(gap * labels), labels


def by_score(scores, labels):
    return np.sort(scores), labels[np.argsort(scores)]


def by_class_and_score(scores, labels):
    order = np.lexsort([scores, labels])
    return scores[order], labels[order]


def audited(scores, labels, seed, with_scores=False):
    audit = {
        at: labels[at]
        for at in npl.choose_audit(labels, 400, seed=seed, scores=scores if with_scores else None)
    }
    return npl.calibrate(scores, labels, **TARGET, rule="audited", audit=audit, seed=seed)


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


def test_an_audit_that_took_fixed_ranks_is_named():
    with warns("audit-fixed-ranks"):
        audited(*by_class_and_score(*plain(0)), seed=0)


@pytest.mark.parametrize("rows", [2, 5, "1 to 5"])
@pytest.mark.parametrize("n", [2000, 60_000])
def test_a_row_per_annotator_is_noticed_in_any_order(rows, n):
    rng, (scores, labels) = np.random.default_rng(1), plain(0, n)
    item = rng.permutation(np.arange(n).repeat(rng.integers(1, 6, n) if rows == "1 to 5" else rows))
    with warns("repeated-scores"):
        npl.calibrate(scores[item], labels[item], **EXACT)
    assert not npl.calibrate(scores[item], labels[item], **TARGET, rule="weighted", groups=item).warnings


def frames(seed, n=6000):
    return signal.lfilter(
        [(1 - 0.95**2) ** 0.5], [1, -0.95], np.random.default_rng(seed).normal(size=n + 300)
    )[300:]


def test_frames_are_noticed_and_their_blocks_need_no_other_class():
    with warns("neighbours-alike"):
        npl.calibrate(frames(0), None, **TARGET, rule="original")
    blocks = {"rule": "weighted", "groups": np.arange(6000) // 100}
    found = [npl.calibrate(frames(seed), None, **TARGET, **blocks) for seed in range(100)]
    assert np.mean(stats.norm.sf([own.threshold for own in found]) > 0.1) <= 0.1 + sampling_error(0.1, 100)
    assert found[0].type2 is found[0].precision is None
    assert npl.Calibration.from_dict(found[0].to_dict()) == found[0]


@may_warn(OVERSTATED)
@pytest.mark.parametrize("transform", [np.positive, special.expit, lambda scores: scores.round(3)])
def test_labels_that_are_a_cut_of_the_scores_are_noticed(transform):
    scores = transform(plain(0)[0])
    with warns("labels-are-a-cut"):
        npl.calibrate(scores, (scores > np.quantile(scores, 0.3)).astype(int), **EXACT)


def in_order_of(key):
    return lambda *columns: [own[key(columns[0]).argsort(kind="stable")] for own in columns]


def by_site(scores, labels):
    return scores + 2 * (np.arange(len(scores)) // 500 % 3), labels


@may_warn(TIES)
@pytest.mark.parametrize(
    "arrange",
    [
        by_score,
        by_class_and_score,
        by_site,
        in_order_of(lambda scores: special.expit(3 * scores - 3).round(2)),
        in_order_of(lambda scores: abs(scores - 1)),
        in_order_of(lambda scores: scores + 100 * (np.arange(len(scores)) // 10)),
        lambda scores, labels: (scores[labels.argsort()], np.sort(labels)),
        lambda scores, labels: (special.expit(scores).round(2), labels),
        lambda scores, labels: (scores.round(3), labels),
        lambda scores, labels: (scores.astype(np.float16), labels),
        lambda scores, labels: (
            np.random.default_rng(0).binomial(100, special.expit(scores - 1)) / 100,
            labels,
        ),
        lambda scores, labels: (scores + 6 * labels, labels),
        lambda scores, labels: (special.expit(3 * scores + 20 * labels - 12), labels),
    ],
    ids=[
        "score",
        "class+score",
        "site",
        "rounded order",
        "confidence",
        "batches",
        "class",
        "rounded",
        "fine",
        "half",
        "votes",
        "perfect",
        "saturated",
    ],
)
def test_ordinary_tables_stay_quiet(arrange):
    for seed in range(20):
        assert {own.code for own in npl.calibrate(*arrange(*plain(seed)), **EXACT).diagnostics} <= {TIES}


def test_a_sorted_table_with_few_distinct_scores_stays_quiet():
    scores, labels = by_score(*plain(0, 400, gap=7))
    assert not npl.calibrate(special.expit(2 * scores - 7).round(2), labels, **EXACT).warnings


def test_ties_are_named_only_where_they_keep_other_items():
    scores, labels = plain(0, gap=9)
    assert not npl.calibrate(np.where(labels, scores, scores.round()), labels, **EXACT).warnings


@may_warn(TIES, "chance-level-at-threshold")
@pytest.mark.parametrize(
    ("cause", "transform"),
    [
        ("steps", lambda scores: np.round(special.expit(scores - 1) * 7) / 7),
        ("saturated", lambda scores: special.expit(40 * scores)),
        ("other", lambda scores: (scores + 2000).astype(np.float16)),
    ],
)
def test_the_advice_on_ties_fits_their_cause(cause, transform):
    scores, labels = plain(0)
    assert has_warning(npl.calibrate(transform(scores), labels, **EXACT), TIES, advice=TIES_ADVICE[cause])
