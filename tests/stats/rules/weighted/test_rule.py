"""The weighted rule against literal versions of itself, and its promise by enumeration and Monte Carlo."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import np_lightning as npl
from np_lightning.stats.promise.risk import Order
from np_lightning.stats.records.audit_design import pilot_units
from np_lightning.stats.rules.weighted.gaffke import p_value
from np_lightning.stats.rules.weighted.search import Terms, last_safe_threshold
from np_lightning.stats.rules.weighted.units import Groups, Items
from tests.draws import example, has_warning, sampling_error
from tests.expect import CHANCE, PICKED, TIES, may_warn, warns
from tests.stats.goals import TARGET, WEIGHTED
from tests.stats.populations import NOISE, patients, population
from tests.stats.rules.weighted.recurrence import exact_k

SCORES_AND_WEIGHTS = st.lists(
    st.tuples(st.integers(0, 12), st.sampled_from([1, 1, 1, 0.4, 3, -0.8])), min_size=8, max_size=40
)


@settings(max_examples=60)
@given(SCORES_AND_WEIGHTS, st.booleans())
def test_the_search_equals_a_full_scan(items, grouped):
    scores, weights = np.array(items, dtype=float).T
    group = np.arange(len(scores)) // (2 if grouped else 1)

    def bound(threshold):
        return 4.0 if threshold < 5.5 else 3.0

    def k(threshold):
        return exact_k(np.bincount(group, weights * ((scores > threshold) - 0.45)), bound(threshold))

    # A threshold stands for all those up to the next score, and the first to fail stops the search.
    steps = [np.inf, *np.unique(scores)[::-1], -np.inf]
    wanted = next(
        (above for above, c in zip([None, *steps], steps, strict=False) if k(c) > 0.4), scores.min()
    )
    units = Groups(scores, group) if grouped else Items([np.array([score]) for score in scores])
    terms = Terms(units, -0.45 * weights, 0.55 * weights, np.array([5.5]), np.array([4.0, 3.0]), lowest=-2)
    found = last_safe_threshold(terms, Order.FLAGGING_LESS, 0.4)
    assert found == (None if wanted == np.inf else wanted)


@given(SCORES_AND_WEIGHTS, st.booleans())
def test_the_search_that_flags_ever_more_equals_a_full_scan(items, grouped):
    scores, weights = np.array(items, dtype=float).T
    group = np.arange(len(scores)) // (2 if grouped else 1)
    steps = [-np.inf, *np.unique(scores), np.inf]

    def k(threshold, next_score):
        bound = 3.0 if next_score < 5.5 else 4.0  # a threshold stands for all those up to the next score
        return exact_k(np.bincount(group, weights * ((scores <= threshold) - 0.45)), bound)

    wanted = scores.max()
    for before, threshold, next_score in zip([None, *steps], steps, steps[1:], strict=False):
        if k(threshold, next_score) > 0.4:
            wanted = None if before in (None, -np.inf) else before
            break
    units = Groups(scores, group) if grouped else Items([np.array([score]) for score in scores])
    terms = Terms(units, 0.55 * weights, -0.45 * weights, np.array([5.5]), np.array([3.0, 4.0]), lowest=-2)
    assert last_safe_threshold(terms, Order.FLAGGING_MORE, 0.4) == wanted


@pytest.mark.parametrize("seed", range(3))
def test_an_aimed_audit_with_sampling_rates_equals_the_formula(seed):
    rng, alpha = np.random.default_rng(seed), 0.2
    true = (rng.random(3000) < 0.8).astype(int)
    scores, labels = rng.normal(3 * true), true ^ (rng.random(3000) < 0.03)
    plan = npl.plan_audit(scores, labels, 500, alpha=alpha, delta=0.1, sampling_rates={0: 1, 1: 0.5})
    design, audit = plan.design, plan.answer(true[plan.positions])
    assert design.kind == "aimed"
    found = npl.calibrate(scores, labels, alpha=alpha, delta=0.1, rule="weighted", audit=audit)

    stratum, scale = np.searchsorted(design.edges, scores), np.array([[1], [2]])
    chances, guesses = np.array(design.chances), np.array(design.guesses)
    h, g, checked = (
        chances[labels, stratum],
        guesses[labels, stratum],
        np.isin(np.arange(3000), plan.positions),
    )
    weights = (1 + labels) * (g + checked * ((true == 0) - g) / h)
    weights[pilot_units(3000, design.pilot_draws, design.seed)] = 0
    if_released = ((1 - alpha) * scale * (guesses + (1 - guesses) / chances)).max(0)
    if_kept = (alpha * scale * guesses * (1 / chances - 1)).max()

    def k(threshold):
        bound = max(if_kept, *if_released[np.searchsorted(design.edges, threshold, "right") :])
        return p_value(weights * ((scores > threshold) - alpha), np.ones(3000), bound)

    steps = np.sort(scores[weights != 0])[::-1]
    failing = next(at for at, threshold in enumerate(steps) if k(threshold) > 0.1)
    assert found.threshold == steps[failing - 1]


@pytest.mark.parametrize("alpha", [0.3, 0.5])
@pytest.mark.parametrize(
    ("chance", "guess", "hidden"), [(0.5, 0, 1), (0.7, 0.5, 0.5), (0.6, 1, 0), (0.9, 0.2, 1)]
)
@pytest.mark.parametrize("delta", [0.1, 0.4])
def test_the_size_by_enumeration(alpha, chance, guess, hidden, delta):
    """Every sample of 12 items, at a threshold whose error is alpha.

    `hidden` of the misses have the other label.
    """
    kinds = [  # probability, released, truly protected, guess
        (0.8 * alpha * hidden, 1, 1, 0),
        (0.8 * alpha * (1 - hidden), 1, 1, guess),
        (0.8 * (1 - alpha), 0, 1, guess),
        (0.2, 1, 0, 0),
    ]
    outcomes = {}
    for (share, released, truly, g), checked in product(kinds, (0, 1)):
        z = round((g + checked * (truly - g) / chance) * (released - alpha), 12)
        outcomes[z] = outcomes.get(z, 0) + share * (chance if checked else 1 - chance)
    values, chances = np.array([pair for pair in outcomes.items() if pair[1]]).T
    assert values @ chances == pytest.approx(0, abs=1e-9)

    def samples(left, kinds_left):
        if kinds_left == 1:
            return [(left,)]
        return [(k, *rest) for k in range(left + 1) for rest in samples(left - k, kinds_left - 1)]

    counts = np.array(samples(12 if len(values) < 6 else 9, len(values)))
    passing = [p_value(values, row.astype(float), (1 - alpha) / chance) <= delta for row in counts]
    size = stats.multinomial.pmf(counts, counts[0].sum(), chances / chances.sum()) @ passing
    assert 0 < size <= delta


@may_warn(TIES)
@pytest.mark.parametrize("protected", [0, 1])
@pytest.mark.parametrize("digits", [1, 9])
def test_it_is_the_original_rule_without_weights_and_the_audited_one_with_a_uniform_audit(protected, digits):
    scores, labels = example()
    scores, options = scores.round(digits), {**TARGET, "protected": protected}
    audit = {position: labels[position] for position in npl.choose_audit(labels, 400)}
    for twin, extra in (("original", {}), ("audited", {"audit": audit})):
        found, wanted = (
            npl.calibrate(scores, labels, **options, **extra, rule=rule) for rule in ("weighted", twin)
        )
        assert (found.threshold, found.type2) == (wanted.threshold, pytest.approx(wanted.type2, abs=1e-6))
        assert found.type2_interval == pytest.approx(wanted.type2_interval, abs=0.01)
    alone = npl.calibrate(scores, labels, **options, rule="weighted", groups=np.arange(len(labels)))
    assert alone.threshold == npl.calibrate(scores, labels, **options, rule="original").threshold


def assert_keeps_the_promise(calibrations, shift=2.5):
    thresholds = np.array([calibration.threshold for calibration in calibrations])
    assert np.mean(ndtr(-thresholds) > 0.1) <= 0.1 + sampling_error(0.1, len(thresholds))
    type2, (low, high) = ndtr(thresholds - shift), np.array([c.type2_interval for c in calibrations]).T
    assert np.mean((low <= type2) & (type2 <= high)) >= 0.95 - sampling_error(0.05, len(thresholds))
    return type2.mean()


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.slow_but("hard items")
def test_aimed_audits_against_noise_built_to_beat_them(noise):
    rng, found, sizes = np.random.default_rng(0), [], []
    for seed in range(150):
        scores, labels, true = population(rng, 4000, noise)
        plan = npl.plan_audit(scores, labels, 500, **TARGET, seed=seed)
        found.append(npl.calibrate(scores, labels, **WEIGHTED, audit=plan.answer(true[plan.positions])))
        sizes.append(len(plan.positions))
    assert assert_keeps_the_promise(found) < 0.22  # the best threshold has .11
    assert np.mean(sizes) == pytest.approx(500, abs=15)


@pytest.mark.slow
def test_undersampled_data():
    rng, found, ignoring = np.random.default_rng(0), [], []
    for seed in range(120):
        scores, labels, true = population(rng, 30_000, "hard items", share=0.08)
        kept = (labels == 0) | (rng.random(len(labels)) < 0.1)
        scores, labels, true = scores[kept], labels[kept], true[kept]
        plan = npl.plan_audit(scores, labels, 1000, **TARGET, seed=seed, sampling_rates={0: 1, 1: 0.1})
        found.append(npl.calibrate(scores, labels, **WEIGHTED, audit=plan.answer(true[plan.positions])))
        ignoring.append(npl.calibrate(scores, labels, **WEIGHTED, audit=dict(enumerate(true))).threshold)
    assert_keeps_the_promise(found)
    assert np.mean(ndtr(-np.array(ignoring)) > 0.1) > 0.5


@pytest.mark.parametrize(("correlation", "most_type2"), [(0.5, 0.28), (1, 0.31)])
@pytest.mark.slow_but("0.28")
def test_patients(correlation, most_type2):
    rng = np.random.default_rng(0)
    draws = (patients(rng, 200, 10, correlation) for _ in range(250))
    found = [npl.calibrate(scores, true, **WEIGHTED, groups=group) for scores, true, group in draws]
    assert assert_keeps_the_promise(found, shift=2) <= most_type2
    assert "groups, which count equally" in " ".join(found[0].details().split())


@may_warn("audit-without-groups")
@pytest.mark.parametrize("audit", ["whole groups", "aimed", "uniform"])
@pytest.mark.slow_but("whole groups")
def test_groups_with_an_audit(audit):
    rng, found = np.random.default_rng(0), []
    for seed in range(80):
        scores, true, group = patients(rng, 400, 4)
        labels = np.where((scores > 1) & (rng.random(len(true)) < 0.7), 1, true)
        if audit == "uniform":
            answers = {p: true[p] for p in npl.choose_audit(labels, 1200, seed=seed)}
        else:
            plan = npl.plan_audit(
                scores, labels, 1200, **TARGET, seed=seed, groups=group if audit == "whole groups" else None
            )
            answers = plan.answer(true[plan.positions])
        found.append(npl.calibrate(scores, labels, **WEIGHTED, groups=group, audit=answers, seed=seed))
    assert assert_keeps_the_promise(found, shift=2) < 0.45
    assert ("probability about" in " ".join(found[0].details().split())) == (audit != "whole groups")


def test_groups_count_equally_whatever_their_size():
    scores, true, group = patients(np.random.default_rng(0), 100, 5)
    again = np.concatenate([np.arange(len(true)), *[np.flatnonzero(group < 20)] * 7])
    plain, repeated = (
        npl.calibrate(scores[i], true[i], **WEIGHTED, groups=group[i].astype(str))
        for i in (slice(None), again)
    )
    assert (plain.threshold, plain.type2) == (repeated.threshold, pytest.approx(repeated.type2))


@may_warn("neighbours-alike")
@pytest.mark.parametrize("grouped", [False, True])
def test_a_blank_answer_counts_against_the_promise(grouped):
    scores, true, group = patients(np.random.default_rng(0), 600, 4)
    options = {**TARGET, "groups": group if grouped else None}
    plan = npl.plan_audit(scores, true, 2000, **options)

    def threshold(first_answers):
        answers = [*first_answers, *true[plan.positions][len(first_answers) :]]
        return npl.calibrate(scores, true, **options, rule="weighted", audit=plan.answer(answers)).threshold

    with npl.accept_warnings("neighbours-alike"), warns("audit-blanks-counted"):
        blank = threshold([None] * 4)
    assert all(blank >= threshold(answers) for answers in product((0, 1), repeat=4))


def test_the_band_uses_the_weights():
    rng, covered = np.random.default_rng(0), []
    for seed in range(40):
        scores, labels, true = population(rng, 4000, "every miss is hidden")
        plan = npl.plan_audit(scores, labels, 800, **TARGET, seed=seed)
        band = npl.np_roc(
            npl.calibrate(scores, labels, **WEIGHTED, audit=plan.answer(true[plan.positions])), [0.1]
        )
        covered.append(band.low[0] <= ndtr(stats.norm.isf(0.1) - 2.5) <= band.high[0] < 0.4)
    assert np.mean(covered) > 0.85


def test_refusals():
    scores, true, group = patients(np.random.default_rng(0), 20, 50)
    with pytest.raises(ValueError, match=r"20 groups with items labelled protected.*at least 22"):
        npl.calibrate(scores, true, **WEIGHTED, groups=group)
    for options, message in [
        ({"groups": group[1:]}, "one key per item"),
        ({"groups": [None, *group[1:]]}, "no key at position 0"),
        ({"sampling_rates": {0: 1}}, r"no rate for \[1\]"),
        ({"sampling_rates": {0: 1, 1: 0}}, "above 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            npl.calibrate(scores, true, **WEIGHTED, **options)
    with pytest.raises(ValueError, match="plan_audit"):
        npl.choose_audit(true, 100, "weighted")


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact"])
def test_the_other_rules_keep_their_thresholds_and_name_this_one(rule):
    scores, true, group = patients(np.random.default_rng(0), 100, 5)
    plain = npl.calibrate(
        scores, true, **TARGET, rule=rule, groups=np.arange(1000), sampling_rates={0: 2, 1: 2}
    )
    for code, options in (
        ("groups-ignored", {"groups": group}),
        ("rates-ignored", {"sampling_rates": {0: 1, 1: 0.1}, "groups": np.arange(1000)}),
    ):
        with warns(code):
            assert npl.calibrate(scores, true, **TARGET, rule=rule, **options).threshold == plain.threshold


@may_warn("audit-drawn-by-label", PICKED, *CHANCE)
def test_an_audit_drawn_by_label_is_noticed_under_any_seed():
    scores, labels = example(n0=1700, n1=400)
    for drawn_for, seed in product(("exact", "umbrella", "audited"), (7, 123_456)):
        audit = {p: labels[p] for p in npl.choose_audit(labels, 300, drawn_for, seed)}
        assert has_warning(
            npl.calibrate(scores, labels, **TARGET, rule="audited", audit=audit), "audit-drawn-by-label"
        ) == (drawn_for != "audited")


def test_the_promise_carries_its_condition_and_its_tipping_point():
    scores, labels = example(m0=1, m1=0)
    calibration = npl.calibrate(scores, labels, **TARGET, rule="exact")
    said = " ".join(calibration.details().split())
    assert "Promise: If the chance of a wrong label depends only on the true class, then with" in said
    assert "if the labels are right" in said and "not cleaned or filtered with a model" in said

    def error_with(hidden):
        relabelled = labels.copy()
        relabelled[np.argsort(-scores * labels)[:hidden]] = 0
        return calibration.errors(scores, relabelled)["type1"]

    fewest = next(hidden for hidden in range(100) if error_with(hidden) > 0.1)
    assert f"as few as {fewest} truly class 0" in said
    audit = {p: labels[p] for p in npl.choose_audit(labels, 200, "exact")}
    assert "as few as" in " ".join(
        npl.calibrate(scores, labels, **TARGET, rule="exact", audit=audit).details().split()
    )
    audit = {p: labels[p] for p in npl.choose_audit(labels, 200)}
    assert "If " not in str(npl.calibrate(scores, labels, **TARGET, rule="audited", audit=audit))


def test_uneven_rates_of_a_split_in_another_coding_are_refused():
    scores, labels = example(3000, 3000)
    split = npl.split_indices(np.array(["a", "b"])[labels], protected="a", held_out=(0.6, 0.1))
    scores, labels = scores[split.held_out], labels[split.held_out]
    audit = {at: labels[at] for at in npl.choose_audit(labels, 500, rule="audited")}
    with pytest.raises(npl.CalibrationError, match="in this coding"):
        npl.calibrate(scores, labels, audit=audit, sampling_rates=split.sampling_rates, **WEIGHTED)


@may_warn("audit-without-groups")
def test_only_an_audit_of_whole_groups_proves_a_promise_over_groups():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(600), 10)
    few = rng.random(600)[groups] < 0.5  # one hard protected item, against ten easy ones
    labels = (few & (np.arange(6000) % 10 > 0)).astype(int)
    scores = rng.normal(np.where(labels, 5, 2 * few))
    some = {at: labels[at] for at in npl.choose_audit(labels, 2000, rule="audited")}
    by_item = npl.calibrate(scores, labels, groups=groups, audit=some, **WEIGHTED)
    assert has_warning(by_item, "audit-without-groups")
    assert "count equally" not in " ".join(by_item.details().split())
    whole = npl.calibrate(scores, labels, groups=groups, audit=dict(enumerate(labels)), **WEIGHTED)
    assert "at least" in " ".join(whole.details().split())
    assert whole.threshold == npl.calibrate(scores, labels, groups=groups, **WEIGHTED).threshold


@may_warn(*CHANCE, TIES)
def test_a_few_large_groups_cannot_turn_the_scores_round():
    groups, labels = np.repeat(np.arange(57), 200), np.repeat(["a", "b"], [1400, 10000])
    outcomes = set()
    for seed in range(20):
        scores = np.random.default_rng(seed).normal(size=57)[groups]
        try:
            found = npl.calibrate(
                scores, labels, groups=groups, protected="a", alpha=0.3, delta=0.1, rule="weighted"
            )
            outcomes.add(found.coding.mirrored)
        except npl.CalibrationError:
            outcomes.add("refused")
    assert outcomes == {False, "refused"}
