"""A calibration with a threshold for each of several heads, in plain words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.text.conditions import (
    AUDIT_LIFTS_CONDITION,
    EVEN_NOISE,
    assumptions,
    condition,
    over_groups,
    tipping_point,
)
from np_lightning.stats.text.layout import without_empty
from np_lightning.stats.text.summary import score_source, second_look_in_words
from np_lightning.stats.text.words import percent, rounded, with_interval

if TYPE_CHECKING:
    from np_lightning.stats.results.calibration import Calibration

HOW_HEADS_DECIDE = "A score at or above a head's threshold means 1, and any other 0."


def describe_heads(
    heads: Mapping[str, "Calibration | None"], delta: float, joint: bool, scoring: Scoring | None
) -> dict[str, str]:
    """Give a statement under each of some titles. A head that was left out is None."""
    calibrated = {name: head for name, head in heads.items() if head is not None}
    head_lines = [f"{name}: {_head(head)}" for name, head in heads.items()]
    second_looks = {name: second_look_in_words(head) for name, head in calibrated.items()}
    statements = {
        "Heads": "\n".join([HOW_HEADS_DECIDE, *head_lines]),
        "Score": score_source(scoring),
        "Promise": _promise(list(calibrated.values()), delta, joint),
        "Condition": _margin_of_condition(calibrated),
        "Re-check": "\n".join(f"{name}: {text}" for name, text in without_empty(second_looks).items()),
        "Assumes": _assumptions(calibrated),
    }
    return without_empty(statements)


def _head(head: "Calibration | None") -> str:
    if head is None:
        return "left out, so it has no promise, and its decision is -1."
    parts = [
        f"sensitivity at least {percent(1 - head.guarantee.goal.level)}",
        f"type II error {with_interval(head.type2, head.type2_interval)}",
    ]
    if head.precision is not None:
        parts.append(f"precision estimated at {head.precision:.1%}")
    ignored = f", {head.n_ignored:,} ignored" if head.n_ignored else ""
    parts.append(f"{head.n0:,} ones, {head.n1:,} zeros{ignored}")
    strictest = [subgroup.name for subgroup in head.subgroups if subgroup.threshold == head.threshold]
    set_by = f", set by {strictest[0]}" if strictest else ""
    parts.append(f"threshold {rounded(head.threshold).lower()}{set_by}")
    return f"{'; '.join(parts)}."


def _promise(heads: list["Calibration"], delta: float, joint: bool) -> str:
    guarantees = [head.guarantee for head in heads]
    strongest_condition = max(map(condition, guarantees), key=len)
    start = f"{strongest_condition}, then with" if strongest_condition else "With"
    hedge = "at least" if all(guarantee.is_proved for guarantee in guarantees) else "about"
    who_reaches = f"all {len(heads)} heads together reach" if joint else "any one head reaches"
    text = f"{start} probability {hedge} {percent(1 - delta)}, {who_reaches} the sensitivity (recall) listed"
    if any(head.n_ignored for head in heads):
        text += " among items whose label is known"
    text += " or".join(dict.fromkeys(map(over_groups, heads)))
    if heads[0].subgroups:
        text += ", in every subgroup"
    text += "."
    if not joint:
        some_fails = percent(min(1, delta * len(heads)))
        text += f" Each promise stands on its own: the chance that some head fails is up to {some_fails}."
    return text


def _margin_of_condition(heads: Mapping[str, "Calibration"]) -> str:
    """Say how few hidden misses could break the weakest head's promise."""
    tipping_points = {}
    for name, head in heads.items():
        n_hidden = tipping_point(head)
        if n_hidden is not None:
            tipping_points[name] = n_hidden
    if not tipping_points:
        return ""
    weakest = min(tipping_points, key=tipping_points.__getitem__)
    return (
        f"{EVEN_NOISE} If they do, as few as {tipping_points[weakest]:,} further true ones could break it "
        f"for {weakest}, among the held-out items that are labelled and decided 0. {AUDIT_LIFTS_CONDITION}"
    )


def _assumptions(heads: Mapping[str, "Calibration"]) -> str:
    """State each set of assumptions once, with the heads that it is for if they differ."""
    names_by_text: dict[str, list[str]] = {}
    for name, head in heads.items():
        names_by_text.setdefault(assumptions(head), []).append(name)
    if len(names_by_text) == 1:
        return next(iter(names_by_text))
    return "\n".join(f"For {', '.join(names)}: {text}" for text, names in names_by_text.items())
