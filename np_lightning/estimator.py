"""The whole job for any scikit-learn classifier."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d

from np_lightning.stats.calibrate import calibrate_quietly, check_labels
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.labels import as_labels, as_scores
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import settings_among
from np_lightning.stats.split import PAPER_SHARES, split_indices
from np_lightning.stats.validation import read_settings


class NoisyNPClassifier(MetaEstimatorMixin, ClassifierMixin, BaseEstimator):
    """Split the data, fit `estimator` on one part, and calibrate its threshold on the other.

    For two classes. Put preprocessing that learns from labels *inside* `estimator`, as a Pipeline, so that
    it never sees the held-out items.

    Args:
        estimator: A classifier with `decision_function` or `predict_proba`.
        alpha, delta, m0, m1, epsilon, rule: As in `calibrate`.
        protected: The label whose misses are bounded. By default the first of `classes_`.
        held_out: As in `split_indices`.
        seed: Drives both splits.

    Attributes:
        estimator_: The fitted clone.
        calibration_: The `Calibration`, on the scale of `score_samples`.

    >>> from sklearn.datasets import make_classification
    >>> from sklearn.linear_model import LogisticRegression
    >>> X, y = make_classification(1000, random_state=0)
    >>> model = NoisyNPClassifier(LogisticRegression(), alpha=0.05, delta=0.1, protected=1).fit(X, y)
    >>> bool(np.mean(model.predict(X[y == 1]) == 0) < 0.05)
    True
    """

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float,
        delta: float,
        m0: float = 1.0,
        m1: float = 0.0,
        epsilon: float = 0.0,
        rule: str = "umbrella",
        protected: Any = None,
        held_out: float | tuple[float, float] = PAPER_SHARES,
        seed: int = 0,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.delta = delta
        self.m0 = m0
        self.m1 = m1
        self.epsilon = epsilon
        self.rule = rule
        self.protected = protected
        self.held_out = held_out
        self.seed = seed

    def fit(
        self, X: Any, y: Any, groups: Any = None, audit: Mapping[int, Any] | None = None
    ) -> "NoisyNPClassifier":
        """`groups` is as in `split_indices`. `audit` maps rows of `X` to true labels; held-out ones count."""
        if y is None:
            raise CalibrationError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if not (hasattr(self.estimator, "decision_function") or hasattr(self.estimator, "predict_proba")):
            raise CalibrationError("estimator must have decision_function or predict_proba.")
        if isinstance(self.estimator, FrozenEstimator):
            raise CalibrationError(
                "A frozen estimator may have been fitted on the items that would be held out. Score data "
                "that it never saw, and pass the scores to np_lightning.calibrate."
            )
        X, y = indexable(X, column_or_1d(y, warn=True))
        kind = type_of_target(y, input_name="y", raise_unknown=True)
        if kind == "continuous":
            raise CalibrationError("Unknown label type: continuous. Labels must be hard classes.")
        if kind != "binary":
            raise CalibrationError(
                "Only binary classification is supported. Merge classes into protected and other."
            )
        classes, labels = np.unique(y), as_labels(y)
        if len(classes) < 2:
            raise CalibrationError(
                f"Both classes are needed, but y has {len(y)} samples and at most one class."
            )
        find_rule(self.rule).check_split(self.held_out)
        protected = classes[0] if self.protected is None else self.protected
        if self.protected is None and labels.dtype.kind == "U":
            message = f"Protecting {str(protected)!r}, the first class alphabetically. Set protected=...."
            warnings.warn(message, CalibrationWarning, stacklevel=2)
        train, held = split_indices(
            labels, protected=protected, held_out=self.held_out, groups=groups, seed=self.seed
        )
        if audit is not None:
            audit = {position: audit[row] for position, row in enumerate(held.tolist()) if row in audit}
        higher = as_labels(classes).tolist()[1]
        from_data = {"protected": protected, "audit": audit, "higher": higher}
        settings = read_settings(**settings_among(vars(self)) | from_data)
        check_labels(labels[held], settings)

        estimator = clone(self.estimator).fit(_safe_indexing(X, train), y[train])
        calibration = calibrate_quietly(_scores(estimator, _safe_indexing(X, held)), labels[held], settings)
        self.estimator_, self.calibration_, self.classes_ = estimator, calibration, classes
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        calibration.raise_warnings()
        return self

    def score_samples(self, X: Any) -> NDArray:
        """The base estimator's scores, higher for `classes_[1]`."""
        check_is_fitted(self)
        return _scores(self.estimator_, X)

    def decision_function(self, X: Any) -> NDArray:
        """The scores less the threshold: positive exactly where `predict` gives `classes_[1]`."""
        margin = as_scores(self.score_samples(X)) - self.calibration_.threshold
        # A tie belongs to the protected class, which may be the positive one.
        return (
            np.where(margin == 0, np.finfo(float).tiny, margin)
            if self.calibration_.coding.mirrored
            else margin
        )

    def predict(self, X: Any) -> NDArray:
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # it gives up accuracy to bound one error
        inner = get_tags(self.estimator).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = inner.sparse, inner.allow_nan
        return tags


def _scores(estimator: Any, X: Any) -> NDArray:
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X), dtype=float)
    return np.asarray(estimator.predict_proba(X), dtype=float)[:, 1]
