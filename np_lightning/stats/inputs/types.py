"""What the public functions accept. Arrays may be lists, NumPy's, pandas' or torch's."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.records.coding import Label

LabelLike = Label | float | np.generic
LabelsLike = ArrayLike | Sequence[LabelLike | None]
OneOrMoreLabels = LabelLike | Collection[LabelLike]
IgnoredLabels = LabelLike | Collection[LabelLike | None]
Keys = ArrayLike | Sequence[Hashable]
NoiseLevel = float | Mapping[Any, float]  # one, or one by subgroup
LabelRates = Mapping[Any, float]
SamplingRates = LabelRates | ArrayLike  # by label, or one per item


class Answers(Protocol):
    """True labels by position: a mapping, such as what `AuditPlan.answer` gives, or a pandas Series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


Value = TypeVar("Value")
PerHead: TypeAlias = (
    Value | Sequence[Value] | NDArray[Any] | Mapping[Any, Value]
)  # for all, in order, or by name or position
HeadKeys = int | str | Collection[int | str]
