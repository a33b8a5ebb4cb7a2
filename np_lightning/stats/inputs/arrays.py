"""Users' scores, labels and keys, read into arrays."""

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

_NONE_YET = "If nothing is labelled yet, plan an audit with None for the labels."


def as_cells(values: Any) -> NDArray:
    """As `to_numpy`, but a list of names with a NaN among them does not turn it into text."""
    is_plain_list = isinstance(values, list | tuple) and not holds_tensors(values)
    return np.array(values, dtype=object) if is_plain_list else to_numpy(values)


def as_scores(values: Any, name: str = "scores", may_be_infinite: bool = False) -> Floats:
    """Floats in the shape given; a single column is flattened. Only such a column `may_be_infinite`."""
    try:
        scores = to_numpy(values).astype(np.float64, copy=False, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise CalibrationError(
            f"{name} must be numbers, with none missing: {error}", code="bad-scores"
        ) from None
    if scores.ndim == 2 and scores.shape[1] == 1:
        scores = scores[:, 0]
    finite = np.isfinite(scores)
    if not finite.all() and not (may_be_infinite and scores.ndim == 1 and not np.isnan(scores).any()):
        raise CalibrationError(
            f"{name} hold {np.isnan(scores).sum()} NaN and {np.isinf(scores).sum()} infinite values, the "
            f"first at position {np.argwhere(~np.atleast_1d(finite))[0, 0]}. Check whether the model "
            "diverged or overflowed; dropping those items would bias the threshold.",
            code="bad-scores",
        )
    return scores


def require_given(scores: Any) -> None:
    """Refuse None from a user. Our own ways in pass it, to check the labels before training."""
    if scores is None:
        raise CalibrationError("scores must be numbers, one per held-out item, not None.", code="bad-scores")


def votes_advice() -> str:
    return (
        "If these are several annotators' votes, take any one label per item, such as the majority's, and "
        f"re-check some ({function('plan_audit')}). Never keep the unanimous items alone: that drops the "
        "hard ones, and voids the promise."
    )


def require_flat(labels: NDArray) -> None:
    if labels.ndim != 1:
        raise CalibrationError(
            f"Labels must be one class per item, but have shape {labels.shape}. Turn one-hot labels into "
            "class indices; soft labels cannot be used. For a label per finding, use "
            f"{function('calibrate_multilabel')}. {votes_advice()}",
            code="bad-labels",
        )


def as_labels(values: Any) -> NDArray:
    """A flat array of integers, booleans or text."""
    labels = to_numpy(values)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    require_flat(labels)
    if labels.dtype.kind in "OT":
        labels = _from_objects(labels.tolist())
    if labels.dtype.kind == "f":
        whole = np.isfinite(labels) & (labels == np.round(labels))
        if not whole.all():
            position = int(np.argmin(whole))
            raise CalibrationError(
                f"The label at position {position} is {labels[position]}. Labels must be hard classes: soft "
                f"labels cannot be used, and missing ones need {arg('ignore', [None])}. Are scores and "
                f"labels swapped? {_NONE_YET if np.isnan(labels).all() else votes_advice()}",
                code="bad-labels",
            )
        return labels.astype(np.int64)
    if labels.dtype.kind == "S":
        return labels.astype(str)
    if labels.dtype.kind not in "biuU":
        raise CalibrationError(
            f"Labels must be integers, booleans or text, not {labels.dtype}.", code="bad-labels"
        )
    return labels


def _from_objects(items: list[Any]) -> NDArray:
    kind = str if items and isinstance(items[0], str) else (int, float, np.number, np.bool_)
    for position, item in enumerate(items):
        if not isinstance(item, kind):
            raise CalibrationError(
                f"The label at position {position} is {item!r}. Every item needs a label, and labels must be "
                f"all numbers or all text. Leave out those that mean unknown with {arg('ignore')}, and "
                f"missing ones with {arg('ignore', [None])}.",
                code="bad-labels",
            )
    return np.array(items)


def label_set(given: Any, name: str) -> tuple[Label, ...]:
    listed = list(given) if isinstance(given, set | frozenset) else given
    try:
        labels = as_labels(np.atleast_1d(to_numpy(listed))).tolist()
    except CalibrationError:
        labels = []
    if not labels:
        raise CalibrationError(
            f"{named(name)} must be a label or a list of labels, not {given!r}.", code="bad-setting"
        )
    return tuple(sorted(set(labels)))


def key_indices(keys: Any, n_items: int, name: str) -> tuple[Ints, list[Any]]:
    """Each item's key as a number, by first appearance, and the keys in that order."""
    values = to_numpy(keys)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (n_items,):
        raise CalibrationError(
            f"{named(name)} must have one key per item: {n_items}, not shape {values.shape}.", code="bad-keys"
        )
    if values.dtype == object:
        missing = np.array([is_missing(key) for key in values.tolist()], dtype=bool)
    else:
        missing = values != values
    if missing.any():
        raise CalibrationError(
            f"{named(name)} has no key at position {missing.argmax()}. Give every item one.", code="bad-keys"
        )
    return numbered(sortable(values))


def sortable(keys: NDArray) -> NDArray:
    """Objects, such as tuples, and dates as text."""
    if keys.dtype.kind == "M":
        return np.datetime_as_string(keys, unit="auto")
    return np.array(list(map(str, keys.tolist()))) if keys.dtype == object else keys


def key_text(key: Any) -> str:
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def as_columns(values: Any, name: str) -> NDArray:
    columns = to_numpy(values)
    if columns.dtype.kind == "U":
        columns = as_cells(values)  # numbers beside a text that means unknown
    if columns.ndim != 2 or not columns.size:
        raise CalibrationError(
            f"{name} must have a row per item and a column per head, not shape {columns.shape}.",
            code="bad-columns",
        )
    return columns


def scores_for(record: Record, values: Any) -> Floats:
    """One score per item, on a stored threshold's scale, from scores that may have a column per class."""
    path, columns = record.scoring.path if record.scoring else None, record.coding.columns
    scores = as_scores(values, may_be_infinite=True)
    map_axes = 2 if path and path.per_token else 3
    if path is None or not path.per_pixel or scores.ndim < map_axes:
        return record.coding.reduce(scores, path is not None and path.output == "probabilities")
    if columns and scores.ndim > map_axes and scores.shape[path.class_axis or 1] == columns:
        raise CalibrationError(
            "Expected one score per pixel or token, not one per class. Use NPClassifier.score.",
            code="bad-scores",
        )
    if scores.shape[1:] == (columns,):
        raise CalibrationError(
            f"Scores of shape {list(scores.shape)} may be one per token, or one per class. Flatten those "
            "that NPClassifier.score gives.",
            code="bad-scores",
        )
    return scores
