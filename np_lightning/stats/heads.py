"""The settings of a multi-label calibration, taken apart into those of each head."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import EACH_HEAD, distinct, ignored_labels, known_labels, to_numpy
from np_lightning.stats.noise import check_share
from np_lightning.stats.pandas_index import audit_by_position
from np_lightning.stats.settings import DEFAULT_PROTECTED, DEFAULTS, Settings
from np_lightning.stats.validation import read_settings

MULTILABEL = "multilabel"
_BY_HEAD = ("alpha", "m0", "m1", "epsilon", "rule", "audit")
T = TypeVar("T")


@dataclass(frozen=True)
class Heads:
    """`calibrate_multilabel`'s `head_names`, `leave_out` and `joint`."""

    names: Sequence[str] | None = None
    leave_out: Any = ()
    joint: bool = True

    def __post_init__(self) -> None:
        if self.joint not in (True, False):
            raise CalibrationError(f"joint must be True or False, not {self.joint!r}.")

    def named(self, count: int) -> tuple[str, ...]:
        names = tuple(map(str, range(count) if self.names is None else self.names))
        if len(set(names)) != count or len(names) != count:
            raise CalibrationError(
                f"head_names must name each of the {count} heads once, not be {list(names)}."
            )
        return names

    def each(self, labels: NDArray, settings: Settings, step: Callable[[int, Settings], T]) -> list[T | None]:
        """`step` for each head, and None for those left out. A refusal names every head that fails."""
        names = self.named(labels.shape[1])
        listed = [self.leave_out] if isinstance(self.leave_out, str | Integral) else self.leave_out
        left_out = {_position(head, names, "leave_out") for head in (() if listed is None else listed)}
        if len(left_out) == len(names):
            raise CalibrationError("leave_out names every head, so there is nothing to calibrate.")
        by_subgroup = settings.subgroups is not None
        by_head = {
            key: value_for_each(getattr(settings, key), key, names, left_out, by_subgroup) for key in _BY_HEAD
        }
        delta = settings.delta / (len(names) - len(left_out) if self.joint else 1)
        results: list[T | None] = [None] * len(names)
        failures = {}
        for head in sorted(set(range(len(names))) - left_out):
            own = {key: values[head] for key, values in by_head.items()} | {"delta": delta, "protected": 1}
            try:
                _require_binary(labels[:, head], settings)
                results[head] = step(head, read_settings(**settings._asdict() | own))
            except CalibrationError as error:
                failures[names[head]] = str(error)
        if failures:
            raise self._refusal(failures, settings.delta, delta, [names[head] for head in sorted(left_out)])
        return results

    def _refusal(
        self, failures: dict[str, str], delta: float, share: float, left_out: list[str]
    ) -> CalibrationError:
        causes: dict[str, list[str]] = {}
        for name, cause in failures.items():
            causes.setdefault(cause, []).append(repr(name))
        lines = [f"Head {', '.join(names)}: {cause}" for cause, names in causes.items()]
        if any("Too few" in cause or "No item has" in cause for cause in causes):
            shared = f" Each head gets {share:.3g} of delta={delta:g}; with joint=False, all of it."
            lines.append(
                f"To go without them, pass leave_out={[*left_out, *failures]}.{shared * (share < delta)}"
            )
        return CalibrationError("\n".join(lines))


def read_task(arguments: Mapping[str, Any]) -> Heads | None:
    """From the `locals()` of a way in that takes a `task`."""
    heads = Heads(arguments["head_names"], arguments["leave_out"], arguments["joint"])
    if arguments["task"] == MULTILABEL:
        return heads
    if arguments["task"] is not None:
        raise CalibrationError(
            f'task must be "multilabel", or None for one class per item; not {arguments["task"]!r}.'
        )
    if heads.names is not None or heads.leave_out or not heads.joint:
        raise CalibrationError('head_names, leave_out and joint are for task="multilabel".')
    return None


def shared_settings(**arguments: Any) -> Settings:
    """Check what does not differ by head. The rest waits for the number of heads."""
    given = Settings(**arguments)
    protects_ones = given.protected is DEFAULT_PROTECTED or np.ravel(given.protected).tolist() == [1]
    if not protects_ones or given.higher not in (None, 1):
        raise CalibrationError(
            "With several heads, label 1 is protected and higher scores point to it, so pass protected=1 or "
            "nothing. To protect a head's zeros, turn its labels and scores round."
        )
    if given.sampling_rates is not None:
        raise CalibrationError(
            "sampling_rates go by one label, so they cannot serve several heads. Calibrate that head alone."
        )
    alphas: Any = given.alpha
    for alpha in np.ravel(list(alphas.values()) if isinstance(alphas, Mapping) else alphas).tolist():
        check_share("alpha", alpha, ends_allowed=False)
    delta = check_share("delta", given.delta, ends_allowed=False)
    return given._replace(delta=delta, protected=EACH_HEAD, ignore=ignored_labels(given.ignore))


def as_columns(values: Any, name: str) -> NDArray:
    columns = to_numpy(values)
    if columns.ndim != 2 or not columns.size:
        raise CalibrationError(
            f"{name} must have a row per item and a column per head, not shape {columns.shape}."
        )
    return columns


def _require_binary(labels: NDArray, settings: Settings) -> None:
    strays = [label for label in distinct(known_labels(labels, settings.ignore)[0]) if label not in (0, 1)]
    if strays:
        raise CalibrationError(
            f"Labels must be 0 or 1, but {strays[:5]} occur. If those mean uncertain, pass "
            f"ignore={strays[:5]}. If they are in a row of totals, remove it."
        )


def _position(head: Any, names: tuple[str, ...], argument: str) -> int:
    if isinstance(head, Integral) and str(head) in names and names.index(str(head)) != head:
        raise CalibrationError(
            f"In {argument}, {head} may be a head's position or its name. Write the name as text."
        )
    if isinstance(head, Integral) and 0 <= int(head) < len(names):
        return int(head)
    if head not in names:
        raise CalibrationError(f"{argument} names the head {head!r}, but the heads are {list(names)}.")
    return names.index(head)


def value_for_each(
    value: Any, argument: str, names: tuple[str, ...], left_out: set[int], by_subgroup: bool = False
) -> list[Any]:
    """From one value for all heads, a list of them, or a mapping by name or position."""
    if argument == "audit" and _has_rows(value, len(names)):
        return [{at: to_numpy(row)[head] for at, row in value.items()} for head in range(len(names))]
    if (
        by_subgroup
        and argument in ("m0", "m1")
        and isinstance(value, Mapping)
        and not set(value) & {*names, *range(len(names))}
    ):
        return [value] * len(names)  # it names subgroups, not heads
    if hasattr(value, "items"):
        given = {_position(head, names, argument): own for head, own in value.items()}
        absent = [name for head, name in enumerate(names) if head not in {*given, *left_out}]
        if absent and argument not in DEFAULTS:
            raise CalibrationError(f"{argument} has no value for the heads {absent}. Give each one its own.")
        return [given.get(head, DEFAULTS.get(argument)) for head in range(len(names))]
    values = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(values, list | tuple):
        return [values] * len(names)
    if len(values) != len(names):
        raise CalibrationError(f"{argument} has {len(values)} values, but there are {len(names)} heads.")
    return list(values)


def audits_by_position(audit: Any, labels: Any, names: tuple[str, ...]) -> Any:
    """Each head's audit may be a Series on the index of a data frame of labels, which is `in_order`."""
    if audit is None or not hasattr(labels, "iloc") or labels.shape[1:] != (len(names),):
        return audit
    by_head = value_for_each(audit, "audit", names, set())
    return [audit_by_position(own, labels.iloc[:, head]) for head, own in enumerate(by_head)]


def _has_rows(audit: Any, count: int) -> bool:
    """Whether it maps positions to a true label per head, rather than heads to audits."""
    if hasattr(audit, "iloc"):
        raise CalibrationError("For several heads, give an audit per head, or a dict from positions to rows.")
    answers = list(audit.values()) if isinstance(audit, Mapping) else []
    if not answers or all(own is None or hasattr(own, "items") for own in answers):
        return False
    if any(np.shape(row) != (count,) for row in answers):
        raise CalibrationError(
            f"audit must map heads to audits, or positions to rows of {count} true labels."
        )
    return True
