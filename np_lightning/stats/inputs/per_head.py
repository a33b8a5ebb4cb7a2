"""Take apart the settings that may differ by head, into a value for each.

A head is one of the labels that each item of a multilabel problem has. Users refer to it by its name, or by
its position among the `names` of all heads. A single label is the case of one head, whose name is None: the
names are then `SINGLE`, and a setting is that head's value as it stands.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any

import numpy as np

from np_lightning.stats.inputs.arrays import as_cells, key_text
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError, errors_about
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.settings import DEFAULTS, SINGLE, HeadName


def left_out_heads(leave_out: Any, names: Sequence[HeadName]) -> set[int]:
    """Return the positions of the heads that get no threshold. Refuse names that repeat."""
    if len(set(names)) != len(names):
        raise CalibrationError(
            f"head_names must name each head once, not be {list(names)}.", code="bad-setting"
        )
    if leave_out is None:
        return set()
    heads = [leave_out] if isinstance(leave_out, str | Integral) else leave_out
    positions = set(_positions_of(heads, names, "leave_out"))
    if len(positions) == len(names):
        raise CalibrationError(
            "leave_out names every head, so there is nothing to calibrate.", code="bad-setting"
        )
    return positions


def _positions_of(heads: Iterable[Any], names: Sequence[HeadName], argument: str) -> list[int]:
    """Find the position of each head that `argument` refers to, whether by name or by position."""
    position_by_name: dict[HeadName, int] = {}
    for position, name in enumerate(names):
        position_by_name.setdefault(name, position)

    positions = []
    for head in heads:
        if isinstance(head, Integral):
            _require_unambiguous(head, position_by_name, argument)
        if _is_position(head, names):
            positions.append(int(head))
        elif isinstance(head, str | None) and head in position_by_name:
            positions.append(position_by_name[head])
        else:
            raise CalibrationError(
                f"{named(argument)} names the head {head!r}, but the heads are {list(names)}.",
                code="unknown-head",
            )
    return positions


def _require_unambiguous(number: Integral, position_by_name: Mapping[HeadName, int], argument: str) -> None:
    """Refuse a number that, read as text, is the name of a head at another position."""
    position_as_name = position_by_name.get(str(number))
    if position_as_name is not None and position_as_name != number:
        raise CalibrationError(
            f"In {argument}, {number} may be a head's position or its name. Write the name as text.",
            code="ambiguous-keys",
        )


def _is_position(key: Any, names: Sequence[HeadName]) -> bool:
    return isinstance(key, Integral) and 0 <= int(key) < len(names)


def _is_mapping(value: Any) -> bool:
    """Tell whether it has keys and values. A pandas Series has, though it is no `Mapping`."""
    return hasattr(value, "items")


def about_head(name: HeadName) -> AbstractContextManager[None]:
    """Start any refusal with the head's name, if there are heads."""
    return errors_about(None if name is None else f"Head {name!r}")


def per_head(
    value: Any, argument: str, names: Sequence[HeadName], left_out: Collection[int] = ()
) -> list[Any]:
    """List each head's value of the setting `argument`.

    `value` is one for all heads, a list in their order, or a mapping by name or position. A mapping may omit
    a head if the setting has a default, or if the head's position is in `left_out`.
    """
    if names == SINGLE:
        return [value]
    if _is_mapping(value):
        return _from_mapping(value, argument, names, left_out)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [value] * len(names)
    if len(value) != len(names):
        raise CalibrationError(
            f"{named(argument)} has {len(value)} values, but there are {len(names)} heads.",
            code="bad-setting",
        )
    return list(value)


def _from_mapping(
    mapping: Any, argument: str, names: Sequence[HeadName], left_out: Collection[int]
) -> list[Any]:
    """List each head's value from a mapping by name or position, with the default for one that it omits."""
    entries = list(mapping.items())
    positions = _positions_of([head for head, _ in entries], names, argument)
    values = [value for _, value in entries]
    value_by_position = dict(zip(positions, values, strict=True))

    covered = {*positions, *left_out}
    omitted = [name for position, name in enumerate(names) if position not in covered]
    if omitted and argument not in DEFAULTS:
        raise CalibrationError(
            f"{named(argument)} has no value for the heads {omitted}. Give each one its own.",
            code="goal-missing",
        )
    default = DEFAULTS.get(argument)
    return [value_by_position.get(position, default) for position in range(len(names))]


def levels_per_head(
    value: Any, level: str, names: Sequence[HeadName], subgroups: Sequence[str] | None
) -> tuple[list[Any], list[Diagnostic]]:
    """List each head's value of the noise `level`, which is "m0" or "m1". Also return any guess.

    Unlike in other settings, the keys of a mapping of numbers may name the `subgroups`. Every head then gets
    that whole mapping.
    """
    if not subgroups or names == SINGLE or not _is_mapping(value):
        return per_head(value, level, names), []
    levels = dict(value.items())
    is_nested = any(_is_mapping(entry) for entry in levels.values())  # by head, and then by subgroup
    if not levels or is_nested:
        return per_head(value, level, names), []

    name_set = set(names)
    are_all_subgroups = all(matching(key_text(key), subgroups) for key in levels)
    if are_all_subgroups and all(str(key) in name_set for key in levels):
        raise CalibrationError(
            f"The keys of {named(level)}, {list(levels)}, may be heads or subgroups. For levels by subgroup, "
            f"give each head that mapping: {level}=[{levels}] * {len(names)}. Or name the heads otherwise.",
            code="ambiguous-keys",
        )
    refers_to_a_head = any(str(key) in name_set or _is_position(key, names) for key in levels)
    if refers_to_a_head and not are_all_subgroups:
        return per_head(value, level, names), []

    guesses = []
    if all(_is_position(key, names) for key in levels):
        guesses.append(diagnose("guessed-levels-by-subgroup", level=level, keys=list(levels)))
    return [levels] * len(names), guesses


def audits_per_head(audit: Any, names: Sequence[HeadName]) -> list[Any]:
    """List each head's audit, which maps the positions of items to their true labels.

    `audit` has one for each head, as any setting may. Or it maps the positions of items to rows, with a true
    label for each head.
    """
    if names == SINGLE:
        return [audit]
    if hasattr(audit, "iloc"):
        raise CalibrationError(
            "For several heads, give an audit per head, or a dict from positions to rows.", code="bad-audit"
        )
    if not isinstance(audit, Mapping):
        return per_head(audit, "audit", names)
    goes_by_head = all(entry is None or _is_mapping(entry) for entry in audit.values())
    if goes_by_head:
        return per_head(audit, "audit", names)
    return _audits_from_rows(audit, len(names))


def _audits_from_rows(rows: Mapping[Any, Any], n_heads: int) -> list[dict[Any, Any]]:
    """Split rows of true labels, by the items' positions, into an audit for each head."""
    if any(np.shape(row) != (n_heads,) for row in rows.values()):
        raise CalibrationError(
            f"audit must map heads to audits, or positions to rows of {n_heads} true labels.",
            code="bad-audit",
        )
    cells_by_item = {item: as_cells(row) for item, row in rows.items()}
    return [{item: cells[head] for item, cells in cells_by_item.items()} for head in range(n_heads)]
