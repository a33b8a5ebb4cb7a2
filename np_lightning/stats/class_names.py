"""Read labels that are class names, for a model that knows its classes as 0 and 1."""

from dataclasses import replace
from typing import Any

from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label, distinct, known_labels
from np_lightning.stats.spelling import normalise_label


def in_class_names(
    calibration: Calibration, given: Any, ignore: tuple[Label, ...], codes_first: bool = False
) -> Calibration:
    """The calibration in the coding of the `given` labels. Names may be numbers too.

    With `codes_first`, 0 and 1 are the model's own labels, as its data module gives them, whatever the
    classes are called.
    """
    if calibration.class_names is None or isinstance(calibration.coding.protected[0], str):
        return calibration
    (own, other), labels = calibration.coding.decisions, distinct(known_labels(given, ignore)[0])
    may_be_codes = set(labels) <= {0, 1} if calibration.class_codes else not isinstance(labels[0], str)
    if codes_first and may_be_codes:
        return calibration
    shown, names = calibration.class_names, {label: normalise_label(label) for label in labels}
    parts = () if calibration.class_codes else shown[0].split(" or ")
    codes = {normalise_label(name): own for name in (shown[0], *parts)} | {normalise_label(shown[1]): other}
    codes |= dict(calibration.class_codes)
    if not calibration.class_codes and shown[1] == f"not {shown[0]}" and set(names.values()) & set(codes):
        codes = dict.fromkeys(names.values(), other) | codes  # format 1 named the protected classes alone
    if set(labels) <= {own, other} and not {own, other} & set(codes):
        return calibration
    unknown = [label for label, name in names.items() if name not in codes]
    if unknown:
        raise CalibrationError(
            f"The labels {unknown[:5]} are not among the model's classes, {list(codes)[:20]}. Use those "
            f"names, or leave such items out with ignore={unknown[:5]}."
        )
    known = {**codes, **{label: codes[name] for label, name in names.items()}}
    protected = tuple(name for name in known if known[name] == own and type(name) is type(labels[0]))
    coding = replace(calibration.coding, protected=protected or (normalise_label(shown[0]),), grouped=True)
    return replace(calibration, coding=coding, classes=tuple((name, 0) for name in known))  # uncounted
