"""The whole job for any scikit-learn classifier: split the data, fit, and calibrate the threshold.

A *row* is an index into the `X` that `fit` was given. A *position* is an index into the held-out rows, which
are all that the calibration sees. A *copy* is a row that repeats an earlier one.
"""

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
from np_lightning.stats.inputs.arrays import as_cells, as_labels, as_scores, key_indices, keys_at
from np_lightning.stats.inputs.given_items import Origin
from np_lightning.stats.inputs.labels import ignored_labels, known_labels
from np_lightning.stats.inputs.rates import require_by_label
from np_lightning.stats.inputs.series import audit_by_position, on_another_index
from np_lightning.stats.inputs.types import Answers, IgnoredLabels, Keys, LabelLike, LabelRates, NoiseLevel
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic, as_diagnostics, diagnose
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
from np_lightning.stats.sampling.split import PAPER_SHARES, Split
from np_lightning.stats.sampling.split_copies import Splitter, copies_matter, found_copies
from np_lightning.stats.settings import PLANNED_RULE, RuleName, SplitMethod, Unstated, notices_default_rule

_ROUNDING = 1e-12


@dataclass(frozen=True)
class _HeldOut:
    """What `fit` learned of the held-out rows. The other settings may change afterwards.

    Pickled estimators hold one, so its name and its fields must stay.

    Attributes:
        classes: The two labels, sorted.
        sampling_rates: The share of each label's rows that was held out.
        groups, subgroups: A key for each held-out row, or None.
        method: How the split picked the rows.
    """

    classes: list[Label]
    sampling_rates: Mapping[Label, float]
    groups: Any
    subgroups: Any
    method: SplitMethod | None = "stratified"

    def problem(self, scores: Any, labels: NDArray, settings: ResolvedSettings) -> Problem:
        """Pose the calibration of the held-out rows. Without `scores`, it can only be checked."""
        origin = Origin(from_model=True, split=OwnSplit(self.sampling_rates, self.method))
        return pose(scores, labels, settings, origin)


@dataclass(frozen=True)
class _KnownRows:
    """The rows whose label is not ignored.

    Attributes:
        rows: Which rows of `X` they are.
        labels: Their labels, as the calibration reads them.
        classes: The two classes, sorted, as `y` has them.
        y: A label for every row of `X`, for the inner estimator. That of an ignored row is a filler.
    """

    rows: NDArray
    labels: NDArray
    classes: NDArray
    y: NDArray

    @property
    def n_ignored(self) -> int:
        return len(self.y) - len(self.rows)


@dataclass(frozen=True)
class _SplitRows:
    """The known rows, split into those to train on and those to calibrate on.

    Attributes:
        train, held_out: Rows of `X`.
        about: What a later calibration needs to know of the held-out rows.
        diagnostics: What making the split brought up.
    """

    train: NDArray
    held_out: NDArray
    held_out_labels: NDArray
    about: _HeldOut
    diagnostics: list[Diagnostic]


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
        self._require_labels_and_scorer(y)
        audit, diagnostics = _read_pandas_indexes(X, y, groups, audit, subgroups)
        X, y = indexable(X, column_or_1d(self._as_cells(y), warn=True))
        known = self._read_labels(y)

        split = self._split(X, known, groups, subgroups)
        self._notes = [*diagnostics, *split.diagnostics]
        held_out_audit = _held_out_answers(audit, split.held_out, len(known.y))
        settings = self._settings(split.about, held_out_audit)
        # Too few items should fail before a long fit.
        check_problem(split.about.problem(None, split.held_out_labels, settings))

        estimator = self._fit_clone(X, known.y, split.train, fit_params)
        scores = _scores(estimator, _safe_indexing(X, split.held_out))
        self._calibrate(split.about.problem(scores, split.held_out_labels, settings), known.n_ignored)

        # By these, `plan_audit` and `calibrate` know the same data again.
        self._marks = DataMarks.of(scores, self._is_protected(split.held_out_labels), None)
        self.estimator_ = estimator
        self.classes_ = known.classes
        self.held_out_ = split.held_out
        self._about_split = split.about
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        self.calibration_.raise_warnings()
        return self

    def plan_audit(self, X: Any, y: Any, budget: int) -> AuditPlan:
        """After `fit(X, y)`, choose labels to re-check. They are the rows `held_out_[plan.positions]`."""
        self._require_split()
        settings = self._settings(self._about_split, audit=None)
        settings = settings.replacing(rule=PLANNED_RULE, m0=1.0, m1=0.0, epsilon=0.0)
        problem = self._held_out_problem(X, y, settings)
        plan = plan_for(problem, budget, may_pool=True)
        if not self.epsilon:
            return plan
        # A seeded draw must not change, so it is made without the allowance. But the answers keep that.
        return replace(plan, settings={**(plan.settings or {}), "epsilon": float(self.epsilon)})

    def calibrate(self, X: Any, y: Any, audit: Answers | None = None) -> "NoisyNPClassifier":
        """After `fit(X, y)`, choose the threshold anew without fitting again, as for a plan's answers."""
        self._require_split()
        audit, diagnostics = audit_by_position(audit, y)
        held_out_audit = _held_out_answers(audit, self.held_out_, len(y))
        settings = self._settings(self._about_split, held_out_audit)
        problem = self._held_out_problem(X, y, settings)
        problem.items.diagnostics.extend(diagnostics)
        self._calibrate(problem, self.calibration_.n_ignored)
        self.calibration_.raise_warnings()
        return self

    def score_samples(self, X: Any) -> NDArray:
        """Return the base estimator's scores, which are higher for `classes_[1]`."""
        check_is_fitted(self)
        return _scores(self.estimator_, X)

    def decision_function(self, X: Any) -> NDArray:
        """Return the scores less the threshold: positive exactly where `predict` gives `classes_[1]`."""
        scores = as_scores(self.score_samples(X))
        # The threshold is an item's score, whose last digits depend on how many rows are scored together.
        return self.calibration_.cut.margins(scores, _ROUNDING)

    def predict(self, X: Any) -> NDArray:
        """Decide each row's class by the calibrated threshold."""
        is_second_class = self.decision_function(X) > 0
        return self.classes_[np.where(is_second_class, 1, 0)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # it gives up accuracy to bound one error
        inner_tags = get_tags(self.estimator).input_tags
        tags.input_tags.sparse = inner_tags.sparse
        tags.input_tags.allow_nan = inner_tags.allow_nan
        return tags

    # The steps of `fit`, in their order.

    def _require_labels_and_scorer(self, y: Any) -> None:
        """Refuse to fit without labels, or with an estimator that cannot give fresh scores."""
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

    def _as_cells(self, y: Any) -> Any:
        """Keep each label's type. Numbers in a list with an ignored name would else become text."""
        if self.ignore is not None and isinstance(y, list | tuple):
            return as_cells(y)
        return y

    def _read_labels(self, y: NDArray) -> _KnownRows:
        """Set the ignored rows aside, and refuse the rest unless they have two classes."""
        rows = np.arange(len(y))
        if self.ignore is not None:
            y, is_known = known_labels(y, ignored_labels(self.ignore))
            if is_known is not None:
                rows = rows[is_known]
        known_y = y[rows]
        _require_binary(known_y)
        classes = np.unique(known_y)
        labels = as_labels(known_y)
        if len(classes) < 2:
            raise CalibrationError(
                f"Both classes are needed, but y has {len(rows)} samples and at most one class. For an "
                'anomaly detector, pass its scores to np_lightning.calibrate, with rule="original".',
                code="other-class-missing",
            )
        return _KnownRows(rows, labels, classes, y)

    def _split(self, X: Any, known: _KnownRows, groups: Keys | None, subgroups: Keys | None) -> _SplitRows:
        """Split the known rows, keeping each group, and each row's copies, on one side."""
        n_rows = len(known.y)
        protected, diagnostics = self._protected_class(known)
        group_numbers = None
        group_keys = None
        if groups is not None:
            group_numbers, _ = key_indices(groups, n_rows, "groups")
            group_keys = to_numpy(groups).reshape(-1)  # the split orders groups by their own keys
        originals = self._find_originals(X, known)
        subgroup_keys = None
        if subgroups is not None:
            key_indices(subgroups, n_rows, "subgroups")  # only to refuse bad keys
            subgroup_keys = to_numpy(subgroups)
        has_copies = copies_matter(originals, known.labels, keys_at(subgroup_keys, known.rows))

        splitter = Splitter(
            labels=known.labels,
            originals=originals,
            has_copies=has_copies,
            protected=protected,
            held_out=self.held_out,
            groups=keys_at(group_keys, known.rows),
            seed=self.seed,
            method=self.split_method,
        )
        split = splitter.split()  # its sides are indices into the known rows
        find_rule(self.rule).check_split(split.shares)
        if has_copies:
            diagnostics.extend(found_copies(originals, known.labels))
        return _SplitRows(
            train=known.rows[split.train],
            held_out=known.rows[split.held_out],
            held_out_labels=known.labels[split.held_out],
            about=_describe_held_out(split, known, group_numbers, subgroup_keys),
            diagnostics=diagnostics,
        )

    def _protected_class(self, known: _KnownRows) -> tuple[Any, list[Diagnostic]]:
        """Return the protected class, with a warning if only the alphabet chose it."""
        if self.protected is not None:
            return self.protected, []
        first_class = known.classes[0]
        are_names = known.labels.dtype.kind == "U"
        if are_names:
            return first_class, [diagnose("alphabetical-protected", label=str(first_class))]
        return first_class, []

    def _find_originals(self, X: Any, known: _KnownRows) -> NDArray:
        """Find for each known row the first that it copies, or else itself, as an index into those rows."""
        if not self.find_copies:
            return np.arange(len(known.rows))
        known_X = _safe_indexing(X, known.rows) if known.n_ignored else X
        return copied_rows(known_X, known.labels)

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

    def _fit_clone(self, X: Any, y: NDArray, train: NDArray, fit_params: dict[str, Any]) -> Any:
        """Fit a clone of the estimator on the rows `train`, with their part of any per-row parameter."""
        train_params = {
            name: _safe_indexing(value, train) if _has_value_per_row(value, len(y)) else value
            for name, value in fit_params.items()
        }
        _require_weight_on_both_classes(y[train], train_params.get("sample_weight"))
        return clone(self.estimator).fit(_safe_indexing(X, train), y[train], **train_params)

    def _calibrate(self, problem: Problem, n_ignored: int) -> None:
        """Choose the threshold, and keep it with the warnings that `fit` noted."""
        by_head = records_of(calibrate_problem(problem))
        calibration = by_head[None].with_diagnostics(self._notes)  # a single label is the head None
        self.calibration_: Calibration = replace(calibration, n_ignored=n_ignored)

    def _is_protected(self, labels: NDArray) -> NDArray[np.bool_]:
        return is_among(labels, self.calibration_.coding.protected)

    # Going back to the held-out rows after `fit`.

    def _require_split(self) -> None:
        check_is_fitted(
            self, "_about_split", msg="Call fit first; a pickle of an earlier release lacks its split."
        )

    def _held_out_problem(self, X: Any, y: Any, settings: ResolvedSettings) -> Problem:
        """Score the held-out rows again, and pose their calibration. Refuse other data than `fit` had."""
        X, y = indexable(X, column_or_1d(self._as_cells(y)))
        has_held_out_rows = len(y) > self.held_out_.max()
        if has_held_out_rows:
            scores = self.score_samples(_safe_indexing(X, self.held_out_))
            labels = as_labels(y[self.held_out_])
            if self._marks.matches(scores, self._is_protected(labels)):
                return self._about_split.problem(scores, labels, settings)
        raise CalibrationError(
            "These are not the X and y that fit was given, in their order. Pass those.",
            code="other-data-than-fit",
        )


def _read_pandas_indexes(
    X: Any, y: Any, groups: Keys | None, audit: Answers | None, subgroups: Keys | None
) -> tuple[Answers | None, list[Diagnostic]]:
    """Turn an audit that is a Series into one by row, and warn of each index that had to be guessed at."""
    # scikit-learn's conventions take everything by position, so another index is no cause to refuse.
    differently_indexed = on_another_index([y, X], groups=groups, subgroups=subgroups)
    audit, diagnostics = audit_by_position(audit, y)
    diagnostics += [diagnose("guessed-row-order", name=name) for name in differently_indexed]
    return audit, diagnostics


def _require_binary(y: NDArray) -> None:
    """Refuse labels that are continuous, or have more than two classes."""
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


def _describe_held_out(
    split: Split, known: _KnownRows, groups: NDArray | None, subgroups: NDArray | None
) -> _HeldOut:
    """Gather what a calibration must know of a split. `groups` and `subgroups` have a key per row of `X`."""
    assert split.sampling_rates is not None
    held_out_rows = known.rows[split.held_out]
    return _HeldOut(
        classes=as_labels(known.classes).tolist(),
        sampling_rates=split.sampling_rates,
        groups=keys_at(groups, held_out_rows),
        subgroups=keys_at(subgroups, held_out_rows),
        method=split.method,
    )


def _held_out_answers(audit: Any, held_out: NDArray, n_rows: int) -> Answers | None:
    """Keep an audit's answers about the held-out rows, by position. A plan's answers are so already."""
    if audit is None or isinstance(audit, PlannedAudit):
        return audit
    strays = [key for key in audit if not _is_row(key, n_rows)]
    if strays:
        raise CalibrationError(
            f"The audit's keys must be rows of X, from 0 to {n_rows - 1}; not {strays[:5]}.", code="bad-audit"
        )
    position_of_row = {row: position for position, row in enumerate(held_out.tolist())}

    def by_position(look: Mapping[int, Any]) -> dict[int, Any]:
        return {position_of_row[row]: answer for row, answer in look.items() if row in position_of_row}

    first_look, second_look = looks_of(audit)
    return AuditAnswers(by_position(first_look), by_position(second_look))


def _is_row(key: Any, n_rows: int) -> bool:
    return isinstance(key, Real) and 0 <= float(key) < n_rows


def _has_value_per_row(parameter: Any, n_rows: int) -> bool:
    if isinstance(parameter, str | Mapping):
        return False
    return isinstance(parameter, Sized) and len(parameter) == n_rows


def _require_weight_on_both_classes(y: NDArray, sample_weight: Any) -> None:
    if np.ndim(sample_weight) != 1:  # none, or one for all rows
        return
    has_weight = np.asarray(sample_weight) != 0
    if len(np.unique(y[has_weight])) < 2:
        raise CalibrationError(
            "sample_weight is 0 for a whole class, which leaves nothing to tell apart.",
            code="one-class-to-train-on",
        )


def _scores(estimator: Any, X: Any) -> NDArray:
    """Score rows by a fitted estimator's decision function, or else by its second class's probability."""
    if hasattr(estimator, "decision_function"):
        return np.asarray(estimator.decision_function(X), dtype=float)
    return np.asarray(estimator.predict_proba(X), dtype=float)[:, 1]
