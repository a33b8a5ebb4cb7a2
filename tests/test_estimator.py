import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import np_lightning as npl
from tests.draws import draw
from tests.expect import CHANCE, may_warn, others_may_warn, warns

SCORES, LABELS, TRUE = draw(np.random.default_rng(0), 900, 700)
X = pd.DataFrame({"signal": SCORES, "noise": np.random.default_rng(1).normal(size=1600)})


@parametrize_with_checks([npl.NoisyNPClassifier(LogisticRegression(), alpha=0.5, delta=0.5, rule="exact")])
@may_warn(*CHANCE)
@others_may_warn("invalid value encountered in cast", category="RuntimeWarning")
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "base", [LogisticRegression(), RandomForestClassifier(20, min_samples_leaf=20, random_state=0)]
)
@pytest.mark.parametrize("protected", ["a", "b"])
def test_equals_the_steps_by_hand(base, protected):
    y, settings = (
        np.array(["a", "b"])[LABELS],
        {"alpha": 0.1, "delta": 0.1, "m0": 0.95, "m1": 0.05, "protected": protected},
    )
    pipeline = make_pipeline(StandardScaler(), npl.NoisyNPClassifier(base, **settings)).fit(X, y)
    scaled, (train, held) = pipeline[0].transform(X), npl.split_indices(y, protected=protected)
    base.fit(scaled[train], y[train])
    scores = (
        base.decision_function(scaled)
        if hasattr(base, "decision_function")
        else base.predict_proba(scaled)[:, 1]
    )
    assert np.array_equal(
        pipeline.predict(X), npl.calibrate(scores[held], y[held], **settings).predict(scores)
    )


def test_audit_by_row():
    model = npl.NoisyNPClassifier(LogisticRegression(), alpha=0.1, delta=0.1, rule="audited", held_out=0.5)
    held = npl.split_indices(LABELS, held_out=0.5).held_out
    assert model.fit(X, LABELS, audit=dict(enumerate(TRUE))).calibration_.n_threshold == np.sum(
        TRUE[held] == 0
    )


def test_guards():
    frozen = FrozenEstimator(LogisticRegression().fit(X, LABELS))
    with pytest.raises(ValueError, match="never saw"):
        npl.NoisyNPClassifier(frozen, alpha=0.1, delta=0.1).fit(X, LABELS)
    with warns("alphabetical-protected", label="benign"):
        npl.NoisyNPClassifier(LogisticRegression(), alpha=0.1, delta=0.1).fit(
            X, np.array(["benign", "ill"])[LABELS]
        )


def test_sample_weights_reach_the_estimator_for_the_training_rows():
    weights, train = np.random.default_rng(0).random(1600), npl.split_indices(LABELS).train
    model = npl.NoisyNPClassifier(LogisticRegression(), alpha=0.1, delta=0.1).fit(
        X, LABELS, sample_weight=weights
    )
    by_hand = LogisticRegression().fit(X.iloc[train], LABELS[train], sample_weight=weights[train])
    assert np.array_equal(model.estimator_.coef_, by_hand.coef_)


@pytest.mark.parametrize("protected", [0, 1])
def test_rounding_does_not_release_the_item_that_set_the_threshold(protected):
    model = npl.NoisyNPClassifier(LogisticRegression(), alpha=0.1, delta=0.1, protected=protected)
    at = model.fit(X, TRUE).calibration_.threshold
    scores = np.array([np.nextafter(at, -9), at, np.nextafter(at, 9), at + (1 - 2 * protected) * 1e-9])
    model.score_samples = lambda _: scores
    assert model.predict(X[:4]).tolist() == [protected] * 3 + [1 - protected]


def test_calibrate_follows_every_setting_that_has_changed():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=1500)
    x = rng.normal(y[:, None], size=(1500, 3))
    model = npl.NoisyNPClassifier(
        LogisticRegression(), alpha=0.1, delta=0.1, rule="weighted", held_out=0.5
    ).fit(x, y)
    model.set_params(protected=1, sampling_rates={0: 0.5, 1: 1}).calibrate(x, y)
    assert np.mean(model.predict(x[y == 1]) == 0) < 0.1
    assert dict(model.calibration_.weighting.sampling_rates) == {0: 0.25, 1: 0.5}
