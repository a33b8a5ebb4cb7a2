"""The `Calibration` record: a threshold, what it promises, and its stored form."""

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.diagnostics.scale import check_scale
from np_lightning.stats.inputs.arrays import as_scores, scores_for
from np_lightning.stats.inputs.new_items import gather_new_items, read_new_head
from np_lightning.stats.inputs.types import IgnoredLabels, LabelsLike
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.promise.guarantee import Guarantee
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.stored_form import as_stored, read_record
from np_lightning.stats.results.upgrade import upgrade_of
from np_lightning.stats.rules.proof import guarantee_of
from np_lightning.stats.settings import DataSettings, HeadName
from np_lightning.stats.text.layout import Described
from np_lightning.stats.text.summary import describe, describe_briefly


@dataclass(frozen=True)
class Calibration(Record, Described):
    """A threshold with the promise P(true type I error > alpha) <= delta.

    Attributes:
        threshold: On the scale of the user's scores. A score equal to it counts as protected.
        m0, m1: The noise levels that the rule was given, or the bounds that an audit put in their place.
        n0, n1: The numbers of held-out items labelled protected, and labelled otherwise.
        n_threshold: How many items the threshold was chosen among.
        type2, type2_interval: The estimated true type II error, and a 95% interval for it. It is None
            if there were only protected items.
        precision, prevalence: Estimates of the share that is truly protected: among the items decided so, and
            among all. None if the held-out items cannot tell.
        sample_design: How those items were drawn, and why the proof does not cover that, if it does not.
        audit: The counts of an audit, and `audit_delta` the part of delta spent on its bounds.
        second_look: After an audit: how many answers need one, and whether it was done.
        summary: The held-out scores by label, or, for `"audited"`, the audited scores by true class.
        class_names: Names to show for the two decisions, protected first.
        class_codes: Where a data module merged named classes into two labels: each name, with its label.
        score_column: The table column that the scores came from.
        weighting: For `"weighted"`: its design, and its estimates of the true classes' scores.
        classes: With more than two, the largest ones and their counts.
        ignore, n_ignored: The labels that mean "unknown", and how many items were left out for having one.
        subgroups: Each one's counts, noise levels, own threshold and errors.
        provenance: Its date and version; from the callback or the command line, its data too.
        name: Tells calibrations in one checkpoint apart.
        diagnostics: Its warnings, each with a stable `code`; `warnings` has their messages.
        request: In a checkpoint: what it was asked for.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1, rule="exact")
        >>> calibration.threshold, calibration.predict([20, 150]).tolist()
        (94.0, [0, 1])
        >>> Calibration.from_dict(calibration.to_dict()) == calibration
        True
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self)["_upgrade"] = upgrade_of(self)

    @property
    def guarantee(self) -> Guarantee:
        """The promise as an object: its goal, whether it is proved, and what it assumes."""
        return guarantee_of(self)

    def keeps_protected(self, scores: Any) -> Any:
        """Tell which scores fall on the protected side; for arrays and tensors alike, without checks."""
        return self.cut.flags(scores)

    def decide(self, scores: Any, where: Any, answers: Any = None) -> Any:
        """Decide without checks, by the `where` of NumPy or of torch. `answers` replace the two decisions."""
        is_nan = scores != scores  # which must not pass for a safe "not protected"
        return where(self.cut.flags(scores) | is_nan, *(answers or self.decisions))

    def by_head(self) -> "dict[HeadName, Calibration | None]":
        """Return itself as the one head, for code that serves a `MultilabelCalibration` too."""
        return {None: self}

    def predict(self, scores: ArrayLike) -> NDArray:
        """Decide in the user's labels; with more than two classes, 0 for protected and 1 for the rest.

        Raises:
            CalibrationError: If a score is NaN, or there are other columns than in the calibration.
        """
        is_half_precision = str(getattr(scores, "dtype", "")).endswith("float16")
        if is_half_precision and self.scoring is not None and "16" not in self.scoring.precision:
            warn([diagnose("half-precision-scores", precision=self.scoring.precision)])
        given_scores = as_scores(scores, may_be_infinite=True)
        reduced = self.reduce(given_scores)
        warn(check_scale(self, given_scores, reduced))
        return np.where(self.cut.flags(reduced), *self.decisions)

    def errors(
        self, scores: ArrayLike, labels: LabelsLike, *, ignore: IgnoredLabels | None = None
    ) -> dict[str, float]:
        """Measure the `type1` and `type2` error on test data, taking its labels as true.

        An error is NaN if its class is absent. The labels are read as by `evaluate`, and `ignore` adds to
        the calibration's own.

        Raises:
            CalibrationError: If the lengths differ, or the protected label is spelled another way.
        """
        return errors_by_head(self.by_head(), scores, labels, ignore)[None]

    def reduce(self, scores: ArrayLike) -> Floats:
        """Reduce scores that may have a column per class to one per item, on the threshold's scale."""
        return scores_for(self, scores)

    def to_dict(self) -> dict[str, Any]:
        """Return it in plain Python types that are also strict JSON."""
        return as_stored(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        """Read what `to_dict` gave, in any release.

        Raises:
            CalibrationError: If it is damaged, or of a newer format.
        """
        if isinstance(stored, Mapping) and "heads" in stored:
            raise CalibrationError(
                "This has a threshold per head. Use MultilabelCalibration.from_dict.", code="has-heads"
            )
        return read_record(cls, stored, as_loaded)

    def statements(self, is_brief: bool = False) -> dict[str, str]:
        """Return its summary as sentences, by their titles."""
        return describe_briefly(self) if is_brief else describe(self)


def errors_by_head(
    heads: Mapping[HeadName, Calibration | None], scores: Any, labels: Any, ignore: Any
) -> dict[Any, dict[str, float]]:
    """Measure both errors for each head that has a threshold. A single label is the head None."""
    unknown = {"type1": math.nan, "type2": math.nan}
    if None in heads and _is_empty(scores) and _is_empty(labels):
        return {None: unknown}
    items = gather_new_items(heads, scores, labels, DataSettings(ignore=ignore))
    diagnostics = list(items.diagnostics)

    def errors_of(name: HeadName) -> dict[str, float]:
        calibration = heads[name]
        assert calibration is not None
        head_scores, sample, about_head = read_new_head(items, name, calibration)
        diagnostics.extend(diagnostic.within(head=name) for diagnostic in about_head)
        if sample is None:
            return dict(unknown)
        is_flagged = calibration.oriented_cut.flags(sample.oriented(head_scores))
        return {
            "type1": _share(~is_flagged[sample.is_protected]),
            "type2": _share(is_flagged[~sample.is_protected]),
        }

    errors = items.each_head(errors_of)
    warn(diagnostics, stacklevel=3)
    return errors


def _is_empty(values: Any) -> bool:
    return isinstance(values, Sized) and not len(values)


def _share(is_wrong: NDArray[np.bool_]) -> float:
    return float(is_wrong.mean()) if len(is_wrong) else math.nan


def as_loaded(stored: Calibration) -> Calibration:
    """Upgrade a calibration that was just read. Raise a ValueError or a LookupError if it was edited."""
    calibration = replace(stored, _upgrade=upgrade_of(stored))
    if not _is_summary_in_step(calibration):
        raise ValueError("its summary is not in step")
    if not _is_in_range(calibration):
        raise ValueError("a setting or a count is out of range")
    if calibration.guarantee.allows_for_design != (calibration.weighting is not None):
        raise ValueError("its weighting does not go with its rule")
    calibration.counts_at_threshold()  # an edited threshold is not among the cutoffs
    describe(calibration)
    return calibration


def _is_summary_in_step(calibration: Calibration) -> bool:
    """Tell whether the cutoffs rise, and everything that goes by them has an entry for each."""
    summary, weighting = calibration.summary, calibration.weighting
    by_cutoff: list[tuple[float, ...]] = [summary.above0, summary.above1]
    if weighting is not None:
        by_cutoff += [weighting.released0, weighting.released1, weighting.size0, weighting.size1]
    are_sorted = sorted(summary.cutoffs) == list(summary.cutoffs)
    return are_sorted and all(len(values) == len(summary.cutoffs) for values in by_cutoff)


def _is_in_range(calibration: Calibration) -> bool:
    summary, coding = calibration.summary, calibration.coding
    conditions = [
        0 <= calibration.epsilon < calibration.alpha < 1,
        0 < calibration.delta < 1,
        0 <= calibration.m1 < calibration.m0 <= 1,
        summary.n0 > 0,
        min(summary.above0) >= 0 and max(summary.above0) <= summary.n0,
        min(summary.above1) >= 0 and max(summary.above1) <= summary.n1,
        len(coding.protected) > 0,
        coding.decisions[0] != coding.decisions[1],
    ]
    return all(conditions)
