"""Users' scores and labels, read into arrays, and what the labels mean for the promise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.binomial import Floats, Ints
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.settings import DEFAULT_PROTECTED

Label = bool | int | str
MISSING = "nan"
EACH_HEAD: tuple[Label, ...] = ()  # as the protected labels: no class is set against the others


def to_numpy(values: Any) -> NDArray:
    """Lists, arrays, Series and tensors as an array, without importing their libraries."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if np.ma.is_masked(values):
        raise CalibrationError("The array has masked entries. Fill them in, or remove those items.")
    return np.asarray(values)


def as_scores(values: Any, name: str = "scores") -> Floats:
    """Finite floats, in the shape given; a single column is flattened."""
    try:
        scores = to_numpy(values).astype(np.float64, copy=False, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise CalibrationError(f"{name} must be numbers, with none missing: {error}") from None
    if scores.ndim == 2 and scores.shape[1] == 1:
        scores = scores[:, 0]
    finite = np.isfinite(scores)
    if not finite.all():
        raise CalibrationError(
            f"{name} hold {np.isnan(scores).sum()} NaN and {np.isinf(scores).sum()} infinite values, the "
            f"first at position {np.argwhere(~np.atleast_1d(finite))[0, 0]}. Check whether the model "
            "diverged or overflowed; dropping those items would bias the threshold."
        )
    return scores


def as_labels(values: Any) -> NDArray:
    """A flat array of integers, booleans or text."""
    labels = to_numpy(values)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise CalibrationError(
            f"Labels must be one class per item, but have shape {labels.shape}. Turn one-hot labels into "
            "class indices; soft labels cannot be used. For a label per finding, use calibrate_multilabel."
        )
    if labels.dtype.kind in "OT":
        labels = _from_objects(labels.tolist())
    if labels.dtype.kind == "f":
        whole = np.isfinite(labels) & (labels == np.round(labels))
        if not whole.all():
            position = int(np.argmin(whole))
            raise CalibrationError(
                f"The label at position {position} is {labels[position]}. Labels must be hard classes: soft "
                "labels cannot be used, and missing ones need ignore=[None]. Are scores and labels swapped?"
            )
        return labels.astype(np.int64)
    if labels.dtype.kind == "S":
        return labels.astype(str)
    if labels.dtype.kind not in "biuU":
        raise CalibrationError(f"Labels must be integers, booleans or text, not {labels.dtype}.")
    return labels


def _from_objects(items: list[Any]) -> NDArray:
    kind = str if items and isinstance(items[0], str) else (int, float, np.number, np.bool_)
    for position, item in enumerate(items):
        if not isinstance(item, kind):
            raise CalibrationError(
                f"The label at position {position} is {item!r}. Every item needs a label, and labels must be "
                "all numbers or all text. Leave out those that mean unknown with ignore=[...]; "
                "None stands for missing ones."
            )
    return np.array(items)


class _LeftAtDefault(tuple[Label, ...]):
    pass


def protected_labels(protected: Any) -> tuple[Label, ...]:
    if protected is DEFAULT_PROTECTED or is_left_at_default(protected):
        return _LeftAtDefault(label_set(protected, "protected"))
    return label_set(protected, "protected")


def left_at_default(label: Label) -> tuple[Label, ...]:
    return _LeftAtDefault((label,))


def is_left_at_default(protected: Any) -> bool:
    return isinstance(protected, _LeftAtDefault)


def is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ in ("NAType", "NaTType")
        or (isinstance(value, float) and value != value)
    )


def ignored_labels(ignore: Any) -> tuple[Label, ...]:
    """They may be of another type than the classes. None, NaN and pandas' NA all become `MISSING`."""
    given = ignore.tolist() if hasattr(ignore, "tolist") else ignore
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple | set | frozenset | range) else [given]
    return tuple(
        dict.fromkeys(MISSING if is_missing(label) else label_set(label, "ignore")[0] for label in listed)
    )


def known_labels(values: Any, ignore: tuple[Label, ...]) -> tuple[NDArray, NDArray[np.bool_] | None]:
    """As `as_labels`, and which are not in `ignore`.

    Those that are take the first known label, as a filler.
    """
    if not ignore:
        return as_labels(values), None
    raw, known = which_are_known(values, ignore)
    if not known.any():
        raise CalibrationError(f"Every label is among those to ignore, {list(ignore)}.")
    filled = raw.copy()
    filled[~known] = raw[known][0]
    return as_labels(filled), known


def which_are_known(values: Any, ignore: tuple[Label, ...]) -> tuple[NDArray, NDArray[np.bool_]]:
    """The labels as they were given, and which are not in `ignore`."""
    raw = np.array(values, dtype=object) if isinstance(values, list | tuple) else to_numpy(values)
    raw = raw[:, 0] if raw.shape[1:] == (1,) else raw
    if raw.dtype == object and raw.ndim == 1:
        known = [(MISSING if is_missing(label) else label) not in ignore for label in raw.tolist()]
        return raw, np.array(known, dtype=bool)
    alike = [label for label in ignore if isinstance(label, str) == (raw.dtype.kind in "US")]
    return raw, ~np.isin(raw, alike) & ((raw == raw) | (MISSING not in ignore))


def label_set(given: Any, name: str) -> tuple[Label, ...]:
    listed = list(given) if isinstance(given, set | frozenset) else given
    try:
        labels = as_labels(np.atleast_1d(to_numpy(listed))).tolist()
    except CalibrationError:
        labels = []
    if not labels:
        raise CalibrationError(f"{name} must be a label or a list of labels, not {given!r}.")
    return tuple(sorted(set(labels)))


def key_indices(keys: Any, n_items: int, name: str) -> tuple[Ints, list[Any]]:
    """Each item's key as a number, by first appearance, and the keys in that order."""
    values = to_numpy(keys)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (n_items,):
        raise CalibrationError(f"{name} must have one key per item: {n_items}, not shape {values.shape}.")
    if values.dtype == object:
        missing = np.array([is_missing(key) for key in values.tolist()], dtype=bool)
    else:
        missing = values != values
    if missing.any():
        raise CalibrationError(f"{name} has no key at position {missing.argmax()}. Give every item one.")
    found, first, index = np.unique(sortable(values), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[index].astype(np.int64), found[order].tolist()


def sortable(keys: NDArray) -> NDArray:
    """Objects, such as tuples, and dates as text."""
    if keys.dtype.kind == "M":
        return np.datetime_as_string(keys, unit="auto")
    return np.array(list(map(str, keys.tolist()))) if keys.dtype == object else keys


def key_text(key: Any) -> str:
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def subgroup_key(key: Any) -> str:
    """Keys come as text from a command line or a config, and as numbers from a tensor."""
    return key_text(key).strip().casefold()


def distinct(labels: NDArray) -> list[Label]:
    """The sorted classes; two-class labels are answered without a sort."""
    if len(labels) and labels.dtype.kind in "biu":
        low, high = labels.min().item(), labels.max().item()
        if high - low <= 1:
            return sorted({low, high})
    return np.unique(labels).tolist()


def is_among(labels: NDArray, chosen: tuple[Label, ...]) -> NDArray[np.bool_]:
    return labels == chosen[0] if len(chosen) == 1 else np.isin(labels, chosen)


def check_classes(classes: list[Label], protected: tuple[Label, ...], needs_others: bool = True) -> None:
    shown = f"{classes[:12]}{' and more' if len(classes) > 12 else ''}"
    for label in protected:
        if label not in classes:
            raise CalibrationError(
                f"No item has the protected label {label!r}; the labels found are {shown}. Set protected to "
                "the class whose misses must be bounded, and include items of that class."
            )
    if needs_others and len(classes) == len(protected):
        raise CalibrationError(
            f"The other class is missing: every item has a protected label ({shown}). Include items of both. "
            'With protected items alone, as for an anomaly detector, rule="original" gives a threshold.'
        )


def are_probabilities(columns: Floats, rounding: float = 1e-5) -> bool:
    return bool(columns.min() >= 0 and np.allclose(columns.sum(axis=1), 1, rtol=0, atol=rounding))


@dataclass(frozen=True)
class Coding:
    """How scores and decisions relate to the user's labels.

    Attributes:
        protected: The labels whose misses are bounded.
        decisions: What `predict` answers for the protected side, and for the other side.
        mirrored: Whether higher scores point to the protected side.
        grouped: Whether there are more than two classes, so that decisions are 0 (protected) and 1.
        columns: The width of the model's output, where it has one logit per class.
    """

    protected: tuple[Label, ...]
    decisions: tuple[Label, Label]
    mirrored: bool = False
    grouped: bool = False
    columns: int | None = None

    def orient(self, scores: Any) -> Any:
        """From the user's scale to the one on which the protected class is low, or back."""
        return -scores if self.mirrored else scores

    def reduce(self, scores: Floats, probabilities: bool = False) -> Floats:
        """One score per item, from scores that may have a column per class: logits, or `probabilities`."""
        if scores.ndim <= 1:
            return scores
        if scores.shape[1:] != (self.columns,):
            raise CalibrationError(f"Expected one score per item, but the scores have shape {scores.shape}.")
        if scores.size and not probabilities and are_probabilities(scores):
            raise CalibrationError(
                "Scores with a column per class must be logits, but these are probabilities. Pass the "
                "column of label 1 for two classes, or their logarithm for more."
            )
        if scores.size and probabilities and not are_probabilities(scores, rounding=0.02):
            raise CalibrationError(
                "The threshold was found on a column of probabilities per class, but these are not "
                "probabilities. Pass the model's output as it is, or score with NPClassifier."
            )
        if self.columns == 2:
            return scores[:, 1] - scores[:, 0]
        inside = np.isin(np.arange(scores.shape[1]), self.protected)
        return special.logsumexp(scores[:, ~inside], axis=1) - special.logsumexp(scores[:, inside], axis=1)


def find_coding(
    labels: NDArray, protected: tuple[Label, ...], higher: Any, columns: int | None, needs_others: bool = True
) -> Coding:
    classes = distinct(labels)
    check_classes(classes, protected, needs_others)
    if len(classes) == len(protected):
        if classes not in ([0], [1]):  # the other class has no label to be answered with
            return Coding(protected, (0, 1), higher is not None and higher in protected, True, columns)
        classes = [False, True] if isinstance(classes[0], bool) else [0, 1]
    if columns is not None and (columns > 2 or len(classes) > 2):
        strays = [label for label in classes if label not in range(columns)]
        if strays:
            raise CalibrationError(
                f"The model gives {columns} outputs per item, so labels must be 0 to {columns - 1}, but "
                f"{strays[:5]} occur. Leave out unlabelled items with ignore={strays[:5]}, or map the "
                "labels to output columns."
            )
    if higher is not None and higher not in classes:
        raise CalibrationError(f"higher={higher!r} is not one of the labels, {classes[:12]}.")
    if len(classes) > 2 or (columns or 0) > 2:
        return Coding(protected, (0, 1), higher is not None and higher in protected, True, columns)
    own = classes[classes.index(protected[0])]
    other = classes[1 - classes.index(own)]
    return Coding((own,), (own, other), own == (classes[1] if higher is None else higher), False, columns)
