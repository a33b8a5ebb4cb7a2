"""A threshold per head, for models that give several findings per item."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.calibrate import calibrate_quietly, check_labels
from np_lightning.stats.calibration import Calibration, require_consistent
from np_lightning.stats.errors import CalibrationError, CalibrationWarning
from np_lightning.stats.head_columns import as_pandas, heads_named_by, in_order
from np_lightning.stats.head_wording import describe_heads
from np_lightning.stats.heads import Heads, as_columns, audits_by_position, shared_settings
from np_lightning.stats.labels import EACH_HEAD, Coding, as_scores
from np_lightning.stats.pandas_index import require_aligned
from np_lightning.stats.provenance import Provenance
from np_lightning.stats.scoring_record import Scoring
from np_lightning.stats.settings import Settings, settings_among
from np_lightning.stats.stored_form import beside_the_record, read_record, to_plain
from np_lightning.stats.wording import as_lines

NO_DECISION = -1


@dataclass(frozen=True)
class MultilabelCalibration:
    """Index it by a head's position or name for that head's `Calibration`; None if it was left out.

    Attributes:
        joint: Whether the promises hold together at `delta`. Each head's own `delta` is then a share of it.
    """

    heads: tuple[Calibration | None, ...]
    head_names: tuple[str, ...]
    delta: float
    joint: bool
    warnings: tuple[str, ...] = ()
    scoring: Scoring | None = None
    name: str | None = None
    provenance: Provenance | None = beside_the_record()

    def __getitem__(self, head: int | str) -> Any:
        if isinstance(head, str) and head not in self.head_names:
            raise KeyError(f"There is no head {head!r}; the heads are {list(self.head_names)}.")
        return self.heads[self.head_names.index(head) if isinstance(head, str) else head]

    def __len__(self) -> int:
        return len(self.heads)

    def __iter__(self) -> Iterator[Calibration | None]:
        return iter(self.heads)

    def calibrated(self) -> dict[str, Calibration]:
        """The heads that were not left out, by name."""
        return {
            name: head for name, head in zip(self.head_names, self.heads, strict=True) if head is not None
        }

    @property
    def thresholds(self) -> list[float]:
        """NaN for a head that was left out."""
        return [np.nan if head is None else head.threshold for head in self.heads]

    @property
    def coding(self) -> Coding:
        return Coding(EACH_HEAD, (1, 0), True, False, len(self) if len(self) > 1 else None)

    def shared(self, setting: str) -> Any:
        """The value, such as `alpha`, that all heads have; None if they differ."""
        values = {getattr(head, setting) for head in self.calibrated().values()}
        return values.pop() if len(values) == 1 else None

    def decide(self, scores: Any, where: Any, answers: Any = None) -> Any:
        """As `Calibration.decide`, for [items, heads]."""
        thresholds = (
            scores.new_tensor(self.thresholds) if hasattr(scores, "new_tensor") else np.array(self.thresholds)
        )
        return where(thresholds == thresholds, where(scores < thresholds, 0, 1), NO_DECISION)

    def predict(self, scores: Any) -> NDArray:
        """1 or 0 for each item and head; -1 for a head that was left out."""
        columns = self.columns_of(scores, "score")
        decisions = np.full(columns.shape, NO_DECISION)
        for position, head in enumerate(self.heads):
            if head is not None:
                decisions[:, position] = head.predict(columns[:, position])
        return decisions

    def errors(self, scores: Any, labels: Any) -> dict[str, dict[str, float]]:
        """Each head's `Calibration.errors`, by its name."""
        scores, labels = self.columns_of(scores, "score"), self.columns_of(labels, "label")
        return {
            name: head.errors(scores[:, at], labels[:, at])
            for at, (name, head) in enumerate(zip(self.head_names, self.heads, strict=True))
            if head is not None
        }

    def in_order(self, values: Any, kind: str) -> Any:
        """A data frame's columns of this `kind`, "score" or "label", in the order of the heads."""
        known = self.calibrated()
        stored = [head.score_column for head in known.values() if head.score_column and kind == "score"]
        return in_order(as_pandas(values), self.head_names, kind, set(self.head_names) - set(known), stored)

    def columns_of(self, values: Any, kind: str) -> NDArray:
        columns = as_columns(self.in_order(values, kind), f"{kind}s")
        if columns.shape[1] != len(self):
            raise CalibrationError(
                f"There are {len(self)} heads, but the {kind}s have {columns.shape[1]} columns. Pass one per "
                f"head, or a data frame with a column {kind}_NAME for each."
            )
        return columns

    def with_score_columns(self, columns: Iterable[str]) -> "MultilabelCalibration":
        heads = (
            head and replace(head, score_column=column) for head, column in zip(self, columns, strict=True)
        )
        return replace(self, heads=tuple(heads))

    def to_dict(self) -> dict[str, Any]:
        """Plain Python types that are also strict JSON."""
        return json.loads(json.dumps(to_plain(self) | {"format_version": 2}, allow_nan=False))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "MultilabelCalibration":
        return read_record(cls, stored, _require_consistent)

    def raise_warnings(self) -> None:
        for message in self.warnings:
            warnings.warn(message, CalibrationWarning, stacklevel=3)

    def statements(self) -> dict[str, str]:
        return describe_heads(
            dict(zip(self.head_names, self.heads, strict=True)), self.delta, self.joint, self.scoring
        )

    def __str__(self) -> str:
        return as_lines([*self.statements().items(), *(("Warning", message) for message in self.warnings)])


AnyCalibration = Calibration | MultilabelCalibration


def calibration_from_dict(stored: Any) -> AnyCalibration:
    has_heads = isinstance(stored, Mapping) and "heads" in stored
    return MultilabelCalibration.from_dict(stored) if has_heads else Calibration.from_dict(stored)


def records_of(calibration: AnyCalibration) -> list[Calibration]:
    if isinstance(calibration, MultilabelCalibration):
        return list(calibration.calibrated().values())
    return [calibration]


def require_one_head(calibration: object) -> None:
    if isinstance(calibration, MultilabelCalibration):
        raise CalibrationError("This has a threshold per head. Pass one of them, as in calibration[0].")


def setting_of(calibration: AnyCalibration, name: str) -> Any:
    return getattr(calibration, name) if hasattr(calibration, name) else calibration.shared(name)  # type: ignore[union-attr]


def _require_consistent(found: MultilabelCalibration) -> None:
    heads = found.calibrated().values()
    for head in heads:
        require_consistent(head)
    spent = [head.delta for head in heads]
    if (sum(spent) if found.joint else max(spent)) > found.delta * (1 + 1e-9) or not heads:
        raise ValueError("its heads do not add up to its delta")


def calibrate_multilabel(
    scores: Any,
    labels: Any,
    *,
    alpha: Any,
    delta: float,
    m0: Any = 1.0,
    m1: Any = 0.0,
    epsilon: Any = 0.0,
    rule: Any = "umbrella",
    seed: int = 0,
    audit: Any = None,
    ignore: Any = None,
    groups: Any = None,
    subgroups: Any = None,
    head_names: Sequence[str] | None = None,
    leave_out: Any = (),
    joint: bool = True,
) -> MultilabelCalibration:
    """Find a threshold for each head, so that at most `alpha` of its true ones are missed.

    Args:
        scores, labels: [items, heads]. Labels are 0 or 1, and higher scores point to 1.
        alpha, m0, m1, epsilon, rule: One for all heads, a list, or a mapping by name or position.
        audit: An audit per head, in a list or mapping; or one that maps positions to rows of true labels.
        ignore: Labels that mean "uncertain". Such an item is left out for that head alone.
        head_names: By default a data frame's columns, less a prefix label_ or score_; or the positions.
        leave_out: Heads that get no threshold, such as those with too few items.
        joint: Whether all the promises hold together at `delta`, rather than each on its own.

    The other arguments are those of `calibrate`.

    >>> labels = np.random.default_rng(0).random((4000, 3)) < 0.2
    >>> scores = np.random.default_rng(1).normal(3 * labels)
    >>> heads = calibrate_multilabel(scores, labels, alpha=[0.1, 0.1, 0.02], delta=0.06, rule="exact")
    >>> heads[2].delta, heads.predict(scores).shape
    (0.02, (4000, 3))
    """
    require_aligned(scores, labels, groups, subgroups)
    settings = shared_settings(**settings_among(locals()))
    scores, labels = as_pandas(scores), as_pandas(labels)
    frames = [values.columns for values in (labels, scores) if hasattr(values, "columns")]
    names = heads_named_by(frames[0]) if head_names is None and frames else head_names
    if names is not None:
        names = tuple(map(str, names))
        scores, labels = in_order(scores, names, "score"), in_order(labels, names, "label")
        settings = settings._replace(audit=audits_by_position(audit, labels, names))
    calibration = calibrate_heads(scores, labels, settings, Heads(names, leave_out, joint))
    if all(isinstance(column, str) for column in getattr(scores, "columns", [None])):
        calibration = calibration.with_score_columns(scores.columns)
    calibration.raise_warnings()
    # A head that was left out may have no scores.
    used = as_columns(scores, "scores")[:, [head is not None for head in calibration]]
    return replace(calibration, provenance=Provenance.of_array(used))


def calibrate_heads(scores: Any, labels: Any, settings: Settings, heads: Heads) -> MultilabelCalibration:
    scores, labels = as_columns(scores, "scores"), as_columns(labels, "labels")
    if scores.shape != labels.shape:
        raise CalibrationError(f"The scores have shape {scores.shape}, but the labels {labels.shape}.")
    names, scores, labels = heads.named(labels.shape[1]), np.asfortranarray(scores), np.asfortranarray(labels)

    def calibrate_head(head: int, own: Settings) -> Calibration:
        found = calibrate_quietly(as_scores(scores[:, head]), labels[:, head], own)
        name = names[head] if heads.names is not None else f"head {head}"
        return replace(found, class_names=(name, f"not {name}"))

    found = heads.each(labels, settings, calibrate_head)
    notes = _by_head(names, [head and head.warnings for head in found])
    return MultilabelCalibration(tuple(found), names, settings.delta, heads.joint, tuple(notes))


def check_heads(labels: Any, settings: Settings, heads: Heads) -> list[str]:
    """As `check_labels`."""
    labels = as_columns(labels, "labels")
    found = heads.each(labels, settings, lambda head, own: check_labels(labels[:, head], own))
    return _by_head(heads.named(labels.shape[1]), found)


def _by_head(names: Sequence[str], notes: Sequence[Any]) -> list[str]:
    heads: dict[str, list[str]] = {}
    for name, own in zip(names, notes, strict=True):
        for note in own or ():
            heads.setdefault(note, []).append(repr(name))
    return [f"Head {', '.join(named)}: {note}" for note, named in heads.items()]
