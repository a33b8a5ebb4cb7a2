import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import np_lightning as npl
from tests.draws import example, has_warning
from tests.expect import CHANCE, MAJORITY, TIES, may_warn
from tests.stats.plain_calibration import BASE, LABELS, SCORES, SETTINGS


@may_warn("guessed-row-order")
def test_accepts_lists_series_and_tensors():
    import torch

    shuffled_index = np.arange(len(SCORES))[::-1]
    for scores, labels in [
        (SCORES.tolist(), LABELS.tolist()),
        (pd.Series(SCORES, shuffled_index), pd.Series(LABELS, dtype="Int64")),
        (
            torch.tensor(SCORES, requires_grad=True)[:, None],
            torch.tensor(LABELS, dtype=torch.bfloat16)[:, None],
        ),
        (SCORES, LABELS.astype(bool)),
    ]:
        assert npl.calibrate(scores, labels, **SETTINGS).threshold == BASE.threshold


def test_leaves_inputs_and_global_random_state_alone():
    scores, state = SCORES.copy(), np.random.get_state()[1].copy()
    npl.calibrate(scores, LABELS, **SETTINGS)
    assert np.array_equal(scores, SCORES)
    assert np.array_equal(state, np.random.get_state()[1])


@pytest.mark.parametrize("rule", ["umbrella", "original", "exact"])
@may_warn(TIES)
def test_protected_one_mirrors_the_rule_ties_included(rule):
    scores = SCORES.round(1)
    plain = npl.calibrate(scores, LABELS, rule=rule, **SETTINGS)
    mirrored = npl.calibrate(-scores, 1 - LABELS, rule=rule, protected=1, **SETTINGS)
    assert mirrored.threshold == -plain.threshold
    assert np.array_equal(mirrored.predict(-scores), 1 - plain.predict(scores))
    assert mirrored.predict(mirrored.threshold) == 1


@pytest.mark.parametrize(
    ("names", "sign", "turned"),
    [(["ill", "well"], 1, False), (["tumour", "benign"], -1, False), (["tumour", "benign"], 1, True)],
)
@may_warn("guessed-direction")
def test_text_labels(names, sign, turned):
    c = npl.calibrate(sign * SCORES, pd.Series(np.array(names)[LABELS]), protected=names[0], **SETTINGS)
    assert np.array_equal(c.predict(sign * SCORES), np.array(names)[BASE.predict(SCORES)])
    assert has_warning(c, "guessed-direction", label="benign") == turned


def test_text_labels_are_turned_only_beyond_doubt():
    scores, labels = example(60, 60)
    with pytest.raises(ValueError, match="higher="):
        npl.calibrate(-scores, np.array(["a", "b"])[labels], protected="a", **SETTINGS)


def test_higher_names_the_direction():
    assert npl.calibrate(-SCORES, LABELS, higher=0, **SETTINGS).threshold == -BASE.threshold
    with pytest.raises(ValueError, match="wrong way"):
        npl.calibrate(SCORES, np.array(["a", "b"])[LABELS], protected="a", higher="a", **SETTINGS)


@pytest.mark.parametrize("protected", [1, [1, 3]])
def test_several_classes(protected):
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=1000)
    logits = rng.normal(size=(1000, 4)) + 2 * np.eye(4)[labels]
    inside = np.isin(range(4), protected)
    odds = logsumexp(logits[:, ~inside], 1) - logsumexp(logits[:, inside], 1)
    binary = npl.calibrate(odds, ~inside[labels], alpha=0.1, delta=0.1)
    for scores in (logits, odds):
        c = npl.calibrate(scores, labels, alpha=0.1, delta=0.1, protected=protected)
        assert c.threshold == binary.threshold
        assert np.array_equal(c.predict(scores), odds > c.threshold)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 10}, "alpha.*0.1 for 10%"),
        ({"alpha": 0}, "alpha"),
        ({"delta": math.nan}, "delta"),
        ({"delta": "0.1"}, "delta"),
        ({"m0": 1.2}, "m0"),
        ({"m0": 0.6, "m1": 0.6}, "m0 must be greater than m1"),
        ({"m0": 0.2, "m1": 0.01}, "look like flip rates"),
        ({"epsilon": -1}, "epsilon"),
        ({"epsilon": 0.1}, "epsilon"),
        ({"epsilon": 0.099, "m0": 0.999}, "No threshold meets"),
        ({"epsilon": 0.099, "rule": "exact"}, "epsilon"),
        ({"rule": "best"}, "'umbrella', 'original'"),
        ({"rule": "audited"}, "choose_audit"),
        ({"seed": -1}, "seed"),
        ({"protected": 2}, r"labels found are \[0, 1\]"),
        ({"protected": []}, "protected"),
        ({"protected": [0, 1]}, "other class is missing"),
        ({"alpha": 0.005}, "there are 600 .* at least 920.*rule=.exact"),
        ({"scores": np.where(np.arange(1100) == 7, np.nan, SCORES)}, "1 NaN .* position 7"),
        ({"scores": np.column_stack([np.where(np.arange(1100) == 7, np.inf, 0), SCORES])}, "1 infinite"),
        ({"scores": SCORES[1:]}, "1099 scores but 1100 labels"),
        ({"scores": ["a"] * 1100}, "must be numbers"),
        ({"scores": np.full((1100, 2), 0.5)}, "probabilities"),
        ({"scores": -SCORES}, "wrong way"),
        ({"labels": np.zeros(1100)}, "other class is missing"),
        ({"labels": LABELS * 0.9}, "soft"),
        ({"labels": np.eye(2)[LABELS]}, "one-hot"),
        ({"labels": [None, *LABELS[1:]]}, "position 0 is None"),
        ({"scores": [], "labels": []}, "No item"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        npl.calibrate(**{"scores": SCORES, "labels": LABELS, **SETTINGS, **change})


@pytest.mark.parametrize(
    ("alpha", "delta", "n"), [(0.05, 0.05, 59), (0.1, 0.1, 22), (0.1, 0.81, 2), (0.5, 0.125, 3)]
)
@pytest.mark.parametrize("rule", ["umbrella", "original", "exact"])
@may_warn(*CHANCE)
@may_warn(MAJORITY, "delta-like-confidence")
def test_min_sample_size_is_the_smallest_that_works(alpha, delta, n, rule):
    n *= 2 if rule == "umbrella" else 1
    assert npl.min_sample_size(alpha, delta, rule) == n
    labels = [0] * n + [1] * 5
    assert npl.calibrate(range(n + 5), labels, alpha=alpha, delta=delta, rule=rule).threshold < n
    with pytest.raises(ValueError, match="Too few"):
        npl.calibrate(range(n + 4), labels[1:], alpha=alpha, delta=delta, rule=rule)


def test_each_warning_is_raised_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        c = npl.calibrate(np.zeros(1100), LABELS, **SETTINGS)
    assert len(c.warnings) == 2
    assert [str(warning.message) for warning in caught] == list(c.warnings)


def test_predict_refuses_nan():
    with pytest.raises(ValueError, match="NaN"):
        BASE.predict([0.0, math.nan])
