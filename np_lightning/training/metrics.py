"""Type I and II errors as torchmetrics metrics, optionally corrected for label noise.

An item is *released* if it is decided as not protected. Both metrics count the released items of each label.
With noisy labels, each label's items are a mix of both true classes: `m0` and `m1` are the shares of truly
protected items among those labelled protected, and among the others. The correction undoes that mix.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from np_lightning.scoring.outputs import by_item, output_tensor, to_scores
from np_lightning.stats.diagnostics.labels import unseen_labels
from np_lightning.stats.diagnostics.scale import ScaleWatch
from np_lightning.stats.inputs.arrays import as_labels
from np_lightning.stats.inputs.labels import protected_labels, which_are_known
from np_lightning.stats.inputs.types import OneOrMoreLabels
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.maths.noise import check_claimed_levels, type1_weight, type2_weight
from np_lightning.stats.messages.diagnostic import Diagnostic, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.records.coding import are_probabilities
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import require_one_head

_PROBABILITY_THRESHOLD = 0.5  # the default, which suits a hard decision too


class _ErrorRate(Metric):
    """Counts the items of each label, and the released ones. `TypeIError` documents the arguments."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    # By label (protected, other): how many items, and how many were decided as not protected.
    items: Tensor
    released: Tensor
    calibration: Calibration | None = None
    _raised: frozenset[str] = frozenset()  # the codes of the warnings so far

    def __init__(
        self,
        threshold: float | Calibration = 0.5,
        *,
        m0: float = 1.0,
        m1: float = 0.0,
        protected: OneOrMoreLabels = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_one_head(threshold)
        self.m0, self.m1 = check_claimed_levels(m0, m1)
        self._watch: ScaleWatch | None = None  # notices scores on another scale than the calibration's
        if isinstance(threshold, Calibration):
            self.calibration = threshold
            self.threshold = threshold.threshold
            self.protected = threshold.coding.protected
            self.mirrored = threshold.coding.mirrored
        else:
            self.calibration = None
            self.threshold = float(threshold)
            self.protected = protected_labels(protected)
            self.mirrored = self.protected == (1,)  # high scores then point to the protected class
        if any(isinstance(label, str) for label in self.protected):
            raise CalibrationError(
                "Metrics work on tensors, so protected must be a class index, not text.", code="bad-setting"
            )
        for state in ("items", "released"):
            self.add_state(state, torch.zeros(2, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, scores: Tensor, labels: Tensor) -> None:
        """Count one batch. `scores` has a score, or a row of the model's output, for each label."""
        labels = labels.reshape(-1)
        logits = by_item(output_tensor(scores), len(labels))
        scores = to_scores(logits, self.protected)
        is_known = self._which_labels_count(labels)
        if scores.isnan().any():
            raise CalibrationError("Scores must not be NaN.", code="bad-scores")
        if _has_soft_labels(labels, is_known):
            raise CalibrationError("The labels must be hard classes.", code="bad-labels")
        if self.calibration is not None:
            self._check_scale(self.calibration, logits, scores)
        elif self.threshold == _PROBABILITY_THRESHOLD and _are_pairs_of_probabilities(logits):
            scores = logits[:, 1]  # and not the difference of the two columns

        # With more columns, the score is the log-odds against the protected classes, whichever they are.
        flags_high = self.mirrored and logits.shape[1] <= 2
        is_released = Cut(self.threshold, flags_high=flags_high).releases(scores)
        is_protected = torch.stack([labels.eq(int(label)) for label in self.protected]).any(0)
        has_label = torch.stack([is_protected, ~is_protected]) & is_known  # [protected or other, item]
        self.items += has_label.sum(1)
        self.released += (has_label & is_released).sum(1)

    def _which_labels_count(self, labels: Tensor) -> Tensor:
        """Mark the labels that the calibration does not ignore, and warn of any that it never saw."""
        if self.calibration is None:
            return torch.ones_like(labels, dtype=torch.bool)
        label_map = LabelMap.of(self.calibration)
        host_labels, is_known = which_are_known(labels, label_map.ignore)
        classes = distinct(as_labels(host_labels[is_known]))
        self._warn_once(unseen_labels(label_map, classes))
        return torch.as_tensor(is_known, device=labels.device)

    def _check_scale(self, calibration: Calibration, logits: Tensor, scores: Tensor) -> None:
        """Refuse, or warn of, scores that are on another scale than those that were calibrated."""
        n_columns = logits.shape[1]
        if n_columns == calibration.coding.columns:
            calibration.reduce(logits.nan_to_num())  # refuses probabilities for logits, and the reverse
        if self._watch is None:
            reduced_by_user = n_columns == 1 and calibration.coding.columns is not None
            self._watch = ScaleWatch(calibration, reduced_by_user)
        self._warn_once(self._watch.add(to_numpy(scores)).diagnostics())

    def _warn_once(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Raise the warnings whose codes no earlier batch has raised."""
        new = [diagnostic for diagnostic in diagnostics if diagnostic.code not in self._raised]
        self._raised = self._raised | {diagnostic.code for diagnostic in new}
        warn(new, stacklevel=3)


def _has_soft_labels(labels: Tensor, is_known: Tensor) -> bool:
    """Tell whether any label that counts is not a whole number."""
    if not labels.is_floating_point():
        return False
    is_fractional = labels != labels.round()
    return bool(is_fractional[is_known].any())


def _are_pairs_of_probabilities(output: Tensor) -> bool:
    """Tell whether a batch has items, each with the probabilities of two classes."""
    if output.shape[1] != 2 or len(output) == 0:
        return False
    return are_probabilities(to_numpy(output))


def _correct_for_noise(rate: Tensor, rate_in_other_label: Tensor, weight: float) -> Tensor:
    """Estimate a true class's error rate from how often that decision is made for its label and the other."""
    if weight == 0:  # the other label is not needed, and its rate is NaN until it is seen
        return rate
    return (rate + weight * (rate - rate_in_other_label)).clamp(0, 1)


class TypeIError(_ErrorRate):
    """The share of truly protected items that are missed; NaN until the labels that it needs are seen.

    Args:
        threshold: A `Calibration`, or a number to compare raw scores with. The default suits hard
            decisions and probabilities. No sigmoid is applied.
        m0, m1: The noise in the labels given to `update`. Leave them out for true labels.
        protected: As in `calibrate`; ignored with a `Calibration`, which knows it.

    Raises:
        CalibrationError: If a score is NaN, or a label is not a hard class.

    Examples:
        >>> metric = TypeIError(threshold=0.0)
        >>> metric(torch.tensor([-1.0, -2.0, -3.0, 1.0, 2.0]), torch.tensor([0, 0, 0, 0, 1]))
        tensor(0.2500)
    """

    def compute(self) -> Tensor:
        protected_released, others_released = self.released / self.items
        return _correct_for_noise(protected_released, others_released, type1_weight(self.m0, self.m1))


class TypeIIError(_ErrorRate):
    """The share of truly other items that are taken for protected. The arguments are `TypeIError`'s.

    Examples:
        >>> metric = TypeIIError(threshold=0.0)
        >>> metric(torch.tensor([-1.0, -2.0, 1.0]), torch.tensor([0, 1, 1]))
        tensor(0.5000)
    """

    def compute(self) -> Tensor:
        protected_flagged, others_flagged = 1 - self.released / self.items
        return _correct_for_noise(others_flagged, protected_flagged, type2_weight(self.m0, self.m1))
