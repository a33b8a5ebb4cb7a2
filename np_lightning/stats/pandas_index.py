"""Arguments that are pandas Series, whose index may or may not say which item each value is for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import is_missing

_CLEARLY = 4.0  # standard errors


def audit_by_position(audit: Any, labels: Any) -> Any:
    """Where both readings are possible, the right one agrees with the labels far more often."""
    if not hasattr(audit, "iloc"):
        return audit
    if audit.ndim != 1 or not audit.index.is_unique:
        raise CalibrationError(
            "An audit must be one true label per item, each item once: a Series or a dict."
        )
    keys, answers = audit.index.tolist(), audit.tolist()
    if not hasattr(labels, "iloc") or labels.index.tolist() == list(range(len(labels))):
        return dict(zip(keys, answers, strict=True))
    readings = []
    if labels.index.is_unique and audit.index.isin(labels.index).all():
        readings.append(labels.index.get_indexer(audit.index).tolist())
    if all(isinstance(key, int) and 0 <= key < len(labels) for key in keys):
        readings.append(keys)
    given = np.ravel(labels).tolist()
    agreeing = [
        np.array(
            [
                not (is_missing(answer) or is_missing(given[at])) and answer == given[at]
                for at, answer in zip(positions, answers, strict=True)
            ],
            dtype=int,
        )
        for positions in readings
    ]
    if len(readings) == 2 and readings[0] != readings[1]:
        gap = agreeing[0] - agreeing[1]
        readings = (
            [readings[int(gap.sum() < 0)]] if abs(gap.sum()) > _CLEARLY * np.count_nonzero(gap) ** 0.5 else []
        )
    if not readings:
        raise CalibrationError(
            "The audit is a Series, and it cannot be told whether its index is that of the labels or holds "
            "positions. Pass a dict by position: dict(zip(positions, true_labels))."
        )
    return dict(zip(readings[0], answers, strict=True))


def misaligned(rows: Sequence[Any], **keys: Any) -> str:
    """Why `keys` may not be in the order of the items, as the first of `rows` with an index gives it."""
    index = next((own.index for own in rows if hasattr(own, "iloc")), None)
    for name, own in keys.items():
        if (
            index is not None
            and hasattr(own, "iloc")
            and len(own) == len(index)
            and not own.index.equals(index)
        ):
            return (
                f"{name} has another index than the labels, so it cannot be told which key is whose. "
                f"Pass {name}.loc[labels.index] to go by the index, or {name}.to_numpy() for positions."
            )
    return ""


def require_aligned(scores: Any, labels: Any, groups: Any, subgroups: Any = None) -> None:
    if cause := misaligned([labels, scores], groups=groups, subgroups=subgroups):
        raise CalibrationError(cause)
