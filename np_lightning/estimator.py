"""The whole job for any scikit-learn classifier."""

import warnings
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d

from np_lightning.stats.audit_plan import AuditPlan, plan_audit
from np_lightning.stats.calibrate import calibrate_quietly, check_labels
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.copies import copied_rows
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.labels import (
    Label,
    as_labels,
    as_scores,
    ignored_labels,
    is_among,
    key_indices,
    known_labels,
    left_at_default,
    to_numpy,
)
from np_lightning.stats.pandas_index import audit_by_position, misaligned
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import check_rates, then_split
from np_lightning.stats.settings import Settings, settings_among
from np_lightning.stats.split import PAPER_SHARES
from np_lightning.stats.split_copies import classes_at_stake, copies_note, split_apart_from_copies
from np_lightning.stats.validation import read_settings
from np_lightning.stats.weighting.design import DataMarks, PlannedAudit

_ROUNDING = 1e-12


@dataclass(frozen=True)
class _HeldOut:
    """What `fit` learned of the held-out rows. The other settings may change afterwards."""

    classes: list[Label]
    sampling_rates: Mapping[Label, float]
    groups: Any
    subgroups: Any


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
        ignore: Labels that mean "unknown". Those rows are neither trained on nor counted.
        sampling_rates: For each label, the chance that an item became a row of `X`. The split adds its own.
        find_copies: Turn it off if equal rows are separate items, and were taken for copies.

    Attributes:
        estimator_: The fitted clone.
        calibration_: The `Calibration`, on the scale of `score_samples`.
        held_out_: The rows of `X` that were held out.

    >>> from sklearn.datasets import make_classification
    >>> from sklearn.linear_model import LogisticRegression
    >>> X, y = make_classification(1000, random_state=0)
    >>> model = NoisyNPClassifier(LogisticRegression(), alpha=0.05, delta=0.1, protected=1).fit(X, y)
    >>> bool(np.mean(model.predict(X[y == 1]) == 0) < 0.05)
    True
    """

    # For estimators that were pickled without these.
    find_copies = True
    ignore: Any = None
    sampling_rates: Mapping[Any, float] | None = None

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float,
        delta: float,
        m0: float | Mapping[Any, float] = 1.0,
        m1: float | Mapping[Any, float] = 0.0,
        epsilon: float = 0.0,
        rule: str = "umbrella",
        protected: Any = None,
        held_out: float | tuple[float, float] = PAPER_SHARES,
        seed: int = 0,
        ignore: Any = None,
        sampling_rates: Mapping[Any, float] | None = None,
        find_copies: bool = True,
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
        self.ignore = ignore
        self.find_copies = find_copies
        self.sampling_rates = sampling_rates

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        audit: Mapping[int, Any] | None = None,
        subgroups: Any = None,
        **fit_params: Any,
    ) -> "NoisyNPClassifier":
        """Fit on one part of the rows, and calibrate on the other. A row's copies stay on its side.

        `groups` serve the split and the rule. `audit` maps rows of `X` to true labels; held-out ones count.
        The promise holds in each of the `subgroups`, which have a key per row.
        `fit_params`, such as `sample_weight`, go to the estimator's `fit` and play no part in the promise.
        """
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
        if cause := misaligned([y, X], groups=groups, subgroups=subgroups):
            warnings.warn(f"{cause} It is taken by position.", CalibrationWarning, stacklevel=2)
        audit = audit_by_position(audit, y)
        X, y = indexable(X, column_or_1d(y, warn=True))
        rows, given = np.arange(len(y)), y
        if self.ignore is not None:
            given, known = known_labels(y, ignored_labels(self.ignore))
            rows = rows if known is None else rows[known]
            y = given[rows]
        kind = type_of_target(y, input_name="y", raise_unknown=True)
        if kind == "continuous":
            raise CalibrationError("Unknown label type: continuous. Labels must be hard classes.")
        if kind != "binary":
            raise CalibrationError(
                "Only binary classification is supported. Merge classes into protected and other, or name "
                "labels that mean unknown, such as -1, in ignore."
            )
        classes, labels = np.unique(y), as_labels(y)
        if len(classes) < 2:
            raise CalibrationError(
                f"Both classes are needed, but y has {len(y)} samples and at most one class. For an anomaly "
                'detector, pass its scores to np_lightning.calibrate, with rule="original".'
            )
        find_rule(self.rule).check_split(self.held_out)
        protected = classes[0] if self.protected is None else self.protected
        if self.protected is None and labels.dtype.kind == "U":
            message = f"Protecting {str(protected)!r}, the first class alphabetically. Set protected=...."
            warnings.warn(message, CalibrationWarning, stacklevel=2)
        keys = None if groups is None else key_indices(groups, len(given), "groups")[0]
        # The split orders groups by their own keys.
        own_keys = None if groups is None else to_numpy(groups).reshape(-1)[rows]
        originals = np.arange(len(rows))
        if self.find_copies:
            originals = copied_rows(X if len(rows) == len(given) else _safe_indexing(X, rows), labels)
        if subgroups is not None:
            key_indices(subgroups, len(given), "subgroups")
            subgroups = to_numpy(subgroups)
        at_stake = classes_at_stake(labels, None if subgroups is None else subgroups[rows])
        split, has_copies = split_apart_from_copies(
            labels, originals, at_stake, own_keys, protected=protected, held_out=self.held_out, seed=self.seed
        )
        self._notes = [copies_note(originals, labels)] if has_copies else []
        train, held = rows[split.train], rows[split.held_out]
        assert split.sampling_rates is not None
        held_out_keys = [None if own is None else own[held] for own in (keys, subgroups)]
        about_split = _HeldOut(as_labels(classes).tolist(), split.sampling_rates, *held_out_keys)
        settings = self._settings(about_split, _by_position(audit, held))
        check_labels(labels[split.held_out], settings)  # too few items should fail before a long fit

        own_params = {
            name: _safe_indexing(value, train) if _has_length(value, len(given)) else value
            for name, value in fit_params.items()
        }
        weights = own_params.get("sample_weight", 1)
        if np.ndim(weights) == 1 and len(np.unique(given[train][np.asarray(weights) != 0])) < 2:
            raise CalibrationError(
                "sample_weight is 0 for a whole class, which leaves nothing to tell apart."
            )
        estimator = clone(self.estimator).fit(_safe_indexing(X, train), given[train], **own_params)
        self._calibrate(
            _scores(estimator, _safe_indexing(X, held)),
            labels[split.held_out],
            settings,
            len(given) - len(rows),
        )
        self.estimator_, self.classes_, self.held_out_, self._about_split = (
            estimator,
            classes,
            held,
            about_split,
        )
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        self.calibration_.raise_warnings()
        return self

    def plan_audit(self, X: Any, y: Any, budget: int) -> AuditPlan:
        """After `fit(X, y)`, choose labels to re-check. They are the rows `held_out_[plan.positions]`."""
        scores, labels = self._held_out_data(X, y)
        return plan_audit(
            scores,
            labels,
            budget,
            alpha=self.alpha,
            delta=self.delta,
            seed=self.seed,
            **self._from_data(self._about_split),
        )

    def calibrate(self, X: Any, y: Any, audit: Mapping[int, Any] | None = None) -> "NoisyNPClassifier":
        """After `fit(X, y)`, choose the threshold anew without fitting again, as for a plan's answers."""
        scores, labels = self._held_out_data(X, y)
        audit = audit_by_position(audit, y)
        settings = self._settings(self._about_split, _by_position(audit, self.held_out_))
        self._calibrate(scores, labels, settings, self.calibration_.n_ignored)
        self.calibration_.raise_warnings()
        return self

    def _from_data(self, split: _HeldOut) -> dict[str, Any]:
        first = split.classes[0]
        default = first if isinstance(first, str) else left_at_default(first)  # text has had its warning
        return {
            "protected": default if self.protected is None else self.protected,
            "higher": split.classes[1],
            "groups": split.groups,
            "sampling_rates": then_split(check_rates(self.sampling_rates), split.sampling_rates),
        }

    def _settings(self, split: _HeldOut, audit: Mapping[int, Any] | None) -> Settings:
        given = settings_among(vars(self)) | self._from_data(split)
        return read_settings(**given, audit=audit, subgroups=split.subgroups)

    def _held_out_data(self, X: Any, y: Any) -> tuple[NDArray, NDArray]:
        check_is_fitted(
            self, "_about_split", msg="Call fit first; a pickle of an earlier release lacks its split."
        )
        X, y = indexable(X, column_or_1d(y))
        if len(y) > self.held_out_.max():
            scores, labels = (
                self.score_samples(_safe_indexing(X, self.held_out_)),
                as_labels(y[self.held_out_]),
            )
            if self._marks.matches(scores, is_among(labels, self.calibration_.coding.protected)):
                return scores, labels
        raise CalibrationError("These are not the X and y that fit was given, in their order. Pass those.")

    def _calibrate(self, scores: NDArray, labels: NDArray, settings: Settings, n_ignored: int) -> None:
        found = calibrate_quietly(scores, labels, settings)
        self.calibration_: Calibration = replace(
            found, n_ignored=n_ignored, warnings=(*found.warnings, *self._notes)
        )
        self._marks = DataMarks.of(scores, is_among(labels, settings.protected), None)

    def score_samples(self, X: Any) -> NDArray:
        """The base estimator's scores, higher for `classes_[1]`."""
        check_is_fitted(self)
        return _scores(self.estimator_, X)

    def decision_function(self, X: Any) -> NDArray:
        """The scores less the threshold: positive exactly where `predict` gives `classes_[1]`."""
        scores, threshold = as_scores(self.score_samples(X)), self.calibration_.threshold
        margin = scores - threshold
        # The threshold is an item's score, whose last digits depend on how many rows are scored together.
        margin[np.abs(margin) <= _ROUNDING * abs(np.nan_to_num(threshold, posinf=0, neginf=0))] = 0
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


def _has_length(value: Any, length: int) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | Mapping) and len(value) == length


def _by_position(audit: Mapping[int, Any] | None, held_out: NDArray) -> Mapping[int, Any] | None:
    if audit is None or isinstance(audit, PlannedAudit):
        return audit
    return {position: audit[row] for position, row in enumerate(held_out.tolist()) if row in audit}


def _scores(estimator: Any, X: Any) -> NDArray:
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X), dtype=float)
    return np.asarray(estimator.predict_proba(X), dtype=float)[:, 1]
