"""The whole job for any scikit-learn classifier."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d

from np_lightning.stats.audits.plan import AuditPlan
from np_lightning.stats.audits.planning import plan_for
from np_lightning.stats.calibrating.pipeline import calibrate_problem, check_problem
from np_lightning.stats.calibrating.problem import Problem, pose
from np_lightning.stats.inputs.answers import looks_of
from np_lightning.stats.inputs.arrays import as_cells, as_labels, as_scores, key_indices
from np_lightning.stats.inputs.given_items import Origin
from np_lightning.stats.inputs.labels import ignored_labels, known_labels
from np_lightning.stats.inputs.rates import require_by_label
from np_lightning.stats.inputs.series import audit_by_position, on_another_index
from np_lightning.stats.inputs.types import Answers, IgnoredLabels, Keys, LabelLike, LabelRates, NoiseLevel
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import as_diagnostics, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import is_among
from np_lightning.stats.problem.rates import OwnSplit
from np_lightning.stats.records.audit_design import AuditAnswers, PlannedAudit
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.data_marks import DataMarks
from np_lightning.stats.resolving.resolve import SPLIT, TYPED, ResolvedSettings, resolve
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import records_of
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling.copies import copied_rows
from np_lightning.stats.sampling.split import PAPER_SHARES
from np_lightning.stats.sampling.split_copies import Splitter, copies_matter, found_copies
from np_lightning.stats.settings import PLANNED_RULE, RuleName, SplitMethod, Unstated, notices_default_rule

_ROUNDING = 1e-12


@dataclass(frozen=True)
class _HeldOut:
    """What `fit` learned of the held-out rows. The other settings may change afterwards."""

    classes: list[Label]
    sampling_rates: Mapping[Label, float]
    groups: Any
    subgroups: Any
    method: SplitMethod | None = "stratified"

    def problem(self, scores: Any, labels: NDArray, settings: ResolvedSettings) -> Problem:
        origin = Origin(from_model=True, split=OwnSplit(self.sampling_rates, self.method))
        return pose(scores, labels, settings, origin)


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
        split_method: As in `split_indices`, but groups go by `"random"` by default.

    Attributes:
        estimator_: The fitted clone.
        calibration_: The `Calibration`, on the scale of `score_samples`.
        held_out_: The rows of `X` that were held out.

    Raises:
        CalibrationError: From `fit`, if the data is too small for the promise.

    Examples:
        >>> from sklearn.datasets import make_classification
        >>> from sklearn.linear_model import LogisticRegression
        >>> X, y = make_classification(1000, random_state=0)
        >>> model = NoisyNPClassifier(LogisticRegression(), alpha=0.05, delta=0.1, protected=1).fit(X, y)
        >>> bool(np.mean(model.predict(X[y == 1]) == 0) < 0.05)
        True
    """

    # For estimators that were pickled without these.
    find_copies = True
    ignore: IgnoredLabels | None = None
    sampling_rates: LabelRates | None = None
    split_method: SplitMethod | None = None

    @notices_default_rule
    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float,
        delta: float,
        m0: NoiseLevel = 1.0,
        m1: NoiseLevel = 0.0,
        epsilon: float = 0.0,
        rule: RuleName = "umbrella",
        protected: LabelLike | None = None,
        held_out: float | tuple[float, float] = PAPER_SHARES,
        seed: int = 0,
        ignore: IgnoredLabels | None = None,
        sampling_rates: LabelRates | None = None,
        find_copies: bool = True,
        split_method: SplitMethod | None = None,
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
        self.split_method = split_method

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_notes" in state:  # version 0.1.0 kept bare sentences
            self._notes = as_diagnostics(state["_notes"])

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Keys | None = None,
        audit: Answers | None = None,
        subgroups: Keys | None = None,
        **fit_params: Any,
    ) -> "NoisyNPClassifier":
        """Fit on one part of the rows, and calibrate on the other. A row's copies stay on its side.

        `groups` serve the split and the rule. `audit` maps rows of `X` to true labels; held-out ones count.
        The promise holds in each of the `subgroups`, which have a key per row.
        `fit_params`, such as `sample_weight`, go to the estimator's `fit` and play no part in the promise.
        """
        if y is None:
            raise CalibrationError(
                f"{type(self).__name__} requires y to be passed, but the target y is None.", code="bad-labels"
            )
        if not (hasattr(self.estimator, "decision_function") or hasattr(self.estimator, "predict_proba")):
            raise CalibrationError(
                "estimator must have decision_function or predict_proba.", code="bad-estimator"
            )
        if isinstance(self.estimator, FrozenEstimator):
            raise CalibrationError(
                "A frozen estimator may have been fitted on the items that would be held out. Score data "
                "that it never saw, and pass the scores to np_lightning.calibrate.",
                code="bad-estimator",
            )
        # scikit-learn's conventions take everything by position, so another index is no cause to refuse.
        elsewhere = on_another_index([y, X], groups=groups, subgroups=subgroups)
        audit, diagnostics = audit_by_position(audit, y)
        diagnostics += [diagnose("guessed-row-order", name=name) for name in elsewhere]
        X, y = indexable(X, column_or_1d(self._as_cells(y), warn=True))
        rows, given = np.arange(len(y)), y
        if self.ignore is not None:
            given, known = known_labels(y, ignored_labels(self.ignore))
            rows = rows if known is None else rows[known]
            y = given[rows]
        kind = type_of_target(y, input_name="y", raise_unknown=True)
        if kind == "continuous":
            raise CalibrationError(
                "Unknown label type: continuous. Labels must be hard classes.", code="bad-labels"
            )
        if kind != "binary":
            raise CalibrationError(
                "Only binary classification is supported. Merge classes into protected and other, or name "
                "labels that mean unknown, such as -1, in ignore.",
                code="bad-labels",
            )
        classes, labels = np.unique(y), as_labels(y)
        if len(classes) < 2:
            raise CalibrationError(
                f"Both classes are needed, but y has {len(y)} samples and at most one class. For an anomaly "
                'detector, pass its scores to np_lightning.calibrate, with rule="original".',
                code="other-class-missing",
            )
        protected = classes[0] if self.protected is None else self.protected
        if self.protected is None and labels.dtype.kind == "U":
            diagnostics.append(diagnose("alphabetical-protected", label=str(protected)))
        keys = None if groups is None else key_indices(groups, len(given), "groups")[0]
        # The split orders groups by their own keys.
        own_keys = None if groups is None else to_numpy(groups).reshape(-1)[rows]
        originals = np.arange(len(rows))
        if self.find_copies:
            originals = copied_rows(X if len(rows) == len(given) else _safe_indexing(X, rows), labels)
        if subgroups is not None:
            key_indices(subgroups, len(given), "subgroups")
            subgroups = to_numpy(subgroups)
        has_copies = copies_matter(originals, labels, None if subgroups is None else subgroups[rows])
        splitter = Splitter(
            labels, originals, has_copies, protected, self.held_out, own_keys, self.seed, self.split_method
        )
        split = splitter.split()
        find_rule(self.rule).check_split(split.shares)
        self._notes = [*diagnostics, *(found_copies(originals, labels) if has_copies else ())]
        train, held = rows[split.train], rows[split.held_out]
        assert split.sampling_rates is not None
        held_groups, held_subgroups = (None if own is None else own[held] for own in (keys, subgroups))
        about_split = _HeldOut(
            as_labels(classes).tolist(), split.sampling_rates, held_groups, held_subgroups, split.method
        )
        settings = self._settings(about_split, _by_position(audit, held, len(given)))
        # Too few items should fail before a long fit.
        check_problem(about_split.problem(None, labels[split.held_out], settings))

        own_params = {
            name: _safe_indexing(value, train) if _has_length(value, len(given)) else value
            for name, value in fit_params.items()
        }
        weights = own_params.get("sample_weight", 1)
        if np.ndim(weights) == 1 and len(np.unique(given[train][np.asarray(weights) != 0])) < 2:
            raise CalibrationError(
                "sample_weight is 0 for a whole class, which leaves nothing to tell apart.",
                code="one-class-to-train-on",
            )
        estimator = clone(self.estimator).fit(_safe_indexing(X, train), given[train], **own_params)
        scores = _scores(estimator, _safe_indexing(X, held))
        problem = about_split.problem(scores, labels[split.held_out], settings)
        self._calibrate(problem, len(given) - len(rows))
        self._marks = DataMarks.of(
            scores, is_among(labels[split.held_out], self.calibration_.coding.protected), None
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
        self._require_split()
        settings = self._settings(self._about_split, None).replacing(
            rule=PLANNED_RULE, m0=1.0, m1=0.0, epsilon=0.0
        )
        return plan_for(self._held_out_problem(X, y, settings), budget, may_pool=True)

    def calibrate(self, X: Any, y: Any, audit: Answers | None = None) -> "NoisyNPClassifier":
        """After `fit(X, y)`, choose the threshold anew without fitting again, as for a plan's answers."""
        self._require_split()
        audit, guesses = audit_by_position(audit, y)
        problem = self._held_out_problem(
            X, y, self._settings(self._about_split, _by_position(audit, self.held_out_, len(y)))
        )
        problem.items.diagnostics.extend(guesses)
        self._calibrate(problem, self.calibration_.n_ignored)
        self.calibration_.raise_warnings()
        return self

    def _settings(self, split: _HeldOut, audit: Answers | None) -> ResolvedSettings:
        """Resolve the parameters as they are now, with what `fit` settled and with any plan of the audit."""
        require_by_label(self.sampling_rates, "The estimator")
        first_class, second_class = split.classes
        typed = {
            "alpha": self.alpha,
            "delta": self.delta,
            "m0": self.m0,
            "m1": self.m1,
            "epsilon": self.epsilon,
            "rule": self.rule,
            "seed": self.seed,
            "protected": self.protected,
            "ignore": self.ignore,
            "sampling_rates": self.sampling_rates,
            "audit": audit,
            "higher": second_class,  # by scikit-learn's convention
        }
        of_split = {
            # A name that is protected by default has had its warning in `fit`.
            "protected": first_class if isinstance(first_class, str) else Unstated(first_class),
            "groups": split.groups,
            "subgroups": split.subgroups,
        }
        return resolve({TYPED: typed, SPLIT: of_split})

    def _as_cells(self, y: Any) -> Any:
        """A list of numbers with an ignored name among them would else become text."""
        return as_cells(y) if self.ignore is not None and isinstance(y, list | tuple) else y

    def _require_split(self) -> None:
        check_is_fitted(
            self, "_about_split", msg="Call fit first; a pickle of an earlier release lacks its split."
        )

    def _held_out_problem(self, X: Any, y: Any, settings: ResolvedSettings) -> Problem:
        X, y = indexable(X, column_or_1d(self._as_cells(y)))
        if len(y) > self.held_out_.max():
            scores, labels = (
                self.score_samples(_safe_indexing(X, self.held_out_)),
                as_labels(y[self.held_out_]),
            )
            if self._marks.matches(scores, is_among(labels, self.calibration_.coding.protected)):
                return self._about_split.problem(scores, labels, settings)
        raise CalibrationError(
            "These are not the X and y that fit was given, in their order. Pass those.",
            code="other-data-than-fit",
        )

    def _calibrate(self, problem: Problem, n_ignored: int) -> None:
        found = records_of(calibrate_problem(problem))[None].with_diagnostics(self._notes)
        self.calibration_: Calibration = replace(found, n_ignored=n_ignored)

    def score_samples(self, X: Any) -> NDArray:
        """The base estimator's scores, higher for `classes_[1]`."""
        check_is_fitted(self)
        return _scores(self.estimator_, X)

    def decision_function(self, X: Any) -> NDArray:
        """The scores less the threshold: positive exactly where `predict` gives `classes_[1]`."""
        scores = as_scores(self.score_samples(X))
        # The threshold is an item's score, whose last digits depend on how many rows are scored together.
        return self.calibration_.cut.margins(scores, _ROUNDING)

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


def _by_position(audit: Any, held_out: NDArray, n_rows: int) -> Answers | None:
    if audit is None or isinstance(audit, PlannedAudit):
        return audit
    if strays := [row for row in audit if not (isinstance(row, Real) and 0 <= float(row) < n_rows)]:
        raise CalibrationError(
            f"The audit's keys must be rows of X, from 0 to {n_rows - 1}; not {strays[:5]}.", code="bad-audit"
        )
    place = {row: position for position, row in enumerate(held_out.tolist())}
    return AuditAnswers(
        *({place[row]: own for row, own in look.items() if row in place} for look in looks_of(audit))
    )


def _scores(estimator: Any, X: Any) -> NDArray:
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X), dtype=float)
    return np.asarray(estimator.predict_proba(X), dtype=float)[:, 1]
