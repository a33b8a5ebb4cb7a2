"""`evaluate`: its estimates, its false alarms over repeated looks, and its power."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import np_lightning as npl
from np_lightning.stats.maths.sequential import anytime_p_value
from tests.draws import draw, example, sampling_error
from tests.expect import PICKED, may_warn, warns

SCORES, LABELS = example(2000, 2000, m0=1, m1=0)
STORED = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="exact")


def new_items(rng, n, type1):
    """Scores of which exactly `type1` of the protected ones are missed, and their true labels."""
    true = rng.integers(2, size=n)
    return rng.normal(2.0 * true) + STORED.threshold + ndtri(type1), true


def test_the_chance_of_ever_raising_a_false_alarm_is_within_the_risk():
    """Exactly, for a look after each of 3,000 items, with the true error at alpha itself."""
    alive, naive, most = np.ones(1), np.ones(1), 0
    for n in range(1, 3001):
        alive, naive = (np.convolve(chances, [0.9, 0.1]) for chances in (alive, naive))
        while most <= n and anytime_p_value(np.array([0.9, -0.1]), np.array([most, n - most]), -0.1) > 0.05:
            most += 1
        alive[most:] = 0
        naive[int(stats.binom.isf(0.05, n, 0.1)) + 1 :] = 0  # a fresh binomial test each time
    assert 0.01 < 1 - alive.sum() <= 0.05 < 0.25 < 1 - naive.sum()


@may_warn(PICKED)
@may_warn("groups-not-promised", "noise-hides-misses")
@pytest.mark.parametrize("labelled", ["rightly", "at known levels", "with an audit", "in groups"])
@pytest.mark.slow_but("rightly")
def test_repeated_looks(labelled):
    rng = np.random.default_rng(0)

    def ever_broken(type1):
        scores, true = new_items(rng, 4000, type1)
        labels, groups = true, np.arange(4000) // 5
        if labelled == "in groups":
            scores, labels = scores[groups], true[groups]
        elif labelled != "rightly":
            labels = np.where(rng.random(4000) < 0.05, 1 - true, true)
        checked = np.flatnonzero(rng.random(4000) < 0.3)
        for n in (200, 400, 800, 1600, 2400, 4000):
            options = {
                "at known levels": {"m0": 0.95, "m1": 0.05},
                "with an audit": {"audit": {at: true[at] for at in checked[checked < n].tolist()}},
                "in groups": {"groups": groups[:n]},
            }.get(labelled, {})
            if npl.evaluate(STORED, scores[:n], labels[:n], **options).broken:
                return True
        return False

    assert np.mean([ever_broken(0.1) for _ in range(80)]) <= 0.05 + sampling_error(0.05, 80)
    assert all(ever_broken(0.22) for _ in range(10))


@pytest.mark.slow
def test_an_aimed_audit_finds_misses_that_the_labels_hide():
    rng, verdicts, covered = np.random.default_rng(0), {0.1: [], 0.25: []}, []
    for seed in range(40):
        for type1, found in verdicts.items():
            scores, true = new_items(rng, 5000, type1)
            labels = np.where((scores > STORED.threshold) & (rng.random(5000) < 0.8), 1, true)
            plan = npl.plan_audit(scores, labels, 800, alpha=0.1, delta=0.1, seed=seed)
            result = npl.evaluate(STORED, scores, labels, audit=plan.answer(true[plan.positions]))
            found.append(result.broken)
            covered.append(result.type1_interval[0] <= type1 <= result.type1_interval[1])
    assert not npl.evaluate(STORED, scores, labels).broken
    assert np.mean(verdicts[0.1]) <= 0.05 + sampling_error(0.05, 40)
    assert np.mean(verdicts[0.25]) > 0.9
    assert np.mean(covered) >= 0.95 - sampling_error(0.95, 80)


@pytest.mark.parametrize("protected", [0, 1])
def test_estimates_are_the_binomial_ones(protected):
    stored = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, protected=protected)
    scores, labels, _ = draw(np.random.default_rng(1), 300, 500, 1, 0)
    found, wrong = npl.evaluate(stored, scores, labels), stored.predict(scores) != labels
    for name, own in (("type1", labels == protected), ("type2", labels != protected)):
        oracle = stats.binomtest(int(wrong[own].sum()), int(own.sum()))
        assert getattr(found, name) == pytest.approx(oracle.statistic)
        assert getattr(found, f"{name}_interval") == pytest.approx(tuple(oracle.proportion_ci()))
    one_class = npl.evaluate(stored, scores[labels == protected], labels[labels == protected])
    assert (one_class.type1, one_class.type2) == (pytest.approx(found.type1), None)
    assert npl.evaluate(stored, scores[labels != protected], labels[labels != protected]).type1 is None


def test_a_verdict_that_known_noise_would_explain_is_queried():
    rng = np.random.default_rng(0)
    stored = npl.calibrate(
        *draw(rng, 5000, 5000, 0.9)[:2], alpha=0.1, delta=0.1, m0=0.9, m1=0.05, rule="exact"
    )
    scores, labels, _ = draw(rng, 3000, 3000, 0.9)
    with warns("noise-may-explain-verdict", m0=0.9):
        npl.evaluate(stored, scores, labels)
    corrected = npl.evaluate(stored, scores, labels, m0=0.9, m1=0.05)
    assert not corrected.broken
    assert corrected.type1_interval[0] < ndtr(-stored.threshold) < corrected.type1_interval[1]


def test_without_labels_only_a_move_is_reported():
    rng = np.random.default_rng(0)
    for n0, n1 in [(5, 5), (2000, 2000), (100, 20_000), (3000, 0)] * 10:
        stored = npl.calibrate(*draw(rng, 300, 300, 1, 0)[:2], alpha=0.1, delta=0.1)
        assert not npl.evaluate(stored, draw(rng, n0, n1, 1, 0)[0]).moved
    found = npl.evaluate(STORED, SCORES + 1)
    assert (found.moved, found.broken, found.type1) == (True, False, None)
    assert "proves nothing" in " ".join(str(found).split())


def test_the_verdict_names_the_subgroup_or_head():
    scores, labels = new_items(np.random.default_rng(0), 6000, 0.05)
    small = np.arange(6000) % 10 == 0
    site = np.where(small, "small", "large")
    unpromised = npl.evaluate(STORED, scores + small, labels, subgroups=site)
    assert (unpromised.broken, unpromised.parts["small"].type1 > 0.2) == (False, True)
    assert f"All items: type I {unpromised.parts['small'].type1:.1%}" in words(unpromised.parts["small"])
    assert "nothing was promised" in words(unpromised.parts["small"])
    at_each = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, rule="exact", subgroups=site)
    found = npl.evaluate(at_each, scores + small - 0.2 * ~small, labels, subgroups=site)
    assert (found.broken, found.parts["large"].broken) == (True, False)
    assert "BROKEN for small" in str(found)

    both, labels = np.column_stack([SCORES, SCORES]), np.column_stack([LABELS, LABELS])
    heads = npl.calibrate_multilabel(both, labels, alpha=0.1, delta=0.1, head_names=["a", "b"])
    assert not npl.evaluate(heads, both, labels).broken
    assert "BROKEN for b" in str(npl.evaluate(heads, both - [0, 0.5], labels))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": LABELS[1:]}, "3999 labels"),
        ({"labels": LABELS + 1}, "not among the calibration's"),
        ({"labels": np.where(LABELS, "well", "ill")}, "not among the calibration's"),
        ({"audit": {0: 1}}, "pass those too"),
        ({"labels": LABELS, "m0": 0.4}, "pass an audit"),
        (
            {"labels": LABELS, "m0": 0.9, "groups": np.arange(4000) // 4},
            "does not bound the noise over groups",
        ),
        ({"labels": LABELS, "m0": 0.9, "subgroups": np.arange(4000) % 2}, "Give each subgroup its own"),
        ({"labels": LABELS, "m0": {2: 0.9}, "subgroups": np.arange(4000) % 2}, "levels for"),
        ({"labels": LABELS, "audit": {0: 0, 1: None}}, "left blank"),
        (
            {"labels": LABELS, "audit": {at: LABELS[at] for at in npl.choose_audit(LABELS, 300, "exact")}},
            "chosen by label",
        ),
    ],
)
@may_warn("groups-not-promised")
def test_refusals(arguments, message):
    with pytest.raises(npl.CalibrationError, match=message):
        npl.evaluate(STORED, SCORES, **arguments)


def test_many_small_subgroups_do_not_hide_a_failure_of_them_all():
    site = np.arange(4000) % 20
    stored = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="exact", subgroups=site)
    scores, labels = new_items(np.random.default_rng(0), 2000, 0.16)
    found = npl.evaluate(stored, scores + stored.threshold - STORED.threshold, labels, subgroups=site[:2000])
    assert found.broken


def test_overstated_noise_is_not_allowed_to_hide_misses():
    scores, labels = new_items(np.random.default_rng(0), 6000, 0.23)
    with warns("noise-hides-misses", m0=0.8, raw=pytest.approx(0.25, abs=0.05)):
        npl.evaluate(STORED, scores, labels, m0=0.8, m1=0.05)


def test_levels_by_subgroup_serve_the_pooled_estimate_too():
    rng = np.random.default_rng(0)
    parts = draw(rng, 3000, 3000, 0.98, 0.02), draw(rng, 3000, 3000, 0.8, 0.02)
    scores, labels, _ = map(np.concatenate, zip(*parts, strict=True))
    noise = {"m0": {1: 0.98, 2: 0.8}, "m1": {1: 0.02, 2: 0.02}}
    found = npl.evaluate(STORED, scores, labels, subgroups=np.repeat([1.0, 2.0], 6000), **noise)
    assert not found.broken
    assert found.type1_interval[0] < ndtr(-STORED.threshold) < found.type1_interval[1]


def test_sampling_rates_are_undone_or_asked_for():
    rng, rates = np.random.default_rng(0), {0: 1, 1: 0.1}
    stored = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="weighted", sampling_rates=rates)
    scores, true = new_items(rng, 20_000, 0.24)
    labels = np.where((scores > STORED.threshold) & (rng.random(20_000) < 0.85), 1, true)
    kept = rng.random(20_000) < np.where(labels, 0.1, 1)
    arguments = {"scores": scores[kept], "labels": labels[kept], "audit": dict(enumerate(true[kept]))}
    with npl.accept_warnings("thinned-at-threshold"), warns("rates-missing"):
        assert not npl.evaluate(stored, **arguments).broken
    found = npl.evaluate(stored, **arguments, sampling_rates=rates)
    assert found.broken
    assert found.type1_interval[0] < 0.24 < found.type1_interval[1]


def test_another_quantity_than_the_promised_one_is_queried_or_refused():
    groups = np.arange(4000) // 4
    with warns("groups-not-promised"):
        npl.evaluate(STORED, SCORES, LABELS, groups=groups)
    by_group = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="weighted", groups=groups)
    with pytest.raises(npl.CalibrationError, match="audit of single items"):
        npl.evaluate(
            by_group, SCORES, LABELS, groups=groups, audit={at: LABELS[at] for at in range(0, 4000, 7)}
        )


def test_uneven_groups_and_known_noise_are_no_move():
    rng = np.random.default_rng(0)
    noisy = npl.calibrate(
        *draw(rng, 5000, 5000, 0.85, 0.15)[:2], alpha=0.1, delta=0.1, m0=0.85, m1=0.15, rule="original"
    )
    assert not npl.evaluate(noisy, draw(rng, 200, 20_000, 1, 0)[0]).moved
    for _ in range(20):
        groups = np.repeat(np.arange(2000), np.where(rng.random(2000) < 0.004, 300, 1))
        assert not npl.evaluate(STORED, draw(rng, 1000, 1000, 1, 0)[0][groups], groups=groups).moved


def test_an_aimed_audit_is_not_read_as_a_sample_of_the_noise():
    rng = np.random.default_rng(0)
    scores, labels, true = draw(rng, 1200, 2800, 0.82, 0.04, 3)
    plan = npl.plan_audit(scores, labels, 500, alpha=0.1, delta=0.1)
    stored = npl.calibrate(
        scores, labels, alpha=0.1, delta=0.1, rule="weighted", audit=plan.answer(true[plan.positions])
    )
    assert stored.audit.levels()[0] < 0.7
    scores, labels, true = draw(rng, 1200, 2800, 0.82, 0.04, 3)
    with warns("unaudited-verdict"):
        assert not npl.evaluate(stored, scores, labels).moved
    assert npl.evaluate(stored, scores + (true == 0), labels).broken  # and without that excuse
    assert not npl.evaluate(stored, scores[true == 0]).moved
    assert npl.evaluate(stored, scores[true == 0] - 1).moved


def test_labels_that_are_coded_the_other_way_are_named():
    labels = np.arange(2000) % 2
    scores = np.random.default_rng(0).normal(2 * labels)
    with warns("scores-reversed"):
        npl.evaluate(npl.calibrate(scores, labels, alpha=0.1, delta=0.1), scores, 1 - labels)


def words(found):
    return " ".join(str(found).split())


def test_labels_that_follow_the_decisions_are_said_to_hide_misses():
    rng = np.random.default_rng(0)
    scores, true = new_items(rng, 6000, 0.3)
    for share_of_the_rest in (0, 0.1, 0.5):
        reviewed = (scores <= STORED.threshold) | (rng.random(6000) < share_of_the_rest)
        with warns("labelled-by-score", flagged=1):
            found = npl.evaluate(STORED, scores, np.where(reviewed, true, -1), ignore=-1)
        assert found.type1 < 0.2
        assert f"{np.sum(~reviewed):,} of 6,000 left out" in words(found)
        assert "All items" not in words(found)
    labels = np.where((scores <= STORED.threshold) | (rng.random(6000) < 0.1), true, -1)
    for sign, options in ((1, {}), (-1, {"higher": 0})):
        with warns("labelled-by-score"):
            npl.calibrate(sign * scores, labels, alpha=0.1, delta=0.1, ignore=-1, **options)


def test_labels_that_are_missing_by_chance_or_far_from_the_threshold_get_no_warning():
    rng, groups = np.random.default_rng(0), np.arange(2000) // 50
    by_group = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="weighted", groups=np.arange(4000))
    for _ in range(50):
        scores, true = new_items(rng, 2000, 0.05)
        for is_missing in (rng.random(2000) < rng.uniform(0.1, 0.9), scores > np.quantile(scores, 0.85)):
            found = npl.evaluate(STORED, scores, np.where(is_missing, -1, true), ignore=-1)
            assert (found.n_ignored, found.warnings) == (is_missing.sum(), ())
        labels = np.where((rng.random(40) < 0.4)[groups], -1, true[groups])
        assert not npl.evaluate(by_group, scores[groups], labels, ignore=-1, groups=groups).warnings


def test_an_audit_must_grow_with_the_data():
    scores, true = new_items(np.random.default_rng(0), 6000, 0.05)
    early = {at: true[at] for at in npl.choose_audit(true[:2000], 400, "audited")}
    with warns("audit-of-early-items"):
        npl.evaluate(STORED, scores, true, audit=early)
    later = {2000 + at: true[2000 + at] for at in npl.choose_audit(true[2000:], 800, "audited")}
    assert not npl.evaluate(STORED, scores, true, audit=early | later).warnings
    plan = npl.plan_audit(scores[:2000], true[:2000], 400, alpha=0.1, delta=0.1)
    with pytest.raises(npl.CalibrationError, match="A plan cannot grow"):
        npl.evaluate(STORED, scores, true, audit=plan.answer(true[plan.positions]))
    gaps = np.where(np.arange(6000) % 9, true, -1)
    plan = npl.plan_audit(scores[:2000], gaps[:2000], 400, alpha=0.1, delta=0.1, ignore=-1)
    with pytest.raises(npl.CalibrationError, match="A plan cannot grow"):
        npl.evaluate(STORED, scores, gaps, audit=plan.answer(true[plan.positions]), ignore=-1)


def test_what_could_not_be_tested_is_named():
    found = npl.evaluate(STORED, SCORES[LABELS == 1], LABELS[LABELS == 1])
    assert found.p_value is None
    assert "None, since no item is known to be protected" in words(found)

    site = np.where(np.arange(4000) % 2, "north", "south")
    both, labels, north = np.column_stack([SCORES] * 2), np.column_stack([LABELS] * 2), site == "north"
    heads = npl.calibrate_multilabel(
        both, labels, alpha=0.1, delta=0.1, head_names=["a", "b"], subgroups=site, ignore=-1
    )
    found = npl.evaluate(heads, both[north], labels[north] * [1, 0] - [0, 1], subgroups=site[north])
    assert "not tested for a in south, b, where" in words(found)
    found = npl.evaluate(heads, both - np.outer(north, [0, 0.6]), labels, subgroups=site)
    assert "BROKEN for b, b in north:" in words(found)
    with pytest.raises(npl.CalibrationError, match=r"Head 'b': The labels \[2\]"):
        npl.evaluate(heads, both, labels * [1, 2], subgroups=site)


def test_labels_may_be_an_image_models_class_names():
    stored = replace(STORED, class_names=("Tumour", "not Tumour"), class_codes=(("tumour", 0), ("cyst", 1)))
    names = np.where(LABELS, "Cyst", "Tumour")
    assert npl.evaluate(stored, SCORES, names) == npl.evaluate(stored, SCORES, LABELS)
    with pytest.raises(npl.CalibrationError, match=r"\['lump'\] are not among the model's classes"):
        npl.evaluate(stored, SCORES, np.where(LABELS, "lump", "tumour"))
    numbered = replace(STORED, class_names=("2", "1"), class_codes=((2, 0), (1, 1)))
    assert npl.evaluate(numbered, SCORES, 2 - LABELS) == npl.evaluate(numbered, SCORES, LABELS)


def test_rows_in_another_order_are_named_as_a_cause():
    rng = np.random.default_rng(0)
    with warns("scores-unrelated"):
        assert npl.evaluate(STORED, rng.permutation(SCORES), LABELS).broken
    by_group = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="weighted", groups=np.arange(4000))
    true = (rng.random(20_000) > 0.005).astype(int)
    scores, labels = rng.normal(2 * true), true ^ (rng.random(20_000) < 0.1)
    assert not npl.evaluate(STORED, scores, labels, audit=dict(enumerate(true))).warnings
    for n in (4, 10, 30, 100) * 25:
        scores, true = new_items(rng, n, 0.05)
        groups = np.arange(20 * n) // 20
        assert not npl.evaluate(STORED, scores, true).warnings
        if n >= 30:
            assert not npl.evaluate(by_group, scores[groups], true[groups], groups=groups).warnings


def test_labels_in_the_place_of_the_scores_are_named():
    for protected in (0, 1):
        stored = npl.calibrate(1 / (1 + np.exp(-SCORES)), LABELS, alpha=0.1, delta=0.1, protected=protected)
        with warns("scores-are-labels"):
            npl.evaluate(stored, LABELS, LABELS)
