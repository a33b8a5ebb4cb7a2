"""Read a user's scores, labels and keys into arrays, and refuse those that cannot be used.

They may come as lists, or from NumPy, pandas or torch. A key says which group or subgroup an item is in. A
cell is a value as it was given, before anything says whether it is a class, a missing value or a mistake.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.host import holds_tensors, to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.problem.sample import numbered
from np_lightning.stats.problem.spelling import is_missing
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.record import Record

_NO_LABELS_ADVICE = "If nothing is labelled yet, plan an audit with None for the labels."
_NUMBER_TYPES = (int, float, np.number, np.bool_)
_TOKEN_SCORE_AXES = 2  # sequence, token
_PIXEL_SCORE_AXES = 3  # image, row, column


def as_cells(values: Any) -> NDArray:
    """Convert to an array in which a list's values keep their types.

    NumPy would turn a NaN in a list of names into the text "nan".
    """
    if isinstance(values, list | tuple) and not holds_tensors(values):
        return np.array(values, dtype=object)
    return to_numpy(values)


def flatten_single_column(values: NDArray) -> NDArray:
    """Flatten an array of shape (n, 1), and leave any other as it is."""
    if values.shape[1:] == (1,):
        return values[:, 0]
    return values


def as_scores(values: Any, name: str = "scores", may_be_infinite: bool = False) -> Floats:
    """Convert scores to floats, in the shape that they have. A single column is flattened.

    NaN is always refused. `may_be_infinite` allows infinite values, but only with one score per item.
    `name` is what a refusal calls the scores.
    """
    try:
        scores = to_numpy(values).astype(np.float64, copy=False, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise CalibrationError(
            f"{name} must be numbers, with none missing: {error}", code="bad-scores"
        ) from None
    scores = flatten_single_column(scores)

    is_finite = np.isfinite(scores)
    if is_finite.all():
        return scores
    is_nan = np.isnan(scores)
    if may_be_infinite and scores.ndim == 1 and not is_nan.any():
        return scores
    first_position = np.argwhere(~np.atleast_1d(is_finite))[0, 0]
    raise CalibrationError(
        f"{name} hold {is_nan.sum()} NaN and {np.isinf(scores).sum()} infinite values, the first at position "
        f"{first_position}. Check whether the model diverged or overflowed; dropping those items would bias "
        "the threshold.",
        code="bad-scores",
    )


def require_given(scores: Any) -> None:
    """Refuse None as a user's scores. Our own ways in pass it, to check the labels before training."""
    if scores is None:
        raise CalibrationError("scores must be numbers, one per held-out item, not None.", code="bad-scores")


def scores_for(record: Record, values: Any) -> Floats:
    """Put new scores on the scale of a stored threshold.

    A column per class is reduced to one score per item. Scores of pixels or tokens keep their shape.
    """
    scores = as_scores(values, may_be_infinite=True)
    path = record.scoring.path if record.scoring else None
    if path is None:
        return record.coding.reduce(scores)
    expected_axes = _TOKEN_SCORE_AXES if path.per_token else _PIXEL_SCORE_AXES
    if not path.per_pixel or scores.ndim < expected_axes:
        return record.coding.reduce(scores, probabilities=path.output == "probabilities")

    n_classes = record.coding.columns
    class_axis = path.class_axis or 1
    if n_classes and scores.ndim > expected_axes and scores.shape[class_axis] == n_classes:
        raise CalibrationError(
            "Expected one score per pixel or token, not one per class. Use NPClassifier.score.",
            code="bad-scores",
        )
    if scores.shape[1:] == (n_classes,):
        raise CalibrationError(
            f"Scores of shape {list(scores.shape)} may be one per token, or one per class. Flatten those "
            "that NPClassifier.score gives.",
            code="bad-scores",
        )
    return scores


def votes_advice() -> str:
    """Word the advice for labels that may be the votes of several annotators."""
    return (
        "If these are several annotators' votes, take any one label per item, such as the majority's, and "
        f"re-check some ({function('plan_audit')}). Never keep the unanimous items alone: that drops the "
        "hard ones, and voids the promise."
    )


def require_flat(labels: NDArray) -> None:
    """Refuse labels that are not one to an item, such as one-hot ones."""
    if labels.ndim != 1:
        raise CalibrationError(
            f"Labels must be one class per item, but have shape {labels.shape}. Turn one-hot labels into "
            "class indices; soft labels cannot be used. For a label per finding, use "
            f"{function('calibrate_multilabel')}. {votes_advice()}",
            code="bad-labels",
        )


def as_labels(values: Any) -> NDArray:
    """Convert labels to a flat array of integers, booleans or text."""
    labels = flatten_single_column(to_numpy(values))
    require_flat(labels)
    if labels.dtype.kind in "OT":  # objects, or NumPy's strings of varying width
        labels = _as_numbers_or_text(labels.tolist())
    if labels.dtype.kind == "f":
        return _as_whole_numbers(labels)
    if labels.dtype.kind == "S":  # bytes
        return labels.astype(str)
    if labels.dtype.kind not in "biuU":
        raise CalibrationError(
            f"Labels must be integers, booleans or text, not {labels.dtype}.", code="bad-labels"
        )
    return labels


def _as_numbers_or_text(labels: list[Any]) -> NDArray:
    """Convert labels that are all text or all numbers, as the first one is. Refuse any others."""
    starts_with_text = bool(labels) and isinstance(labels[0], str)
    expected_type = str if starts_with_text else _NUMBER_TYPES
    misfits = (position for position, label in enumerate(labels) if not isinstance(label, expected_type))
    position = next(misfits, None)
    if position is not None:
        raise CalibrationError(
            f"The label at position {position} is {labels[position]!r}. Every item needs a label, and labels "
            f"must be all numbers or all text. Leave out those that mean unknown with {arg('ignore')}, and "
            f"missing ones with {arg('ignore', [None])}.",
            code="bad-labels",
        )
    return np.array(labels)


def _as_whole_numbers(labels: Floats) -> Ints:
    """Convert labels such as 1.0 to integers. Refuse soft and missing ones."""
    is_whole = np.isfinite(labels) & (labels == np.round(labels))
    if is_whole.all():
        return labels.astype(np.int64)
    position = int(np.argmin(is_whole))
    advice = _NO_LABELS_ADVICE if np.isnan(labels).all() else votes_advice()
    raise CalibrationError(
        f"The label at position {position} is {labels[position]}. Labels must be hard classes: soft labels "
        f"cannot be used, and missing ones need {arg('ignore', [None])}. Are scores and labels swapped? "
        f"{advice}",
        code="bad-labels",
    )


def label_set(given: Any, name: str) -> tuple[Label, ...]:
    """Read the argument `name`, which is one label or several. Return them sorted, each once."""
    listed = list(given) if isinstance(given, set | frozenset) else given
    try:
        labels = as_labels(np.atleast_1d(to_numpy(listed))).tolist()
    except CalibrationError:
        labels = []  # that refusal is about the items' labels, and would mislead here
    if not labels:
        raise CalibrationError(
            f"{named(name)} must be a label or a list of labels, not {given!r}.", code="bad-setting"
        )
    return tuple(sorted(set(labels)))


def key_indices(keys: Any, n_items: int, name: str) -> tuple[Ints, list[Any]]:
    """Number the keys of the argument `name` by first appearance.

    Return each item's number, and the distinct keys in that order.
    """
    item_keys = flatten_single_column(to_numpy(keys))
    if item_keys.shape != (n_items,):
        raise CalibrationError(
            f"{named(name)} must have one key per item: {n_items}, not shape {item_keys.shape}.",
            code="bad-keys",
        )
    if item_keys.dtype == object:
        lacks_key = np.array([is_missing(key) for key in item_keys.tolist()], dtype=bool)
    else:
        lacks_key = item_keys != item_keys  # only NaN and NaT differ from themselves
    if lacks_key.any():
        raise CalibrationError(
            f"{named(name)} has no key at position {lacks_key.argmax()}. Give every item one.",
            code="bad-keys",
        )
    return numbered(sortable(item_keys))


def sortable(keys: NDArray) -> NDArray:
    """Turn keys that are dates, or objects such as tuples, into text. Leave others as they are."""
    if keys.dtype.kind == "M":
        return np.datetime_as_string(keys, unit="auto")
    if keys.dtype == object:
        return np.array(list(map(str, keys.tolist())))
    return keys


def keys_at(keys: NDArray | None, rows: NDArray) -> NDArray | None:
    """Pick some rows' keys, if there are keys."""
    return None if keys is None else keys[rows]


def key_text(key: Any) -> str:
    """Spell a key as a name, so that 3 and 3.0 are both "3"."""
    if isinstance(key, float) and key.is_integer():
        return str(int(key))
    return str(key)


def as_columns(values: Any, name: str) -> NDArray:
    """Convert a table to an array with a row per item and a column per head. A refusal calls it `name`."""
    table = to_numpy(values)
    if table.dtype.kind == "U":
        table = as_cells(values)  # numbers stay numbers, beside a text that means unknown
    if table.ndim != 2 or table.size == 0:
        raise CalibrationError(
            f"{name} must have a row per item and a column per head, not shape {table.shape}.",
            code="bad-columns",
        )
    return table
