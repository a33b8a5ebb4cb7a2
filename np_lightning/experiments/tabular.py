"""The NP rules on simulated data and on Spambase."""

from collections.abc import Callable, Iterator
from inspect import signature
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from np_lightning.experiments.liu_tao import estimate_flip_rates, flip_rates_by_default_kliep, levels_of
from np_lightning.experiments.rows import (
    ADJUSTED_RULES,
    DEFAULT_KLIEP,
    FIXED_WIDTH,
    Evaluate,
    Row,
    Settings,
    rule_row,
)
from np_lightning.experiments.samples import Sample, new_seed, noisy_sample, samples
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.sampling.split import split_indices


def _lasso(seed: int) -> Any:
    """As nproc's "penlog": the L1 penalty with the least deviance in 10-fold cross-validation."""
    is_recent = "use_legacy_attributes" in signature(LogisticRegressionCV).parameters  # scikit-learn 1.8
    penalty = {"l1_ratios": [1], "use_legacy_attributes": False} if is_recent else {"penalty": "l1"}
    lasso = LogisticRegressionCV(
        Cs=np.geomspace(0.02, 2, 12),
        cv=StratifiedKFold(10, shuffle=True, random_state=seed),
        scoring="neg_log_loss",
        solver="liblinear",
        intercept_scaling=10,  # liblinear penalises the intercept, and glmnet does not
        tol=1e-3,
        random_state=seed,
        **penalty,
    )
    return make_pipeline(StandardScaler(), lasso)


_MODELS: dict[str, Callable[[int], Any]] = {
    "lda": lambda seed: LinearDiscriminantAnalysis(),
    "logistic": lambda seed: LogisticRegression(solver="newton-cholesky"),
    "penalized-logistic": lambda seed: make_pipeline(
        StandardScaler(), LogisticRegression(solver="newton-cholesky")
    ),
    "lasso": _lasso,
    "svm": lambda seed: make_pipeline(StandardScaler(), SVC()),
    "random-forest": lambda seed: RandomForestClassifier(random_state=seed),
}


def _fit(model: str, train: Sample, rows: Any, test: Sample, seed: int) -> tuple[Any, Evaluate]:
    """The scores of all of `train` from a model fitted on `rows`, and a way to measure true errors."""
    if model not in _MODELS:
        raise ValueError(f"A model is one of {', '.join(_MODELS)}, not {model!r}.")
    fitted = _MODELS[model](seed).fit(train.x[rows], train.y[rows])
    score = getattr(fitted, "decision_function", None) or (lambda x: fitted.predict_proba(x)[:, 1])
    test_scores = score(test.x)
    return score(train.x), lambda calibration: calibration.errors(test_scores, test.y)


def _claimed(claim: str, cell: Row, train: Sample, rng: np.random.Generator) -> tuple[float, float]:
    """The m0 and m1 that the rule is told."""
    if claim == "true":
        return cell["m0"], cell["m1"]
    if claim == "liu-tao":
        return levels_of(estimate_flip_rates(train.x, train.y, rng), train.y)
    if claim == "unbiased":
        m0, m1 = np.clip(rng.normal([cell["m0"], cell["m1"]], cell["n"] ** -0.5), 0, 1)
        return m0, m1
    m0, m1 = map(float, claim.split("/"))
    return m0, m1


def _compare_rules(
    settings: Settings, cell: Row, train: Sample, test: Sample, rng: np.random.Generator
) -> Iterator[Row]:
    seed = new_seed(rng)
    targets = [{"alpha": alpha, "delta": delta} for alpha, delta in settings["targets"]]
    model = "lasso" if cell["model"] == "penalized-logistic" and settings.get("lasso") else cell["model"]
    base, held = split_indices(train.y, seed=seed)
    scores, evaluate = _fit(model, train, base, test, seed)
    claims = {claim: _claimed(claim, cell, train, rng) for claim in settings.get("claims", ["true"])}
    # These have streams of their own, which leaves the other rows as they were.
    if settings.get("default_kliep"):
        rates = flip_rates_by_default_kliep(train.x, train.y, generator(seed, "kliep"))
        claims[DEFAULT_KLIEP] = levels_of(rates, train.y)
    if "fixed_kliep_width" in settings:
        rates = estimate_flip_rates(train.x, train.y, generator(seed, "width"), settings["fixed_kliep_width"])
        claims[FIXED_WIDTH] = levels_of(rates, train.y)
    for claim, (m0, m1) in claims.items():
        for target, epsilon, rule in product(
            targets, settings.get("epsilons", [0.0]), settings.get("rules", ADJUSTED_RULES)
        ):
            variant = {**cell, **target, "claim": claim, "epsilon": epsilon}
            yield rule_row(variant, rule, scores[held], train.y[held], evaluate, m0=m0, m1=m1, seed=seed)

    if settings.get("original", True):
        # It trains on half of label 0 and all of label 1. Label 1's scores play no part in the rule.
        held = np.zeros(len(train.y), dtype=bool)
        held[rng.permutation(np.flatnonzero(train.y == 0))[::2]] = True
        scores, evaluate = _fit(model, train, ~held, test, seed)
        shown = held | (train.y == 1)
        for target in targets:
            yield rule_row(
                {**cell, **target, "claim": "none"}, "original", scores[shown], train.y[shown], evaluate
            )


def rules(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    for cell, train, test in samples(settings, rng):
        yield from _compare_rules(settings, cell, train, test, rng)


def identity_score(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    """The paper's Example 2: the feature is the score, and the errors have a closed form."""

    def evaluate(calibration: Any) -> dict[str, float]:
        return {"type1": float(ndtr(-calibration.threshold)), "type2": float(ndtr(calibration.threshold - 2))}

    for n, (m0, m1), (alpha, delta) in product(settings["sizes"], settings["noise"], settings["targets"]):
        cell = {
            "data": "line",
            "model": "identity",
            "n": n,
            "m0": m0,
            "m1": m1,
            "alpha": alpha,
            "delta": delta,
        }
        sample = noisy_sample("line", n, m0, m1, rng)
        for rule in ADJUSTED_RULES:
            yield rule_row(cell, rule, sample.x, sample.y, evaluate, m0=m0, m1=m1, seed=new_seed(rng))
        yield rule_row({**cell, "claim": "none"}, "original", sample.x, sample.y, evaluate)
