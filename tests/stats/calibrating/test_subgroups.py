"""One threshold for several subgroups, and thresholds from protected items alone."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests.draws import draw, has_warning, sampling_error
from tests.expect import CHANCE, CLAIM, NOISE_MODEL, OVERSTATED, PICKED, UNRELIABLE, may_warn, warns
from tests.stats.goals import EXACT, TARGET

# Two sites are about equally hard, which is the worst case for taking the larger threshold.
SITES = {"north": (0.0, 900, 0.9), "south": (0.5, 300, 0.99), "east": (0.5, 300, 0.95)}
M0 = {name: m0 for name, (_, _, m0) in SITES.items()}


def sites(rng):
    parts = [draw(rng, n, n, m0, 0.02, shift=2.5) for _, n, m0 in SITES.values()]
    scores = np.concatenate([part[0] + site[0] for part, site in zip(parts, SITES.values(), strict=True)])
    labels, true = (np.concatenate([part[at] for part in parts]) for at in (1, 2))
    return scores, labels, true, np.repeat(list(SITES), [2 * n for _, n, _ in SITES.values()])


def worst_type1(calibration):
    return max(ndtr(offset - calibration.threshold) for offset, _, _ in SITES.values())


def said(calibration):
    return " ".join(calibration.details().split())


@may_warn(OVERSTATED, PICKED, CLAIM, NOISE_MODEL)
@pytest.mark.parametrize("way", ["levels", "bounds", "audited", "weighted"])
@pytest.mark.slow_but("levels", "audited")
def test_the_promise_holds_in_every_subgroup_at_once(way):
    rng, found, repeats = np.random.default_rng(0), [], 60 if way in ("weighted", "bounds") else 150
    for seed in range(repeats):
        scores, labels, true, site = sites(rng)
        options = {"rule": "exact", "m0": M0, "m1": dict.fromkeys(M0, 0.02)}
        if way == "weighted":
            plan = npl.plan_audit(scores, labels, 1200, **TARGET, seed=seed)
            options = {"rule": way, "audit": plan.answer(true[plan.positions])}
        elif way != "levels":
            rule = "exact" if way == "bounds" else way
            options = {
                "rule": rule,
                "audit": {at: true[at] for at in npl.choose_audit(labels, 900, rule, seed)},
            }
        found.append(
            worst_type1(npl.calibrate(scores, labels, subgroups=site, seed=seed, **TARGET, **options))
        )
    assert np.mean(np.array(found) > 0.1) <= 0.1 + sampling_error(0.1, repeats)
    assert np.mean(found) > 0.02
    assert worst_type1(npl.calibrate(scores, true, **EXACT)) > 0.1


def test_no_delta_is_spent_on_an_easy_subgroup():
    rng, violations = np.random.default_rng(0), []
    site = np.tile([0, 1], 200)
    for _ in range(800):
        scores = rng.normal(-3.0 * site)
        found = npl.calibrate(scores, np.zeros(400), subgroups=site, rule="original", **TARGET)
        violations.append(ndtr(-found.threshold) > 0.1)
    size = stats.binom.cdf(stats.binom.ppf(0.1, 200, 0.1) - 1, 200, 0.1)
    assert np.mean(violations) == pytest.approx(size, abs=sampling_error(size, 800))


@pytest.mark.parametrize("protected", [0, 1])
def test_it_is_the_most_cautious_of_the_separate_thresholds(protected):
    scores, _, true, site = sites(np.random.default_rng(0))
    found = npl.calibrate(scores, true, subgroups=site, protected=protected, **EXACT)
    alone = {
        name: npl.calibrate(scores[site == name], true[site == name], protected=protected, **EXACT).threshold
        for name in SITES
    }
    strictest = (min if protected else max)(alone, key=alone.get)
    assert found.threshold == alone[strictest]
    assert f"{strictest} (sets the threshold)" in said(found)
    for part in found.subgroups:
        errors = found.errors(scores[site == part.name], true[site == part.name])
        assert (part.threshold, part.type1, part.type2) == pytest.approx((alone[part.name], *errors.values()))
    assert found.type2 == pytest.approx(found.errors(scores, true)["type2"])
    assert npl.Calibration.from_dict(found.to_dict()) == found


def test_pooled_noise_levels_are_not_applied():
    scores, labels, _, site = sites(np.random.default_rng(0))
    with warns("pooled-levels-unused"):
        pooled = npl.calibrate(scores, labels, subgroups=site, m0=0.93, m1=0.02, **EXACT)
    assert pooled.threshold == npl.calibrate(scores, labels, subgroups=site, **EXACT).threshold
    assert (pooled.m0, pooled.m1) == (1, 0)


@pytest.mark.parametrize("rule", ["umbrella", "exact", "original", "weighted"])
def test_each_of_several_protected_classes(rule):
    labels = np.repeat([0, 1, 2], [2000, 400, 2000])
    scores = np.random.default_rng(0).normal(np.array([0, 1, 4])[labels])
    pooled = npl.calibrate(scores, labels, protected=[0, 1], rule=rule, **TARGET)
    each = npl.calibrate(scores, labels, protected=[0, 1], rule=rule, subgroups=labels, **TARGET)
    assert "pooled; for one on each, give the labels as subgroups" in said(pooled)
    assert [part.name for part in each.subgroups] == ["0", "1"]
    assert each.threshold == np.sort(scores[labels == 1])[-int(stats.binom.ppf(0.1, 400, 0.1))]
    assert pooled.threshold < each.threshold


@may_warn(*CHANCE, UNRELIABLE, "wrong-direction")
def test_refusals_and_warnings_name_the_subgroup():
    scores, labels, true, site = sites(np.random.default_rng(0))
    for options, message in [
        ({"subgroups": np.where(np.arange(3000) % 200, site, "tiny")}, "subgroup 'tiny': Too few"),
        ({"subgroups": site[1:]}, "one key per item"),
        ({"subgroups": np.arange(3000)}, "use groups="),
        ({"subgroups": site, "m0": {"nord": 0.9}}, r"levels for \['nord'\]"),
        ({"subgroups": site, "m0": M0, "m1": 0.02}, "give both by subgroup"),
        ({"m0": M0}, "need subgroups="),
        ({"subgroups": labels, "audit": dict(enumerate(true))}, "follow the labels"),
    ]:
        with pytest.raises(npl.CalibrationError, match=message):
            npl.calibrate(scores, labels, **EXACT, **options)
    with pytest.raises(npl.CalibrationError, match="wrong way"):
        npl.calibrate(-scores, labels, subgroups=site, **EXACT)
    turned = npl.calibrate(np.where(site == "east", -scores, scores), labels, subgroups=site, **EXACT)
    assert ("wrong-direction", "east") in [(own.code, own.subgroup) for own in turned.diagnostics]


def test_the_estimator_takes_subgroups_by_row():
    scores, _, true, site = sites(np.random.default_rng(0))
    model = npl.NoisyNPClassifier(LogisticRegression(), **EXACT).fit(scores[:, None], true, subgroups=site)
    held = model.held_out_
    wanted = npl.calibrate(model.score_samples(scores[held, None]), true[held], subgroups=site[held], **EXACT)
    assert model.calibration_.subgroups == wanted.subgroups


@pytest.mark.parametrize(
    ("label", "options", "decisions", "mirrored"),
    [
        (0, {}, [0, 1], False),
        (0, {"higher": 1}, [0, 1], False),
        (0, {"higher": 0}, [1, 0], True),
        (1, {"protected": 1}, [0, 1], True),
        ("normal", {"protected": "normal"}, [0, 1], False),
    ],
)
def test_protected_items_alone(label, options, decisions, mirrored):
    scores = np.random.default_rng(0).normal(size=500)
    found = npl.calibrate(scores, [label] * 500, rule="original", **TARGET, **options)
    allowed = int(stats.binom.ppf(0.1, 500, 0.1)) - 1
    assert found.threshold == np.sort(scores)[allowed if mirrored else -1 - allowed]
    assert found.predict([-3, 3]).tolist() == decisions
    assert (found.type2, found.warnings) == (None, ())
    assert "type II error is unknown" in said(found)
    assert npl.Calibration.from_dict(found.to_dict()) == found
    with pytest.raises(npl.CalibrationError, match='rule="original" gives a threshold'):
        npl.calibrate(scores, [label] * 500, **TARGET, **options)


def test_a_subgroup_without_known_labels_is_not_passed_over():
    scores, labels, _, site = sites(np.random.default_rng(0))
    with pytest.raises(npl.CalibrationError, match=r"\['east'\] is ignored"):
        npl.calibrate(scores, np.where(site == "east", -1, labels), subgroups=site, ignore=-1, **EXACT)
    with pytest.raises(npl.CalibrationError, match="subgroup 'b': Too few"):
        npl.calibrate(scores, labels, subgroups=np.array(["a", "b"])[labels], **EXACT)


@may_warn(PICKED, *CHANCE)
def test_a_uniform_audit_is_judged_as_a_whole():
    for seed in range(10):
        scores, labels, _ = draw(np.random.default_rng(seed), 3400, 600, 1, 0)
        audit = {at: labels[at] for at in npl.choose_audit(labels, 800, "audited", seed)}
        options = {"rule": "audited", "audit": audit, "protected": 0, "seed": seed}
        assert not has_warning(
            npl.calibrate(scores, labels, subgroups=np.arange(4000) % 8, **TARGET, **options),
            "audit-drawn-by-label",
        )
