"""The `Calibration` record: a threshold, what it promises, and its stored form."""

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.diagnostics.scale import check_scale
from np_lightning.stats.inputs.arrays import as_scores, scores_for
from np_lightning.stats.inputs.reader import read_new_items
from np_lightning.stats.inputs.types import IgnoredLabels, LabelsLike
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import decisions_of
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.stored_form import as_stored, read_record
from np_lightning.stats.results.described import Described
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

    def keeps_protected(self, scores: Any) -> Any:
        """Which scores fall on the protected side; for arrays and tensors alike, without checks."""
        # The ONNX exporter rounds a Python number to float32.
        is_double = str(getattr(scores, "dtype", "")) == "torch.float64"
        threshold = scores.new_tensor(self.threshold) if is_double else self.threshold
        return scores >= threshold if self.coding.mirrored else scores <= threshold

    def decide(self, scores: Any, where: Any, answers: Any = None) -> Any:
        """For tensors too, with `torch.where`. NaN must not pass for a safe "not protected"."""
        return where(self.keeps_protected(scores) | (scores != scores), *(answers or decisions_of(self)))

    def by_head(self) -> "dict[HeadName, Calibration | None]":
        """Itself as the one head, for code that serves a `MultilabelCalibration` too."""
        return {None: self}

    def predict(self, scores: ArrayLike) -> NDArray:
        """Decisions in the user's labels; with more than two classes, 0 for protected and 1 for the rest.

        Raises:
            CalibrationError: If a score is NaN, or there are other columns than in the calibration.
        """
        half = str(getattr(scores, "dtype", "")).endswith("float16")
        if half and self.scoring is not None and "16" not in self.scoring.precision:
            warn([diagnose("half-precision-scores", precision=self.scoring.precision)])
        given = as_scores(scores, may_be_infinite=True)
        reduced = self.reduce(given)
        warn(check_scale(self, given, reduced))
        return np.where(self.keeps_protected(reduced), *decisions_of(self))

    def errors(
        self, scores: ArrayLike, labels: LabelsLike, *, ignore: IgnoredLabels | None = None
    ) -> dict[str, float]:
        """The `type1` and `type2` error on test data, taking its labels as true; NaN for a class it lacks.

        The labels are read as by `evaluate`, and `ignore` adds to the calibration's own.

        Raises:
            CalibrationError: If the lengths differ, or the protected label is spelled another way.
        """
        return errors_by_head(self.by_head(), scores, labels, ignore)[None]

    def reduce(self, scores: ArrayLike) -> Floats:
        """One score per item, on the threshold's scale, from scores that may have a column per class."""
        return scores_for(self, scores)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python types that are also strict JSON."""
        return as_stored(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        """Read what `to_dict` gave, in any release.

        Raises:
            CalibrationError: If it is damaged, or of a newer format.
        """
        if isinstance(stored, Mapping) and "heads" in stored:
            raise CalibrationError("This has a threshold per head. Use MultilabelCalibration.from_dict.")
        return read_record(cls, stored, require_consistent)

    def statements(self, is_brief: bool = False) -> dict[str, str]:
        return describe_briefly(self) if is_brief else describe(self)


def errors_by_head(
    heads: Mapping[HeadName, Calibration | None], scores: Any, labels: Any, ignore: Any
) -> dict[Any, dict[str, float]]:
    if None in heads and all(isinstance(own, Sized) and not len(own) for own in (scores, labels)):
        return {None: {"type1": math.nan, "type2": math.nan}}
    problem = read_new_items(heads, scores, labels, ignore=ignore)
    diagnostics, records = problem.diagnostics, {name: head for name, head in heads.items() if head}

    def errors(name: HeadName) -> dict[str, float]:
        reduced, sample, found = problem.new_items(name, records[name])
        diagnostics.extend(own.within(head=name) for own in found)
        if sample is None:
            return {"type1": math.nan, "type2": math.nan}
        kept = sample.oriented(reduced) <= sample.coding.orient(records[name].threshold)
        mistakes = {"type1": ~kept[sample.is_protected], "type2": kept[~sample.is_protected]}
        return {kind: float(wrong.mean()) if len(wrong) else math.nan for kind, wrong in mistakes.items()}

    results = problem.each_head(errors)
    warn(diagnostics, stacklevel=3)
    return results


def require_consistent(c: Calibration) -> None:
    summary, weighting = c.summary, c.weighting
    by_cutoff: list[tuple[float, ...]] = [summary.above0, summary.above1]
    by_cutoff += (
        [weighting.released0, weighting.released1, weighting.size0, weighting.size1] if weighting else []
    )
    if {len(values) for values in by_cutoff} != {len(summary.cutoffs)} or sorted(summary.cutoffs) != list(
        summary.cutoffs
    ):
        raise ValueError("its summary is not in step")
    in_range = 0 < c.alpha < 1 and 0 < c.delta < 1 and 0 <= c.m1 < c.m0 <= 1 and 0 <= c.epsilon < c.alpha
    counted = all(
        min(above) >= 0 and max(above) <= n
        for above, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
    )
    if (
        not (in_range and counted and summary.n0 > 0 and c.coding.protected)
        or c.coding.decisions[0] == c.coding.decisions[1]
    ):
        raise ValueError("a setting or a count is out of range")
    c.counts_at_threshold()  # an edited threshold is not among the cutoffs
    describe(c)
