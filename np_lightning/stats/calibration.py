"""The `Calibration` record: a threshold, what it promises, and its stored form."""

import json
import math
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.binomial import Floats
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.labels import as_labels, as_scores, is_among
from np_lightning.stats.record import Record
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.scoring_record import Scoring as Scoring  # released pickles look for it here
from np_lightning.stats.stored_form import FORMAT_VERSION, from_plain, to_plain
from np_lightning.stats.wording import describe


@dataclass(frozen=True)
class Calibration(Record):
    """A threshold with the promise P(true type I error > alpha) <= delta.

    Attributes:
        threshold: On the scale of the user's scores. A score equal to it counts as protected.
        m0, m1: The noise levels that the rule was given, or the bounds that an audit put in their place.
        n0, n1: The numbers of held-out items labelled protected, and labelled otherwise.
        n_threshold: How many items the threshold was chosen among.
        type2, type2_interval: The estimated true type II error, and a 95% interval for it.
        audit: The counts of an audit, and `audit_delta` the part of delta spent on its bounds.
        summary: The held-out scores by label, or, for `"audited"`, the audited scores by true class.
        class_names: Names to show for the two decisions, protected first.
        score_column: The table column that the scores came from.
        weighting: For `"weighted"`: its design, and its estimates of the true classes' scores.
        ignore, n_ignored: The labels that mean "unknown", and how many items were left out for having one.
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
        return np.where(self.keeps_protected(self._reduce(scores)), *self.coding.decisions)

    def errors(self, scores: Any, labels: Any) -> dict[str, float]:
        """The `type1` and `type2` error on test data, taking its labels as true; NaN for a class it lacks."""
        kept = self.keeps_protected(self._reduce(scores))
        labels = as_labels(labels)
        if kept.shape != labels.shape:
            raise CalibrationError(f"There are {kept.size} scores but {labels.size} labels.")
        is_protected, known = is_among(labels, self.coding.protected), ~is_among(labels, self.ignore)
        mistakes = {"type1": ~kept[is_protected], "type2": kept[~is_protected & known]}
        return {name: float(wrong.mean()) if len(wrong) else math.nan for name, wrong in mistakes.items()}

    def _reduce(self, scores: Any) -> Floats:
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
        version = stored.get("format_version") if isinstance(stored, Mapping) else None
        if not isinstance(version, int) or version < 1:
            raise CalibrationError("This is not a stored calibration: it has no format_version.")
        if version > FORMAT_VERSION:
            raise CalibrationError(
                f"The calibration has format version {version}, newer than this np-lightning reads "
                f"({FORMAT_VERSION}). Upgrade np-lightning."
            )
        try:
            calibration: Calibration = from_plain(cls, stored)
            find_rule(calibration.rule)
            calibration.counts_at_threshold()  # an edited threshold is not among the summary's cutoffs
        except (IndexError, ValueError) as error:
            raise CalibrationError(
                f"The stored calibration is damaged or was edited ({str(error).rstrip('.')}). Calibrate "
                "again."
            ) from None
        return calibration

    def counts_at_threshold(self) -> tuple[int, int]:
        """How many of the summary's protected and other items are decided as not protected."""
        return self.summary.counts_at(-self.threshold if self.coding.mirrored else self.threshold)

    def raise_warnings(self) -> None:
        for message in self.warnings:
            warnings.warn(message, CalibrationWarning, stacklevel=3)

    def __str__(self) -> str:
        lines = [*describe(self).items(), *(("Warning", message) for message in self.warnings)]
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{title + ':':<12}", subsequent_indent=" " * 12)
            for title, text in lines
        )
