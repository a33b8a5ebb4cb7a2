"""Which labels to re-check."""

from numbers import Integral
from typing import Any

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import as_labels, check_classes, distinct, is_among, protected_labels
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.seeds import generator


def choose_audit(
    labels: Any, budget: int, rule: str = "audited", seed: int = 0, *, protected: Any = 0
) -> list[int]:
    """The positions of the held-out items whose labels should be re-checked.

    Re-check every one, without looking at the model's scores, and pass the answers to `calibrate` or the
    callback as `audit={position: true label}`, with the same `rule` and `protected`.

    For `"audited"` the choice is uniform, which the other rules can use too. That rule also needs both
    labels to have been held out at the same rate, which the paper's split does not do. For `"umbrella"`
    and `"exact"`, 85% of the budget goes to items labelled protected, as far as the rule can use them.

    >>> labels = [0] * 100 + [1] * 400
    >>> sum(labels[position] == 0 for position in choose_audit(labels, 40, rule="exact"))
    34
    """
    chooser, labels, protected = find_rule(rule), as_labels(labels), protected_labels(protected)
    check_classes(distinct(labels), protected)
    if not isinstance(budget, Integral) or not 1 <= budget <= len(labels):
        raise CalibrationError(
            f"budget must be a whole number from 1 to {len(labels)} (all items), not {budget!r}."
        )
    return sorted(
        chooser.choose_audit(is_among(labels, protected), budget, generator(seed, "audit")).tolist()
    )
