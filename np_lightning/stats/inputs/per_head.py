"""A setting that may differ by head, taken apart. With a single label, it is that one head's."""

from collections.abc import Collection, Mapping, Sequence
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


def head_position(head: Any, names: Sequence[HeadName], argument: str) -> int:
    if isinstance(head, Integral) and str(head) in names and names.index(str(head)) != head:
        raise CalibrationError(
            f"In {argument}, {head} may be a head's position or its name. Write the name as text.",
            code="ambiguous-keys",
        )
    if isinstance(head, Integral) and 0 <= int(head) < len(names):
        return int(head)
    if head not in names:
        raise CalibrationError(
            f"{named(argument)} names the head {head!r}, but the heads are {list(names)}.",
            code="unknown-head",
        )
    return names.index(head)


def left_out_heads(leave_out: Any, names: Sequence[HeadName]) -> set[int]:
    """Return the positions of the heads that get no threshold."""
    if len(set(names)) != len(names):
        raise CalibrationError(
            f"head_names must name each head once, not be {list(names)}.", code="bad-setting"
        )
    if leave_out is None:
        return set()
    listed = [leave_out] if isinstance(leave_out, str | Integral) else leave_out
    positions = {head_position(head, names, "leave_out") for head in listed}
    if len(positions) == len(names):
        raise CalibrationError(
            "leave_out names every head, so there is nothing to calibrate.", code="bad-setting"
        )
    return positions


def about_head(name: HeadName) -> AbstractContextManager[None]:
    """Start any refusal with the head's name, if there are heads."""
    return errors_about(None if name is None else f"Head {name!r}")


def per_head(
    value: Any, argument: str, names: Sequence[HeadName], left_out: Collection[int] = ()
) -> list[Any]:
    """From one value for all heads, a list of them, or a mapping by name or position."""
    if names == SINGLE:
        return [value]
    if hasattr(value, "items"):
        given = {head_position(head, names, argument): own for head, own in value.items()}
        absent = [name for head, name in enumerate(names) if head not in {*given, *left_out}]
        if absent and argument not in DEFAULTS:
            raise CalibrationError(
                f"{named(argument)} has no value for the heads {absent}. Give each one its own.",
                code="goal-missing",
            )
        return [given.get(head, DEFAULTS.get(argument)) for head in range(len(names))]
    values = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(values, list | tuple):
        return [values] * len(names)
    if len(values) != len(names):
        raise CalibrationError(
            f"{named(argument)} has {len(values)} values, but there are {len(names)} heads.",
            code="bad-setting",
        )
    return list(values)


def levels_per_head(
    value: Any, level: str, names: Sequence[HeadName], subgroups: Sequence[str] | None
) -> tuple[list[Any], list[Diagnostic]]:
    """`m0` or `m1`. The keys of a mapping of numbers may name the subgroups, for every head alike."""
    given = dict(value.items()) if subgroups and names != SINGLE and hasattr(value, "items") else {}
    if not given or any(hasattr(own, "items") for own in given.values()):
        return per_head(value, level, names), []
    are_subgroups = all(matching(key_text(key), subgroups or ()) for key in given)
    are_positions = [isinstance(key, Integral) and key in range(len(names)) for key in given]
    are_names = [str(key) in names for key in given]
    if are_subgroups and all(are_names):
        raise CalibrationError(
            f"The keys of {named(level)}, {list(given)}, may be heads or subgroups. For levels by subgroup, "
            f"give each head that mapping: {level}=[{given}] * {len(names)}. Or name the heads otherwise.",
            code="ambiguous-keys",
        )
    if not are_subgroups and any(are_names + are_positions):
        return per_head(value, level, names), []
    guessed = (
        [diagnose("guessed-levels-by-subgroup", level=level, keys=list(given))] if all(are_positions) else []
    )
    return [given] * len(names), guessed


def audits_per_head(audit: Any, names: Sequence[HeadName]) -> list[Any]:
    """From an audit per head, or one that maps positions to a true label per head."""
    if names != SINGLE and hasattr(audit, "iloc"):
        raise CalibrationError(
            "For several heads, give an audit per head, or a dict from positions to rows.", code="bad-audit"
        )
    rows = list(audit.values()) if names != SINGLE and isinstance(audit, Mapping) else []
    if all(own is None or hasattr(own, "items") for own in rows):
        return per_head(audit, "audit", names)
    if any(np.shape(row) != (len(names),) for row in rows):
        raise CalibrationError(
            f"audit must map heads to audits, or positions to rows of {len(names)} true labels.",
            code="bad-audit",
        )
    return [{at: as_cells(row)[head] for at, row in audit.items()} for head in range(len(names))]
