"""Hold a threshold per head, for models that give several findings per item.

A *head* is one finding: a column of the scores and of the labels, in which 1 is protected and scores high. A
head that was *left out* has no threshold. The functions at the end take a calibration with or without heads.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.inputs.head_columns import in_order, one_per_head
from np_lightning.stats.inputs.types import IgnoredLabels, LabelsLike
from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.messages.diagnostic import Diagnosed, Diagnostic, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import EACH_HEAD, Coding
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.records.record import Request
from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.records.stored_form import as_stored, beside_the_record, read_record
from np_lightning.stats.results.calibration import Calibration, as_loaded, errors_by_head
from np_lightning.stats.settings import MULTILABEL, HeadName
from np_lightning.stats.text.heads import describe_heads
from np_lightning.stats.text.layout import Described

NO_DECISION = -1
_BRIEF_TITLES = ("Heads", "Promise", "Re-check")
_ROUNDING = 1 + 1e-9  # the heads' shares of delta may add up to a little more than it


@dataclass(frozen=True)
class MultilabelCalibration(Diagnosed, Described):
    """Index it by a head's position or name for that head's `Calibration`; None if it was left out.

    Attributes:
        joint: Whether the promises hold together at `delta`. Each head's own `delta` is then a share of it.
        diagnostics: The warnings of all the heads, each with a stable `code` and its `head`.

    Examples:
        >>> from np_lightning import calibrate_multilabel
        >>> labels = np.random.default_rng(0).random((2000, 2)) < 0.3
        >>> scores = np.random.default_rng(1).normal(3 * labels)
        >>> calibrate_multilabel(scores, labels, alpha=0.1, delta=0.1, head_names=["a", "b"])["b"].delta
        0.05
    """

    heads: tuple[Calibration | None, ...]
    head_names: tuple[str, ...]
    delta: float
    joint: bool
    warnings: tuple[str, ...] = ()
    scoring: Scoring | None = None
    name: str | None = None
    provenance: Provenance | None = beside_the_record()
    diagnostics: tuple[Diagnostic, ...] = beside_the_record(())
    request: Request | None = beside_the_record()

    def __getitem__(self, head: int | str) -> Calibration | None:
        if not isinstance(head, str):
            return self.heads[head]
        if head not in self.head_names:
            raise KeyError(f"There is no head {head!r}; the heads are {list(self.head_names)}.")
        return self.heads[self.head_names.index(head)]

    def __len__(self) -> int:
        return len(self.heads)

    def __iter__(self) -> Iterator[Calibration | None]:
        return iter(self.heads)

    def by_head(self) -> dict[HeadName, Calibration | None]:
        """Return every head by name; None for one that was left out."""
        return dict(zip(self.head_names, self.heads, strict=True))

    def calibrated(self) -> dict[str, Calibration]:
        """Return the heads that were not left out, by name."""
        return {
            name: head for name, head in zip(self.head_names, self.heads, strict=True) if head is not None
        }

    @property
    def thresholds(self) -> list[float]:
        """Each head's threshold; NaN for a head that was left out."""
        return [np.nan if head is None else head.threshold for head in self.heads]

    @property
    def coding(self) -> Coding:
        """How the scores are read: a column per head, or no columns if there is only one."""
        columns = len(self) if len(self) > 1 else None
        return Coding(protected=EACH_HEAD, decisions=(1, 0), mirrored=True, grouped=False, columns=columns)

    def shared(self, setting: str) -> Any:
        """Return the value, such as `alpha`, that all heads have; None if they differ."""
        values = {getattr(head, setting) for head in self.calibrated().values()}
        return values.pop() if len(values) == 1 else None

    def decide(self, scores: Any, where: Any, answers: Any = None) -> Any:
        """Decide on [items, heads] without checks, by the `where` of NumPy or of torch. NaN is flagged."""
        cut = Cut(self.thresholds, flags_high=True)
        thresholds = cut.threshold_for(scores)
        has_threshold = thresholds == thresholds  # that of a head which was left out is NaN
        decisions = where(cut.releases(scores), 0, 1)
        return where(has_threshold, decisions, NO_DECISION)

    def predict(self, scores: ArrayLike) -> NDArray:
        """Decide 1 or 0 for each item and head; -1 for a head that was left out."""
        columns = self.columns_of(scores, "score")
        decisions = np.full(columns.shape, NO_DECISION)
        for position, head in enumerate(self.heads):
            if head is not None:
                decisions[:, position] = head.predict(columns[:, position])
        return decisions

    def errors(
        self, scores: ArrayLike, labels: LabelsLike, *, ignore: IgnoredLabels | None = None
    ) -> dict[str, dict[str, float]]:
        """Measure each head's errors, as `Calibration.errors` does, and return them by its name."""
        return errors_by_head(self.by_head(), scores, labels, ignore)

    def in_order(self, values: ArrayLike, kind: Literal["score", "label"]) -> ArrayLike:
        """Put a data frame's columns of this `kind` in the order of the heads, and warn of any guess."""
        ordered, guesses = in_order(values, self.head_names, kind, self.by_head())
        warn(guesses)
        return ordered

    def columns_of(self, values: ArrayLike, kind: Literal["score", "label"]) -> NDArray:
        """Read scores or labels as an array of [items, heads]."""
        return one_per_head(self.in_order(values, kind), self.head_names, kind)

    def with_score_columns(self, columns: Iterable[str]) -> "MultilabelCalibration":
        """Return a copy in which each head knows the name of its column of scores."""
        heads = [
            None if head is None else replace(head, score_column=column)
            for head, column in zip(self.heads, columns, strict=True)
        ]
        return replace(self, heads=tuple(heads))

    def to_dict(self) -> dict[str, Any]:
        """Return the stored form: plain Python types that are also strict JSON."""
        return as_stored(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "MultilabelCalibration":
        """Read what `to_dict` gave, in this release or an earlier one."""
        return read_record(cls, stored, _as_loaded)

    def statements(self, is_brief: bool = False) -> dict[str, str]:
        """Return the paragraphs of the summary, by their titles."""
        heads = dict(zip(self.head_names, self.heads, strict=True))
        statements = describe_heads(heads, self.delta, self.joint, self.scoring)
        if is_brief:
            return {title: text for title, text in statements.items() if title in _BRIEF_TITLES}
        return statements


AnyCalibration = Calibration | MultilabelCalibration


def calibration_from_dict(stored: Any) -> AnyCalibration:
    """Read a stored calibration as the class that it was stored from."""
    if isinstance(stored, Mapping) and "heads" in stored:
        return MultilabelCalibration.from_dict(stored)
    return Calibration.from_dict(stored)


def records_of(calibration: AnyCalibration) -> dict[HeadName, Calibration]:
    """Return the heads that have a threshold. A single label is one head, whose name is None."""
    return {name: head for name, head in calibration.by_head().items() if head is not None}


def require_one_head(calibration: object) -> None:
    """Refuse a calibration that has a threshold per head."""
    if isinstance(calibration, MultilabelCalibration):
        raise CalibrationError(
            "This has a threshold per head. Pass one of them, as in calibration[0].", code="has-heads"
        )


def setting_of(calibration: AnyCalibration, name: str) -> Any:
    """Look up a setting. One that is kept by head gives the value that all have, or None if they differ."""
    if name == "task":
        return "single" if isinstance(calibration, Calibration) else MULTILABEL
    if isinstance(calibration, Calibration) or hasattr(calibration, name):
        return getattr(calibration, name)
    return calibration.shared(name)


def _as_loaded(stored: MultilabelCalibration) -> MultilabelCalibration:
    """Upgrade the heads of a calibration that was just read. Raise a ValueError if it was edited."""
    heads = tuple(None if head is None else as_loaded(head) for head in stored.heads)
    calibration = replace(stored, heads=heads)
    deltas = [head.delta for head in calibration.calibrated().values()]
    spent = sum(deltas) if calibration.joint else max(deltas, default=0)
    if not deltas or spent > calibration.delta * _ROUNDING:
        raise ValueError("its heads do not add up to its delta")
    return calibration
