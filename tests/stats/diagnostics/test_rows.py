"""Rows that are not a plain sample: sorted, repeated, in sequence, or labelled by their scores."""

import numpy as np
import pytest
from scipy import signal, special, stats

import np_lightning as npl
from tests.draws import sampling_error
from tests.expect import OVERSTATED, TIES, may_warn, warns
from tests.stats.goals import EXACT, TARGET
from tests.stats.row_orders import audited, by_class_and_score, by_score, plain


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
