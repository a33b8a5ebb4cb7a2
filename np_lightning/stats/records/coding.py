"""Say how scores and decisions relate to the labels. This is the stored part of a `LabelMap`.

Scores are *reduced* from a column per class to one number per item, and then *oriented*, so that the
protected class is low.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.errors import CalibrationError

Label = bool | int | str
EACH_HEAD: tuple[Label, ...] = ()  # as the protected labels: no class is set against the others

_SERVED_ROUNDING = 0.02  # how far from 1 a row may add up to, where probabilities are expected


def are_probabilities(columns: Floats, rounding: float = 1e-5) -> bool:
    """Tell whether no entry is negative, and each row adds up to 1, within `rounding`."""
    return bool(columns.min() >= 0 and np.allclose(columns.sum(axis=1), 1, rtol=0, atol=rounding))


@dataclass(frozen=True)
class Coding:
    """How scores and decisions relate to the user's labels.

    Attributes:
        protected: The labels whose misses are bounded.
        decisions: What `predict` answers for the protected side, and for the other side.
        mirrored: Whether higher scores point to the protected side.
        grouped: Whether there are more than two classes, so that decisions are 0 (protected) and 1.
        columns: The width of the model's output, where it has one logit per class.
    """

    protected: tuple[Label, ...]
    decisions: tuple[Label, Label]
    mirrored: bool = False
    grouped: bool = False
    columns: int | None = None

    def orient(self, scores: Any) -> Any:
        """Turn scores from the user's scale to the one on which the protected class is low, or back."""
        return -scores if self.mirrored else scores

    def reduce(self, scores: Floats, probabilities: bool = False) -> Floats:
        """Make one score per item, from scores that may have a column per class: logits, or `probabilities`.

        Of two columns, it is the second less the first. Of more, it is the log-odds of not being protected.
        """
        if scores.ndim <= 1:
            return scores
        if scores.shape[1:] != (self.columns,):
            raise CalibrationError(
                f"Expected one score per item, but the scores have shape {scores.shape}.", code="bad-scores"
            )
        if scores.size:
            if probabilities:
                _require_probabilities(scores)
            else:
                _require_logits(scores)
        if self.columns == 2:
            return scores[:, 1] - scores[:, 0]
        is_protected_column = np.isin(np.arange(scores.shape[1]), self.protected)
        other_logit = special.logsumexp(scores[:, ~is_protected_column], axis=1)
        protected_logit = special.logsumexp(scores[:, is_protected_column], axis=1)
        return other_logit - protected_logit


def _require_logits(columns: Floats) -> None:
    if are_probabilities(columns):
        raise CalibrationError(
            "Scores with a column per class must be logits, but these are probabilities. Pass the "
            "column of label 1 for two classes, or their logarithm for more.",
            code="bad-scores",
        )


def _require_probabilities(columns: Floats) -> None:
    if not are_probabilities(columns, rounding=_SERVED_ROUNDING):
        raise CalibrationError(
            "The threshold was found on a column of probabilities per class, but these are not "
            "probabilities. Pass the model's output as it is, or score with NPClassifier.",
            code="bad-scores",
        )
