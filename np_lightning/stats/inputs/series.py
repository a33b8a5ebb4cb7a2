"""Read arguments that are pandas Series, whose index may or may not say which item each value is for.

Values for all the items go by position, so their indexes are only checked against each other. An audit has
answers, the true labels, for some of the items, so its index must say which. That index has two readings: as
entries of the labels' index, or as positions.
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

# The two readings, as a warning names them
_BY_INDEX = "the labels' index"
_BY_POSITION = "positions"

_CLEAR_STANDARD_ERRORS = 4.0  # a difference of more than this many is not chance
_HIGHEST_UNRELATED_KAPPA = 0.25
_FEWEST_TO_JUDGE = 30  # answers
_BLANK = ""  # a missing label or answer


def _index_of(values: Any) -> Any:
    """Return the index of a Series or a data frame, and None for anything else."""
    if hasattr(values, "iloc"):  # a list has an `index` too
        return values.index
    return None


def on_another_index(rows: Sequence[Any], **others: Any) -> list[str]:
    """Name the `others` whose index is not that of the first of `rows` that has one.

    One of another length is not named, since it does not have a value for each item.
    """
    indexes = [index for index in map(_index_of, rows) if index is not None]
    if not indexes:
        return []
    reference = indexes[0]
    names = []
    for name, values in others.items():
        index = _index_of(values)
        if index is not None and len(index) == len(reference) and not index.equals(reference):
            names.append(name)
    return names


def check_row_order(scores: Any, labels: Any, settings: DataSettings) -> list[Diagnostic]:
    """Refuse groups, subgroups or rates on another index than the labels, and warn of such scores.

    Scores in the wrong order would show it, by being no better than chance. The others would not.
    """
    by_item = {name: getattr(settings, name) for name in (*PER_ITEM_KEYS, "sampling_rates")}
    misaligned = on_another_index([labels, scores], **by_item)
    if misaligned:
        name = misaligned[0]
        raise CalibrationError(
            f"{name} has another index than the labels, so it cannot be told which entry is whose. "
            f"Pass {name}.loc[labels.index] to go by the index, or {name}.to_numpy() for positions.",
            code="ambiguous-index",
        )
    if not on_another_index([labels], scores=scores):
        return []
    could_go_by_index = scores.index.isin(labels.index).all()
    if could_go_by_index:
        return [diagnose("guessed-row-order", name="scores")]
    return []


def audit_by_position(audit: Any, labels: Any) -> tuple[Any, list[Diagnostic]]:
    """Turn an audit that is a Series into a dict by position, and leave any other as it is.

    Also return any guess. The labels tell the readings of its index apart, since the answers agree with them
    far more often under the right one.
    """
    if _index_of(audit) is None:
        return audit, []
    if audit.ndim != 1 or not audit.index.is_unique:
        raise CalibrationError(
            "An audit must be one true label per item, each item once: a Series or a dict.", code="bad-audit"
        )
    answers = audit.tolist()
    readings = _possible_readings(audit.index, labels)
    reading = _choose_reading(readings, labels, answers)
    if reading is None:
        raise CalibrationError(
            "The audit is a Series, and it cannot be told which items its index means: it is neither plainly "
            "the labels' index, nor positions at which its answers agree with them. Pass a dict by position: "
            "dict(zip(positions, true_labels)).",
            code="ambiguous-index",
        )
    answer_by_position = dict(zip(readings[reading], answers, strict=True))
    if len(readings) > 1:
        return answer_by_position, [diagnose("guessed-audit-index", reading=reading)]
    return answer_by_position, []


def _possible_readings(audit_index: Any, labels: Any) -> dict[str, list[int]]:
    """Find the audited items' positions under each reading that is possible. Two that agree count as one."""
    readings = {}
    label_index = _index_of(labels)
    if label_index is not None and label_index.is_unique and audit_index.isin(label_index).all():
        readings[_BY_INDEX] = label_index.get_indexer(audit_index).tolist()
    keys = audit_index.tolist()
    could_be_positions = all(isinstance(key, int) and 0 <= key < len(labels) for key in keys)
    if could_be_positions and keys != readings.get(_BY_INDEX):
        readings[_BY_POSITION] = keys
    return readings


def _choose_reading(readings: dict[str, list[int]], labels: Any, answers: list[Any]) -> str | None:
    """Choose among the possible readings. Return None if there is none, or if the answers leave it open."""
    cells = as_cells(labels).ravel()
    if not readings:
        return None
    if _BY_POSITION not in readings:
        return _BY_INDEX

    answer_texts = _as_comparable_text(answers)
    labels_by_position = _as_comparable_text(cells[readings[_BY_POSITION]].tolist())
    if _BY_INDEX in readings:
        labels_by_index = _as_comparable_text(cells[readings[_BY_INDEX]].tolist())
        return _clearly_better_reading(labels_by_index == answer_texts, labels_by_position == answer_texts)
    if _are_unrelated(labels_by_position, answer_texts):
        return None
    return _BY_POSITION


def _as_comparable_text(labels: list[Any]) -> NDArray:
    """Spell labels so that all spellings of one label are equal, as are all missing values."""
    return np.array([_BLANK if is_missing(label) else str(label_key(label)) for label in labels])


def _clearly_better_reading(
    agrees_by_index: NDArray[np.bool_], agrees_by_position: NDArray[np.bool_]
) -> str | None:
    """Name the reading under which clearly more answers agree with their labels, if there is one.

    This is a sign test on the answers that agree under one reading alone.
    """
    lead_of_index = np.count_nonzero(agrees_by_index) - np.count_nonzero(agrees_by_position)
    standard_error = np.count_nonzero(agrees_by_index != agrees_by_position) ** 0.5
    if abs(lead_of_index) <= _CLEAR_STANDARD_ERRORS * standard_error:
        return None
    return _BY_INDEX if lead_of_index > 0 else _BY_POSITION


def _are_unrelated(labels: NDArray, answers: NDArray) -> bool:
    """Tell whether they agree little more often than by chance, as Cohen's kappa measures it.

    Blank answers do not count. With too few others to judge by, the result is False.
    """
    is_answered = answers != _BLANK
    labels = labels[is_answered]
    answers = answers[is_answered]
    if len(answers) < _FEWEST_TO_JUDGE:
        return False
    chance = sum(np.mean(labels == answer) * np.mean(answers == answer) for answer in np.unique(answers))
    if not 0 < chance < 1:
        return False

    above_chance = np.mean(labels == answers) - chance
    standard_error = (chance * (1 - chance) / len(answers)) ** 0.5
    is_small = above_chance <= _HIGHEST_UNRELATED_KAPPA * (1 - chance)
    could_be_chance = above_chance <= _CLEAR_STANDARD_ERRORS * standard_error
    return bool(is_small and could_be_chance)
