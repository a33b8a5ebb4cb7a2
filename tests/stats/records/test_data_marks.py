"""A plan recognises its scores up to rounding, whatever outliers they hold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import np_lightning as npl
from np_lightning.stats.records.data_marks import DataMarks
from tests.stats.goals import TARGET

N_ITEMS = 6000
RNG = np.random.default_rng(0)
TRUE = (RNG.random(N_ITEMS) > 0.3).astype(int)
SCORES, OTHER_SCORES = RNG.normal(2.5 * TRUE), RNG.normal(2.5 * TRUE)
NO_LABELS = np.zeros(N_ITEMS, dtype=bool)

SENTINELS = {
    "one of 1e9": ([0], 1e9),
    "one of 1e5": ([17], 1e5),
    "the largest float32": ([5], float(np.finfo(np.float32).max)),
    "the largest float64": ([5], np.finfo(float).max),
    "a third of the items": (np.arange(0, N_ITEMS, 3), 1e9),
    "many distinct ones": (np.arange(0, N_ITEMS, 20), 1e9 + np.arange(N_ITEMS // 20)),
    "both signs": ([3, 4], [-1e12, 1e12]),
}


def with_sentinels(scores, name):
    positions, values = SENTINELS[name]
    scores = scores.copy()
    scores[positions] = values
    return scores


@pytest.mark.parametrize("name", SENTINELS)
@pytest.mark.parametrize("scale", [np.positive, special.expit, lambda scores: 1e-6 * scores])
def test_outliers_hide_no_other_scores(name, scale):
    scores = with_sentinels(scale(SCORES), name)
    marks = DataMarks.of(scores, NO_LABELS, None)
    assert marks.matches(scores * (1 - 1e-6 * RNG.random(N_ITEMS)), NO_LABELS)
    assert not marks.matches(with_sentinels(scale(OTHER_SCORES), name), NO_LABELS)
    assert not marks.matches(np.sort(scores), NO_LABELS)


@pytest.mark.parametrize("labels", [TRUE, None])
def test_a_saved_plan_with_a_sentinel_takes_its_own_scores_alone(labels):
    scores = with_sentinels(SCORES, "one of 1e9")
    npl.plan_audit(scores, labels, 600, **TARGET).save("plan.json")
    plan = npl.AuditPlan.load("plan.json")
    audit = plan.answer(TRUE[plan.positions])
    assert plan.to_dict()["format_version"] == 4
    assert 1.2 < npl.calibrate(scores.round(3), labels, audit=audit).threshold < 2
    with pytest.raises(npl.CalibrationError) as refusal:
        npl.calibrate(with_sentinels(OTHER_SCORES, "one of 1e9"), labels, audit=audit)
    assert refusal.value.code == "audit-other-data"


OVERRIDDEN = {
    "votes and a sentinel": lambda scores: np.r_[1e9, scores[1:] > 1],
    "grades and two sentinels": lambda scores: np.r_[1e9, 2e9, np.digitize(scores[2:], [0, 2])],
    "a bonus on a third": lambda scores: scores + 1e6 * (np.arange(N_ITEMS) % 3 == 0),
    "a ladder of codes": lambda scores: np.r_[999, 9999, 99_999, 999_999, 9_999_999, scores[5:]],
    "a ladder of negative codes": lambda scores: np.r_[-999, -99_999, -9_999_999, scores[3:]],
}


@pytest.mark.parametrize("overridden", OVERRIDDEN.values(), ids=OVERRIDDEN)
def test_overrides_hide_no_other_scores(overridden):
    marks = DataMarks.of(overridden(SCORES), NO_LABELS, None)
    assert marks.matches(overridden(SCORES).round(4), NO_LABELS)
    assert not marks.matches(overridden(OTHER_SCORES), NO_LABELS)


def marks_without_range(scores):
    """Make marks as version 0.2.0 did: with any outlier in the spread and the sums."""
    grid, rest = np.split(scores, [N_ITEMS - N_ITEMS % 32])
    by_stride = grid.reshape(-1, 32).sum(axis=0) + np.pad(rest, (0, 32 - len(rest)))
    sums = tuple(float(f"{total:.9g}") for total in (*grid.reshape(32, -1).sum(axis=1), *by_stride))
    return replace(DataMarks.of(SCORES, NO_LABELS, None), spread=float(np.std(scores)), score_sums=sums)


@pytest.mark.parametrize("digits", [4, 6])
@pytest.mark.parametrize("seed", range(10))
def test_odds_with_a_long_tail_may_be_rounded(seed, digits):
    odds, other_odds = np.exp(np.random.default_rng(seed).normal(8 * TRUE - 4, 4, size=(2, N_ITEMS)))
    rounded = np.array([float(f"{score:.{digits}g}") for score in odds])
    for marks in (DataMarks.of(odds, NO_LABELS, None), marks_without_range(odds)):
        assert marks.matches(rounded, NO_LABELS)
        assert not marks.matches(other_odds, NO_LABELS)


@pytest.mark.parametrize("name", ["one of 1e9", "the largest float32", "both signs"])
def test_marks_that_counted_an_outlier_in_still_tell_scores_apart(name):
    scores = with_sentinels(SCORES, name)
    marks = marks_without_range(scores)
    assert marks.matches(scores * (1 - 1e-4 * RNG.random(N_ITEMS)), NO_LABELS)
    assert not marks.matches(with_sentinels(OTHER_SCORES, name), NO_LABELS)


@pytest.mark.parametrize("top", [1, -1, 100, -100])
def test_a_rare_classs_probabilities_have_no_outliers_and_may_be_rounded(top):
    is_rare = RNG.random(N_ITEMS) < 0.005
    scores = top * special.expit(RNG.normal(np.where(is_rare, 3, -14), 2))
    marks = DataMarks.of(scores, NO_LABELS, None)
    assert marks.score_range == ()
    assert marks.matches(top * (scores / top).round(4), NO_LABELS)


def test_a_plan_without_outliers_keeps_the_format_that_earlier_releases_read():
    assert npl.plan_audit(SCORES, TRUE, 600, **TARGET).to_dict()["format_version"] == 2
