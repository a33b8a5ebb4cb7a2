"""Type I and II errors as torchmetrics metrics, optionally corrected for label noise."""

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


class _ErrorRate(Metric):
    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    # By label (protected, other): how many items, and how many were decided as not protected.
    items: Tensor
    released: Tensor
    calibration: Calibration | None = None
    _raised: frozenset[str] = frozenset()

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
        self.calibration = threshold if isinstance(threshold, Calibration) else None
        self._watch: ScaleWatch | None = None
        if isinstance(threshold, Calibration):
            self.threshold, self.protected = threshold.threshold, threshold.coding.protected
            self.mirrored = threshold.coding.mirrored
        else:
            self.threshold, self.protected = float(threshold), protected_labels(protected)
            self.mirrored = self.protected == (1,)
        if any(isinstance(label, str) for label in self.protected):
            raise CalibrationError(
                "Metrics work on tensors, so protected must be a class index, not text.", code="bad-setting"
            )
        for state in ("items", "released"):
            self.add_state(state, torch.zeros(2, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, scores: Tensor, labels: Tensor) -> None:
        labels = labels.reshape(-1)
        logits = by_item(output_tensor(scores), len(labels))
        scores = to_scores(logits, self.protected)
        known = self._known(labels)
        if scores.isnan().any() or (labels.is_floating_point() and (labels != labels.round())[known].any()):
            raise CalibrationError(
                "Scores must not be NaN, and labels must be hard classes.", code="bad-scores"
            )
        scores = self._on_the_thresholds_scale(logits, scores)
        cut = Cut(self.threshold, flags_high=self.mirrored and logits.shape[1] <= 2)
        released = cut.releases(scores)
        is_protected = torch.stack([labels.eq(int(label)) for label in self.protected]).any(0)
        groups = torch.stack([is_protected, ~is_protected]) & known
        self.items += groups.sum(1)
        self.released += (groups & released).sum(1)

    def _known(self, labels: Tensor) -> Tensor:
        """Which labels count, as a calibration reads them."""
        if self.calibration is None:
            return torch.ones_like(labels, dtype=torch.bool)
        label_map = LabelMap.of(self.calibration)
        given, known = which_are_known(labels, label_map.ignore)
        self._warn_once(unseen_labels(label_map, distinct(as_labels(given[known]))))
        return torch.as_tensor(known, device=labels.device)

    def _warn_once(self, diagnostics: Iterable[Diagnostic]) -> None:
        new = [own for own in diagnostics if own.code not in self._raised]
        self._raised = self._raised | {own.code for own in new}
        warn(new, stacklevel=3)

    def _on_the_thresholds_scale(self, logits: Tensor, scores: Tensor) -> Tensor:
        calibration, width = self.calibration, logits.shape[1]
        if calibration is None:
            is_pair = (
                self.threshold == 0.5 and width == 2 and len(logits) and are_probabilities(to_numpy(logits))
            )
            return logits[:, 1] if is_pair else scores  # the default threshold is one for a probability
        if width == calibration.coding.columns:
            calibration.reduce(logits.nan_to_num())  # refuses probabilities for logits, and the reverse
        self._watch = self._watch or ScaleWatch(
            calibration, width == 1 and calibration.coding.columns is not None
        )
        self._warn_once(self._watch.add(to_numpy(scores)).diagnostics())
        return scores

    @staticmethod
    def _unmix(own: Tensor, opposite: Tensor, weight: float) -> Tensor:
        return (own + weight * (own - opposite)).clamp(0, 1) if weight else own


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
        p0, p1 = self.released / self.items
        return self._unmix(p0, p1, type1_weight(self.m0, self.m1))


class TypeIIError(_ErrorRate):
    """The share of truly other items that are taken for protected. The arguments are `TypeIError`'s.

    Examples:
        >>> metric = TypeIIError(threshold=0.0)
        >>> metric(torch.tensor([-1.0, -2.0, 1.0]), torch.tensor([0, 1, 1]))
        tensor(0.5000)
    """

    def compute(self) -> Tensor:
        p0, p1 = self.released / self.items
        return self._unmix(1 - p1, 1 - p0, type2_weight(self.m0, self.m1))
