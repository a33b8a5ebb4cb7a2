"""Audits without a plan: bounds on the noise, and the audited rule."""

import numpy as np
import pytest
from scipy import stats

import np_lightning as npl
from tests.draws import draw, has_warning, sampling_error
from tests.expect import CLAIM, NOISE_MODEL, OVERSTATED, PICKED, UNRELIABLE, may_warn
from tests.stats.goals import TARGET


def audited(scores, labels, true, rule, budget=300, seed=0, **options):
    audit = {position: true[position] for position in npl.choose_audit(labels, budget, rule=rule, seed=seed)}
    return npl.calibrate(scores, labels, rule=rule, audit=audit, **TARGET, **options)


def hard_items_mislabelled(rng, n=3000):
    true = (rng.random(n) > 0.3).astype(int)
    scores = rng.normal(2.0 * true)
    looks_like_the_other = np.where(true == 0, scores > 0.7, scores < 1.3)
    return scores, np.where(looks_like_the_other & (rng.random(n) < 0.6), 1 - true, true), true


@pytest.mark.parametrize("rule", ["umbrella", "exact"])
@may_warn(UNRELIABLE, NOISE_MODEL, PICKED)
@pytest.mark.slow_but("umbrella")
def test_bounds_keep_the_promise_and_beat_ignoring_the_noise(rule):
    rng, repeats, thresholds = np.random.default_rng(0), 300, []
    for seed in range(repeats):
        scores, labels, true = draw(rng, 700, 150, 0.85, 0.1)
        original = npl.calibrate(scores, labels, rule="original", **TARGET)
        thresholds.append([audited(scores, labels, true, rule, seed=seed).threshold, original.threshold])
    with_audit, ignoring = np.transpose(thresholds)
    assert np.mean(stats.norm.sf(with_audit) > 0.1) <= 0.1 + sampling_error(0.1, repeats)
    assert stats.norm.cdf(with_audit - 2).mean() < stats.norm.cdf(ignoring - 2).mean() - 0.1


def test_bounds_are_clopper_pearson_and_paid_out_of_delta():
    scores, labels, true = draw(np.random.default_rng(1), 1000, 1000, 0.8, 0.2)
    c = audited(scores, labels, true, "umbrella", 400)
    counts = c.audit
    spent = stats.binom.cdf(counts.true0, counts.checked0, c.m0) + stats.binom.sf(
        counts.true1 - 1, counts.checked1, c.m1
    )
    assert spent == pytest.approx(c.audit_delta)
    given = npl.calibrate(scores, labels, alpha=0.1, delta=0.1 - c.audit_delta, m0=c.m0, m1=c.m1)
    assert (c.delta, c.threshold) == (0.1, given.threshold)


def test_exact_rule_does_not_count_the_items_that_bound_the_noise():
    scores, labels, true = draw(np.random.default_rng(1), 1000, 400, 0.8, 0.2)
    c, rest = (
        audited(scores, labels, true, "exact"),
        np.setdiff1d(range(1400), npl.choose_audit(labels, 300, "exact")),
    )
    given = npl.calibrate(
        scores[rest], labels[rest], alpha=0.1, delta=0.1 - c.audit_delta, m0=c.m0, m1=c.m1, rule="exact"
    )
    assert c.threshold == given.threshold
    assert (
        npl.calibrate(scores, labels, rule="exact", audit=dict(enumerate(true)), **TARGET).n_threshold == 500
    )


@may_warn(OVERSTATED, UNRELIABLE)
@pytest.mark.slow
def test_audited_rule_holds_where_known_levels_do_not():
    rng, repeats, violations = np.random.default_rng(2), 500, []
    for seed in range(repeats):
        scores, labels, true = hard_items_mislabelled(rng)
        m0, m1 = (np.mean(true[labels == label] == 0) for label in (0, 1))
        results = (
            audited(scores, labels, true, "audited", seed=seed),
            npl.calibrate(scores, labels, m0=m0, m1=m1, **TARGET),
        )
        violations.append([stats.norm.sf(c.threshold) > 0.1 for c in results])
    with_audit, with_levels = np.mean(violations, axis=0)
    assert with_audit <= 0.1 + sampling_error(0.1, repeats) < with_levels


def test_audited_rule_is_the_original_rule_on_the_true_labels():
    scores, labels, true = hard_items_mislabelled(np.random.default_rng(3))
    chosen = npl.choose_audit(labels, 300, rule="audited")
    floor = npl.calibrate(scores[chosen], true[chosen], rule="original", **TARGET)
    assert audited(scores, labels, true, "audited").threshold == floor.threshold


@may_warn(OVERSTATED, NOISE_MODEL, CLAIM, PICKED, "audit-blanks")
def test_warnings():
    rng = np.random.default_rng(4)
    assert has_warning(audited(*hard_items_mislabelled(rng), "umbrella", 800), NOISE_MODEL)
    scores, labels, true = draw(rng, 1500, 1500)
    assert audited(scores, labels, true, "umbrella", m0=0.95, m1=0.05).warnings == ()
    assert has_warning(
        audited(scores, labels, true, "umbrella", m0=0.8, m1=0.05), CLAIM, verdict="overstates"
    )
    by_score = {position: true[position] for position in np.argsort(scores)[:300]}
    assert has_warning(npl.calibrate(scores, labels, audit=by_score, **TARGET), "audit-picked-by-score")
    partly = {**{position: true[position] for position in range(0, 3000, 10)}, 5: None, 7: float("nan")}
    assert has_warning(
        npl.calibrate(scores, labels, audit=partly, **TARGET), "audit-blanks", blank=2, asked=302
    )


def test_audited_rule_spots_an_audit_by_label_whose_mix_looks_uniform():
    scores, labels, true = draw(np.random.default_rng(5), 1700, 300)
    audit = {position: true[position] for position in npl.choose_audit(labels, 200, rule="umbrella")}
    with pytest.raises(ValueError, match="chosen by label"):
        npl.calibrate(scores, labels, rule="audited", audit=audit, **TARGET)


def test_refusals():
    scores, labels, true = draw(np.random.default_rng(5), 500, 2000)
    enriched = {position: true[position] for position in npl.choose_audit(labels, 200, rule="exact")}
    for options, message in [
        ({"rule": "audited", "audit": enriched}, "needs a uniform audit"),
        ({"rule": "audited", "audit": {p: true[p] for p in range(0, 2500, 100)}}, "Too few.*truly protected"),
        ({"rule": "original", "audit": enriched}, "no use for an audit"),
        ({"audit": {2500: 0}}, "position 2500"),
        ({"audit": {-1: 0}}, "position -1"),
        ({"audit": {1: "cat"}}, "no held-out item has"),
        ({"audit": {600: 1}}, "no item labelled protected"),
        ({"audit": {p: 1 - answer for p, answer in enriched.items()}}, "no information"),
        ({"audit": [1, 2]}, "mapping"),
    ]:
        with pytest.raises(ValueError, match=message):
            npl.calibrate(scores, labels, **TARGET, **options)
