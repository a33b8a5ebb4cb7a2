"""The `Calibration` record: a threshold, what it promises, and its stored form."""

import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Floats
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.labels import as_scores, distinct, is_among, known_labels
from np_lightning.stats.queries import unknown_labels
from np_lightning.stats.record import Record
from np_lightning.stats.scale import ScaleWatch
from np_lightning.stats.scoring_record import Scoring as Scoring  # released pickles look for it here
from np_lightning.stats.stored_form import read_record, to_plain
from np_lightning.stats.wording import as_lines, describe


@dataclass(frozen=True)
class Calibration(Record):
    """A threshold with the promise P(true type I error > alpha) <= delta.

    Attributes:
        threshold: On the scale of the user's scores. A score equal to it counts as protected.
        m0, m1: The noise levels that the rule was given, or the bounds that an audit put in their place.
        n0, n1: The numbers of held-out items labelled protected, and labelled otherwise.
        n_threshold: How many items the threshold was chosen among.
        type2, type2_interval: The estimated true type II error, and a 95% interval for it. It is None
            if there were only protected items.
        audit: The counts of an audit, and `audit_delta` the part of delta spent on its bounds.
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

    >>> from np_lightning import calibrate
    >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1, rule="exact")
    >>> calibration.threshold, calibration.predict([20, 150]).tolist()
    (94.0, [0, 1])
    >>> Calibration.from_dict(calibration.to_dict()) == calibration
    True
    """

    def keeps_protected(self, scores: Any) -> Any:
        """Which scores fall on the protected side; for arrays and tensors alike, without checks."""
        return scores >= self.threshold if self.coding.mirrored else scores <= self.threshold

    def decide(self, scores: Any, where: Any, answers: Any = None) -> Any:
        """For tensors too, with `torch.where`. NaN must not pass for a safe "not protected"."""
        return where(self.keeps_protected(scores) | (scores != scores), *(answers or self.coding.decisions))

    def predict(self, scores: Any) -> NDArray:
        """Decisions in the user's labels; with more than two classes, 0 for protected and 1 for the rest."""
        half = str(getattr(scores, "dtype", "")).endswith("float16")
        if half and self.scoring is not None and "16" not in self.scoring.precision:
            message = (
                "These scores are in half precision, but the threshold was found in "
                f"{self.scoring.precision}. Score with NPClassifier, or calibrate with the precision that "
                "you serve in."
            )
            warnings.warn(message, CalibrationWarning, stacklevel=2)
        return np.where(self.keeps_protected(self._checked(scores)), *self.coding.decisions)

    def errors(self, scores: Any, labels: Any) -> dict[str, float]:
        """The `type1` and `type2` error on test data, taking its labels as true; NaN for a class it lacks."""
        kept = self.keeps_protected(self._checked(scores))
        labels, known = known_labels(labels, self.ignore)
        if kept.shape != labels.shape:
            raise CalibrationError(f"There are {kept.size} scores but {labels.size} labels.")
        for note in unknown_labels(self, distinct(labels)):
            warnings.warn(note, CalibrationWarning, stacklevel=2)
        is_protected, counted = is_among(labels, self.coding.protected), True if known is None else known
        mistakes = {"type1": ~kept[is_protected & counted], "type2": kept[~is_protected & counted]}
        return {name: float(wrong.mean()) if len(wrong) else math.nan for name, wrong in mistakes.items()}

    def _checked(self, scores: Any) -> Floats:
        given = as_scores(scores)
        reduced, by_user = self.reduce(given), given.ndim == 1 and self.coding.columns is not None
        note = ScaleWatch(self, by_user).add(reduced).warning()
        if by_user and len(given) == self.coding.columns and self.scoring is None:
            note = (
                f"These {len(given)} numbers are taken as the scores of as many items. For one "
                "item's logits, pass [logits]."
            )
        if note:
            warnings.warn(note, CalibrationWarning, stacklevel=3)
        return reduced

    def reduce(self, scores: Any) -> Floats:
        """One score per item, on the threshold's scale, from scores that may have a column per class."""
        path = self.scoring.path if self.scoring else None
        scores, probabilities = as_scores(scores), path is not None and path.output == "probabilities"
        if path is None or not path.per_pixel or scores.ndim < 3:
            return self.coding.reduce(scores, probabilities)
        if (
            self.coding.columns
            and scores.ndim > 3
            and scores.shape[path.class_axis or 1] == self.coding.columns
        ):
            raise CalibrationError("Expected one score per pixel, not one per class. Use NPClassifier.score.")
        return scores

    def to_dict(self) -> dict[str, Any]:
        """Plain Python types that are also strict JSON."""
        return json.loads(json.dumps(to_plain(self), allow_nan=False))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        if isinstance(stored, Mapping) and "heads" in stored:
            raise CalibrationError("This has a threshold per head. Use MultilabelCalibration.from_dict.")
        return read_record(cls, stored, require_consistent)

    def counts_at_threshold(self) -> tuple[int, int]:
        """How many of the summary's protected and other items are decided as not protected."""
        return self.summary.counts_at(self.coding.orient(self.threshold))

    def raise_warnings(self) -> None:
        for message in self.warnings:
            warnings.warn(message, CalibrationWarning, stacklevel=3)

    def __str__(self) -> str:
        return as_lines([*describe(self).items(), *(("Warning", message) for message in self.warnings)])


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
