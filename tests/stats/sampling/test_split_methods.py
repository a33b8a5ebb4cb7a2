"""The ways to split, and the promise from raw rows through a split, a training and an audit."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests.draws import has_warning, sampling_error
from tests.expect import may_warn, warns
from tests.stats.goals import TARGET

METHODS = ["stratified", "random", "chronological"]
LABELS = (np.random.default_rng(0).random(4000) > 0.3).astype(int)
SCORES = np.random.default_rng(1).normal(2.5 * LABELS)
anything_may_warn = pytest.mark.filterwarnings("ignore::np_lightning.CalibrationWarning")


def test_each_item_has_its_own_coin_and_the_rates_are_the_nominal_ones():
    splits = [npl.split_indices(LABELS, seed=seed, split_method="random") for seed in range(300)]
    assert all(split.sampling_rates == {0: 2 / 3, 1: 1 / 2} for split in splits)
    for label, rate in splits[0].sampling_rates.items():
        counts = [np.sum(LABELS[split.held_out] == label) for split in splits]
        law = stats.binom(np.sum(label == LABELS), rate)
        assert np.mean(counts) == pytest.approx(law.mean(), abs=3.5 * law.std() / 300**0.5)
        assert np.std(counts) == pytest.approx(law.std(), rel=3.5 / 600**0.5)


def test_a_group_s_coin_ignores_its_labels():
    groups = np.arange(4000) // 8
    first, second = (
        npl.split_indices(own, groups=groups, split_method="random") for own in (LABELS, 1 - LABELS)
    )
    assert np.array_equal(first.held_out, second.held_out)
    assert not set(groups[first.train]) & set(groups[first.held_out])
    assert first.sampling_rates == pytest.approx({0: 7 / 12, 1: 7 / 12})


def test_the_groups_that_appear_last_are_held_out_whatever_their_names():
    groups = ["z", "z", "b", "z", "y", "b", "a", "a"]
    split = npl.split_indices([0, 1] * 4, groups=groups, held_out=0.5, split_method="chronological")
    assert split.held_out.tolist() == [4, 6, 7]


def test_what_cannot_be_split_is_refused():
    with pytest.raises(npl.CalibrationError, match="split_method must be one of"):
        npl.split_indices(LABELS, split_method="time")
    with pytest.raises(npl.CalibrationError, match="sorted by class"):
        npl.split_indices(np.sort(LABELS), held_out=0.75, split_method="chronological")


@pytest.mark.parametrize("rule", ["original", "exact", "umbrella", "audited", "weighted"])
@pytest.mark.parametrize("method", METHODS)
def test_whether_a_promise_is_proved_follows_from_the_design(method, rule):
    _, held = split = npl.split_indices(LABELS, held_out=0.5, split_method=method)
    pools_labels = rule in ("audited", "weighted")
    audit = {at: LABELS[held][at] for at in npl.choose_audit(LABELS[held], 600)} if pools_labels else None
    rates = dict(pickle.loads(pickle.dumps(split)).sampling_rates)
    found = npl.calibrate(SCORES[held], LABELS[held], **TARGET, rule=rule, audit=audit, sampling_rates=rates)
    for own in (found, npl.Calibration.from_dict(found.to_dict())):
        text = " ".join(own.details().split())
        assert f"{'about' if pools_labels and method == 'stratified' else 'at least'} 90%" in text
        assert ("while the future is like them" in text) == (method == "chronological")


def patients(rng, n):
    """Ten slices each. A patient with one ill slice is harder to see than one with eight."""
    ill = rng.choice([8, 1, 0], n, p=[0.25, 0.25, 0.5])
    true = (np.arange(10) >= ill[:, None]).astype(int)
    signal = np.where(true == 0, 1.5 * (ill == 1)[:, None], 4) + 0.7 * rng.normal(size=(n, 1))
    first = signal + 0.51**0.5 * rng.normal(size=true.shape)
    return (
        np.column_stack([first.ravel(), rng.normal(size=10 * n)]),
        true.ravel(),
        np.repeat(np.arange(n), 10),
    )


def test_only_a_stratified_split_that_prefers_some_groups_warns():
    X, labels, groups = patients(np.random.default_rng(0), 400)
    with warns("biased-group-split"):
        _, held = split = npl.split_indices(labels, groups=groups)
    with warns("biased-group-split"):
        about = {"groups": groups[held], "sampling_rates": split.sampling_rates}
        npl.calibrate(X[held, 0], labels[held], **TARGET, rule="weighted", **about)
    npl.split_indices(labels, groups=groups, held_out=0.5)
    npl.split_indices(groups % 2, groups=groups)
    model = npl.NoisyNPClassifier(LogisticRegression(), **TARGET, rule="weighted").fit(
        X, labels, groups=groups
    )
    assert model.calibration_.sample_design.split_method == "random"
    assert "at least 90%" in " ".join(model.calibration_.details().split())


def true_type1(model, grouped):
    """In closed form: a protected row's features are normal, with unit variance."""
    weights, bias = model.estimator_.coef_[0], model.estimator_.intercept_[0]
    means = np.array([0, 1.5] if grouped else [0]) * weights[0] + bias
    return stats.norm.sf(model.calibration_.threshold, means, np.linalg.norm(weights)).mean()


def trained_and_audited(seed, method, grouped, rule="weighted"):
    """People clear the hardest protected rows, so that only the audit can keep the promise."""
    rng = np.random.default_rng(seed)
    if grouped:
        X, true, groups = patients(rng, 500)
    else:
        true, groups = (rng.random(2400) > 0.35).astype(int), None
        X = rng.normal(size=(2400, 2)) + np.outer(true, [3, 0])
    labels = np.where((X[:, 0] > (2.2 if grouped else 1.2)) & (rng.random(len(X)) < 0.7), 1, true)
    # The released split by groups is safe with one share alone, as is the audited rule.
    one_share = rule == "audited" or (grouped and method == "stratified")
    options = {"split_method": method, "seed": seed, "find_copies": False} | (
        {"held_out": 0.5} if one_share else {}
    )
    model = npl.NoisyNPClassifier(LogisticRegression(), **TARGET, rule="weighted", **options)
    model.fit(X, labels, groups=groups)
    trusting, held = true_type1(model, grouped), model.held_out_
    if rule == "audited":
        audit = {row: true[row] for row in held[npl.choose_audit(labels[held], 500, seed=seed)]}
    else:
        plan = model.plan_audit(X, labels, 1500 if grouped else 500)
        audit = plan.answer(true[held[plan.positions]])
    return trusting, true_type1(model.set_params(rule=rule).calibrate(X, labels, audit), grouped)


@anything_may_warn
@pytest.mark.parametrize("repeats", [60, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("grouped", "rule"), [(False, "weighted"), (False, "audited"), (True, "weighted")])
@pytest.mark.parametrize("method", METHODS)
def test_the_promise_holds_from_the_raw_rows(method, grouped, rule, repeats):
    trusting, audited = np.transpose(
        [trained_and_audited(seed, method, grouped, rule) for seed in range(repeats)]
    )
    assert np.mean(audited > 0.1) <= 0.1 + sampling_error(0.1, repeats)
    assert np.mean(audited) > 0.02  # so it is not kept by flagging everything
    assert np.mean(trusting > 0.1) > 0.5


@anything_may_warn
@pytest.mark.slow
def test_the_default_for_groups_keeps_the_promise_that_fixed_counts_break():
    def violates(seed, **options):
        X, labels, groups = patients(np.random.default_rng(seed), 3000)
        model = npl.NoisyNPClassifier(LogisticRegression(), **TARGET, rule="weighted", seed=seed, **options)
        return true_type1(model.fit(X, labels, groups=groups), grouped=True) > 0.1

    limit = 0.1 + sampling_error(0.1, 200)
    assert np.mean([violates(seed, find_copies=False) for seed in range(200)]) <= limit
    assert (
        np.mean([violates(seed, find_copies=False, split_method="stratified") for seed in range(200)]) > limit
    )


def bursts(rng, visits, each):
    labels = (rng.random(visits) < 0.4).astype(int)
    scene = rng.normal(size=(visits, 6)) + 0.7 * labels[:, None]
    return scene.repeat(each, 0) + 0.2 * rng.normal(size=(visits * each, 6)), labels.repeat(each)


@may_warn("ties", "neighbours-alike")
def test_bursts_in_time_are_noticed_and_can_be_kept_apart():
    (X, labels), (new, truth) = (
        bursts(np.random.default_rng(0), 600, 8),
        bursts(np.random.default_rng(1), 5000, 1),
    )

    def fitted(groups=None, **options):
        trees = ExtraTreesClassifier(20, min_samples_leaf=2, random_state=0)
        model = npl.NoisyNPClassifier(trees, **TARGET, protected=1, **options).fit(X, labels, groups=groups)
        return np.mean(model.predict(new[truth == 1]) == 0), model.calibration_

    missed, mixed = fitted(rule="exact")
    assert missed > 0.13
    assert has_warning(mixed, "neighbours-alike")
    missed, apart = fitted(np.arange(len(X)) // 8, rule="weighted", split_method="chronological")
    assert missed < 0.13
    assert not has_warning(apart, "neighbours-alike")
