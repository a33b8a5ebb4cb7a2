"""Plans by subgroup, by head and without labels: the promise by Monte Carlo, and early refusals."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm

import np_lightning as npl
from np_lightning.stats.audits.stand_ins import StandIns
from np_lightning.stats.records.audit_design import pilot_units
from tests.draws import sampling_error
from tests.expect import may_warn, warns
from tests.stats.goals import TARGET
from tests.stats.hard_items import HARDER, SHIFT, items, sites

REPEATS = pytest.mark.parametrize("repeats", [60, pytest.param(800, marks=pytest.mark.slow)])


def heads(rng, n=3000, shares=(0.3, 0.2, 0.4)):
    scores, labels, true = map(np.column_stack, zip(*(items(rng, n, share) for share in shares), strict=True))
    return -scores, 1 - labels, 1 - true


def assert_kept(violations):
    assert np.mean(violations) <= 0.1 + sampling_error(0.1, len(violations))


@REPEATS
@pytest.mark.parametrize("has_labels", [True, False])
def test_the_promise_holds_in_the_small_subgroup(has_labels, repeats):
    rng, errors = np.random.default_rng(0), []
    for seed in range(repeats):
        scores, labels, true, site = sites(rng)
        labels = labels if has_labels else None
        plan = npl.plan_audit(scores, labels, 700, **TARGET, subgroups=site, seed=seed)
        found = npl.calibrate(scores, labels, audit=plan.answer(true[plan.positions]), subgroups=site)
        pooled = norm.cdf(found.threshold - SHIFT)
        errors.append((norm.sf(found.threshold - HARDER), found.type2 - pooled, len(plan.positions)))
    type1, type2_bias, checks = np.array(errors).T
    assert_kept(type1 > 0.1)
    assert type1.mean() > 0.035  # and not by flagging everything
    assert abs(type2_bias.mean()) < 3.5 * type2_bias.std() / repeats**0.5 + 0.003
    assert checks.mean() == pytest.approx(700, rel=0.04)


@REPEATS
@may_warn("audit-slipped")  # at most one draw in a thousand
def test_the_promise_holds_for_all_heads_together(repeats):
    rng, errors, kinds = np.random.default_rng(1), [], set()
    for seed in range(repeats):
        scores, labels, true = heads(rng)
        labels[rng.random(labels.shape) < 0.05] = -1  # each head ignores other items
        plan = npl.plan_audit(scores, labels, 800, **TARGET, ignore=-1, seed=seed)
        found = npl.calibrate_multilabel(scores, labels, audit=plan.answer(true[plan.positions]))
        errors.append([norm.cdf(head.threshold) for head in found.heads])
        kinds.add(plan.design.kind)
    assert_kept(np.max(errors, 1) > 0.1)
    assert np.mean(errors) > 0.035
    assert "aimed" in kinds


@pytest.mark.parametrize("repeats", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_without_labels_it_is_the_exact_rule_on_a_uniform_sample(repeats):
    rng, violations = np.random.default_rng(2), []
    for seed in range(repeats):
        scores, _, true = items(rng, 1500)
        plan = npl.plan_audit(scores, None, 300, **TARGET, seed=seed)
        found = npl.calibrate(scores, None, audit=plan.answer(true[plan.positions]))
        protected = np.sort(scores[plan.positions][true[plan.positions] == 0])
        is_safe = binom.sf(np.arange(len(protected)), len(protected), 0.9) <= 0.1
        assert (found.threshold, len(plan.positions)) == (protected[is_safe.argmax()], 300)
        violations.append(norm.sf(found.threshold) > 0.1)
    assert_kept(violations)
    assert "drew from 1,500 without labels" in " ".join(found.details().split())


@REPEATS
@pytest.mark.parametrize("has_labels", [True, False])
def test_whole_groups_in_subgroups(has_labels, repeats):
    rng, violations, group = np.random.default_rng(3), [], np.arange(3600) // 3
    for seed in range(repeats):
        site = np.where(rng.random(1200) < 0.3, "small", "large")[group]
        scores, labels, true = items(rng, 3600, offset=HARDER * (site == "small"))
        labels, keys = labels if has_labels else None, {"groups": group, "subgroups": site}
        plan = npl.plan_audit(scores, labels, 1500, **TARGET, **keys, seed=seed)
        found = npl.calibrate(scores, labels, audit=plan.answer(true[plan.positions]), **keys)
        violations.append(norm.sf(found.threshold - HARDER) > 0.1)
    assert_kept(violations)


def test_every_heads_weights_are_unbiased_though_another_head_raised_an_items_chance():
    scores, labels, _ = heads(np.random.default_rng(4), 6000, (0.3, 0.3))
    plan = npl.plan_audit(scores, labels, 1200, **TARGET)
    own = []
    for at, (_, design) in enumerate(plan.heads):
        strata = np.searchsorted(design.edges, -scores[:, at])
        own.append(np.array(design.chances)[1 - labels[:, at], strata])
    chances = np.max(own, 0) * ~np.isin(np.arange(6000), pilot_units(6000, 600, 0))
    assert plan.inclusion == tuple(chances[plan.positions])
    assert (own[0] < own[1]).any()
    assert abs(len(plan.positions) - chances.sum()) < 3.5 * np.sqrt(chances @ (1 - chances))
    true = heads(np.random.default_rng(4), 6000, (0.3, 0.3))[2]
    first = npl.calibrate_multilabel(scores, labels, audit=plan.answer(true[plan.positions]))[0]
    guess = np.array(plan.design.guesses)[1 - labels[:, 0], np.searchsorted(plan.design.edges, -scores[:, 0])]
    weights = guess * (chances > 0)
    weights[plan.positions] += (true[:, 0] - guess)[plan.positions] / plan.inclusion
    released = weights @ (scores[:, 0] < first.threshold) / weights.sum()
    assert first.weighting.released0[first.threshold_position()] == pytest.approx(released, abs=1e-6)


def test_a_plan_that_is_made_is_not_refused_later():
    rng, made, refused = np.random.default_rng(5), 0, 0
    for seed in range(30):
        scores, labels, true, site = sites(rng, 2500)
        try:
            plan = npl.plan_audit(scores, labels, 330, **TARGET, subgroups=site, seed=seed)
        except npl.CalibrationError:
            refused += 1
            continue
        made += 1
        npl.calibrate(scores, labels, audit=plan.answer(true[plan.positions]), subgroups=site)
    assert min(made, refused) >= 3  # the budget is at the edge


@pytest.mark.parametrize("by_site", [False, True])
def test_the_advice_rests_on_the_pilot_alone_and_works(by_site):
    scores, labels, _, site = sites(np.random.default_rng(6), 6000)
    pilot, options = (
        np.isin(np.arange(6000), pilot_units(6000, 600, 0)),
        {"subgroups": site if by_site else None},
    )
    others = items(np.random.default_rng(7), 6000, share=0.22)

    def advice(scores, labels):
        with pytest.raises(npl.CalibrationError, match="It takes about") as refusal:
            npl.plan_audit(scores, labels, 40, **TARGET, **options)
        return [
            int(own.replace(",", ""))
            for own in re.search(r"about ([\d,]+), and ([\d,]+)", str(refusal.value)).groups()
        ]

    needed, useful = advice(scores, labels)
    assert advice(np.where(pilot, scores, others[0]), np.where(pilot, labels, others[1])) == [needed, useful]
    assert npl.plan_audit(scores, labels, useful, **TARGET, **options).margin < 0.06


def test_what_would_be_refused_later_is_refused_now():
    scores, labels, _, site = sites(np.random.default_rng(8))
    tiny, three = np.where(np.arange(4000) < 40, "tiny", site), labels * (1 + (scores > 3))
    for arguments, options, cause in [
        ((labels, 900), {"subgroups": tiny}, r"Even re-checking all.*\['tiny'\].*merge"),
        (
            (None, 900),
            {"subgroups": np.where(np.arange(4000) < 20, "tiny", site)},
            "20 items of the subgroup 'tiny'",
        ),
        ((three, 900), {"subgroups": three, "protected": [0, 1]}, "follow the labels"),
        ((labels, 200), {"epsilon": 0.08}, "It takes about"),
        ((None, 500), {"sampling_rates": {0: 1, 1: 0.5}}, "no labels"),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            npl.plan_audit(scores, *arguments, **TARGET, **options)
    with pytest.raises(npl.CalibrationError, match=r"heads \['1'\]"):
        npl.plan_audit(*heads(np.random.default_rng(0), shares=(0.3, 0.03))[:2], 400, **TARGET)
    with pytest.raises(npl.CalibrationError, match=r"one-hot.*head_names"):
        npl.plan_audit(np.column_stack([-scores, scores]), np.eye(2)[labels], 400, **TARGET)
    with warns("plan-may-fall-short"):
        npl.plan_audit(scores, labels, 120, **TARGET)


@may_warn("audit-blanks-counted")
def test_a_pool_with_names_blanks_and_a_second_look():
    scores, _, true = items(np.random.default_rng(10), 3000)
    names = np.array(["fraud", "harmless"], dtype=object)[true]
    plan = npl.plan_audit(scores, None, 400, **TARGET, protected="fraud")
    answers = names[plan.positions]
    wanted = npl.calibrate(scores, None, audit=plan.answer(answers))
    assert wanted.predict([-3, 9]).tolist() == ["fraud", "harmless"]
    hard = np.argsort(-scores[plan.positions])[:3]
    audit = plan.answer([None if at in hard else own for at, own in enumerate(answers)])
    assert npl.calibrate(scores, None, audit=audit).threshold > wanted.threshold
    second = npl.plan_second_look(audit, None)
    assert second.positions == sorted(np.array(plan.positions)[hard])
    assert (
        npl.calibrate(scores, None, audit=second.answer(names[second.positions])).threshold
        == wanted.threshold
    )
    with pytest.raises(npl.CalibrationError, match="other data"):
        npl.calibrate(scores[::-1], None, audit=audit)
    with pytest.raises(npl.CalibrationError, match="favours large groups"):
        npl.calibrate(scores, None, audit=audit, groups=np.arange(3000) // 3)
    with pytest.raises(npl.CalibrationError, match='needs rule="weighted"'):
        npl.calibrate(scores, None, audit=audit, rule="exact")


@pytest.mark.parametrize("has_labels", [True, False])
def test_heads_by_name_with_one_left_out_and_subgroups(has_labels):
    rng, names = np.random.default_rng(11), ["mass", "rare", "nodule"]
    scores, labels, true = (pd.DataFrame(own, columns=names) for own in heads(rng, 4000, (0.3, 0.002, 0.4)))
    site, labels = rng.integers(2, size=4000), labels if has_labels else None
    alpha = {"mass": 0.1, "nodule": 0.2}
    plan = npl.plan_audit(
        scores, labels, 900, alpha=alpha, delta=0.1, head_names=names, leave_out="rare", subgroups=site
    )
    assert ("for 2 heads" if has_labels else "At least 29 items of each subgroup") in " ".join(
        str(plan).split()
    )
    audit = plan.answer(true.iloc[plan.positions][["nodule", "mass"]])
    found = npl.calibrate_multilabel(scores, labels, audit=audit, subgroups=site)
    assert [head and head.alpha for head in found.heads] == [0.1, None, 0.2]
    assert found.errors(scores, true)["mass"]["type1"] < 0.1
    assert (
        npl.calibrate_multilabel(
            scores, labels, audit=plan.answer(true.to_numpy()[plan.positions]), subgroups=site
        )
        == found
    )


def test_the_estimator_aims_at_its_subgroups_where_its_plain_plan_would_fail():
    from sklearn.linear_model import LogisticRegression

    scores, labels, true, site = sites(np.random.default_rng(12), 10_000)
    model = npl.NoisyNPClassifier(LogisticRegression(), **TARGET, rule="weighted", held_out=0.5)
    model.fit(scores[:, None], labels, subgroups=site)
    plans = [model.plan_audit(scores[:, None], labels, budget) for budget in (550, 3000)]
    assert [bool(plan.design.data.subgroups) for plan in plans] == [True, False]
    model.calibrate(scores[:, None], labels, plans[0].answer(true[model.held_out_[plans[0].positions]]))
    assert len(model.calibration_.subgroups) == 2


def test_votes_are_refused_with_a_way_on():
    votes = np.random.default_rng(0).integers(2, size=(200, 3))
    for labels in (votes, votes.mean(1)):
        with pytest.raises(
            npl.CalibrationError, match=r"any one label per item.*plan_audit.*Never keep the unanimous"
        ):
            npl.calibrate(np.arange(200), labels, **TARGET)


def test_stand_ins_total_as_their_counts_do():
    rng = np.random.default_rng(0)
    stand_ins = StandIns(rng.integers(3, size=40), factors=rng.random(4), borrowed=0.2)
    values, kind = rng.random(40), rng.integers(5, size=40)
    counts = np.array([stand_ins.counts_in(subgroup) for subgroup in range(4)])
    assert counts[3] == pytest.approx(0.2 * stand_ins.factors[3])  # a subgroup with no stand-in of its own
    assert stand_ins.totals(values) == pytest.approx(counts @ values)
    assert stand_ins.totals_by_kind(kind, 5, values) == pytest.approx(counts * values @ np.eye(5)[kind])
