"""Arguments that are pandas Series, whose index may or may not say which item each value is for.

Values for all the items go by position. An audit has some of them, so its index must say which.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import as_cells
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import is_missing, label_key
from np_lightning.stats.settings import PER_ITEM_KEYS, DataSettings

_CLEARLY = 4.0  # standard errors
_FEWEST_TO_JUDGE = 30
_BY_POSITION = "Pass a dict by position: dict(zip(positions, true_labels))."


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def on_another_index(rows: Sequence[Any], **others: Any) -> list[str]:
    """The names of the `others` whose index is not that of the first of `rows` that has one."""
    index = next((own for own in map(_index, rows) if own is not None), None)
    return [
        name
        for name, own in others.items()
        if index is not None
        and _index(own) is not None
        and len(own) == len(index)
        and not own.index.equals(index)
    ]


def check_row_order(scores: Any, labels: Any, settings: DataSettings) -> list[Diagnostic]:
    """Scores in the wrong order would show it, by being no better than chance. Keys would not."""
    by_item = {name: getattr(settings, name) for name in (*PER_ITEM_KEYS, "sampling_rates")}
    for name in on_another_index([labels, scores], **by_item):
        raise CalibrationError(
            f"{name} has another index than the labels, so it cannot be told which entry is whose. "
            f"Pass {name}.loc[labels.index] to go by the index, or {name}.to_numpy() for positions.",
            code="ambiguous-index",
        )
    could_align = on_another_index([labels], scores=scores) and scores.index.isin(labels.index).all()
    return [diagnose("guessed-row-order", name="scores")] if could_align else []


def audit_by_position(audit: Any, labels: Any) -> tuple[Any, list[Diagnostic]]:
    """A Series as a dict. The right reading of its index agrees with the labels far more often."""
    if _index(audit) is None:
        return audit, []
    if audit.ndim != 1 or not audit.index.is_unique:
        raise CalibrationError(
            "An audit must be one true label per item, each item once: a Series or a dict.", code="bad-audit"
        )
    keys, answers, index = audit.index.tolist(), audit.tolist(), _index(labels)
    readings = {}
    if index is not None and index.is_unique and audit.index.isin(index).all():
        readings["the labels' index"] = index.get_indexer(audit.index).tolist()
    if all(isinstance(key, int) and 0 <= key < len(labels) for key in keys) and keys not in readings.values():
        readings["positions"] = keys
    cells, answered = as_cells(labels).ravel(), _as_keys(answers)
    given = {name: _as_keys(cells[positions].tolist()) for name, positions in readings.items()}
    if len(readings) == 2:
        by_index, by_position = (own == answered for own in given.values())
        gap = by_index.astype(int) - by_position
        if abs(gap.sum()) > _CLEARLY * np.count_nonzero(gap) ** 0.5:
            better = list(readings)[int(gap.sum() < 0)]
            return dict(zip(readings[better], answers, strict=True)), [
                diagnose("guessed-audit-index", reading=better)
            ]
    if len(readings) != 1 or ("positions" in given and _are_unrelated(given["positions"], answered)):
        raise CalibrationError(
            "The audit is a Series, and it cannot be told which items its index means: it is neither plainly "
            f"the labels' index, nor positions at which its answers agree with them. {_BY_POSITION}",
            code="ambiguous-index",
        )
    return dict(zip(*readings.values(), answers, strict=True)), []


def _as_keys(labels: list[Any]) -> NDArray:
    return np.array(["" if is_missing(label) else str(label_key(label)) for label in labels])


def _are_unrelated(labels: NDArray, answers: NDArray) -> bool:
    """Whether they agree little more often than by chance, as Cohen's kappa measures it."""
    labels, answers = labels[answers != ""], answers[answers != ""]
    chance = sum(np.mean(labels == own) * np.mean(answers == own) for own in np.unique(answers))
    if len(answers) < _FEWEST_TO_JUDGE or not 0 < chance < 1:
        return False
    error = (chance * (1 - chance) / len(answers)) ** 0.5
    return bool(np.mean(labels == answers) - chance <= min(0.25 * (1 - chance), _CLEARLY * error))
