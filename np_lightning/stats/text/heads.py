"""A multi-label calibration in plain words."""

from collections.abc import Mapping

from np_lightning.stats.records.record import Record
from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.rules.proof import is_proved
from np_lightning.stats.text.conditions import assumptions, condition
from np_lightning.stats.text.layout import said
from np_lightning.stats.text.summary import (
    AUDIT_LIFTS_CONDITION,
    EVEN_NOISE,
    over_groups,
    percent,
    rounded,
    score_source,
    second_look_in_words,
    tipping_point,
    with_interval,
)

HOW_HEADS_DECIDE = "A score at or above a head's threshold means 1, and any other 0."


def describe_heads(
    heads: Mapping[str, Record | None], delta: float, joint: bool, scoring: Scoring | None
) -> dict[str, str]:
    known = {name: head for name, head in heads.items() if head is not None}
    assumed: dict[str, list[str]] = {}
    for name, head in known.items():
        assumed.setdefault(assumptions(head), []).append(name)
    points = {name: point for name, head in known.items() if (point := tipping_point(head)) is not None}
    statements = {
        "Heads": "\n".join([HOW_HEADS_DECIDE, *(f"{name}: {_head(head)}" for name, head in heads.items())]),
        "Score": score_source(scoring),
        "Promise": _promise(list(known.values()), delta, joint),
        "Condition": _margin_of_condition(points),
        "Re-check": "\n".join(
            f"{name}: {text}" for name, head in known.items() if (text := second_look_in_words(head))
        ),
        "Assumes": "\n".join(
            text if len(assumed) == 1 else f"For {', '.join(names)}: {text}"
            for text, names in assumed.items()
        ),
    }
    return said(statements)


def _head(head: Record | None) -> str:
    if head is None:
        return "left out, so it has no promise, and its decision is -1."
    ignored = f", {head.n_ignored:,} ignored" if head.n_ignored else ""
    precision = "" if head.precision is None else f"; precision estimated at {head.precision:.1%}"
    strictest = [part.name for part in head.subgroups if part.threshold == head.threshold]
    return (
        f"sensitivity at least {percent(1 - head.alpha)}; type II error "
        f"{with_interval(head.type2, head.type2_interval)}{precision}; {head.n0:,} ones, {head.n1:,} "
        f"zeros{ignored}; threshold "
        f"{rounded(head.threshold).lower()}{f', set by {strictest[0]}' if strictest else ''}."
    )


def _promise(heads: list[Record], delta: float, joint: bool) -> str:
    conditions = list(filter(None, dict.fromkeys(map(condition, heads))))
    start = f"{max(conditions, key=len)}, then with" if conditions else "With"
    proved = "at least" if all(map(is_proved, heads)) else "about"
    who = f"all {len(heads)} heads together reach" if joint else "any one head reaches"
    known = " among items whose label is known" if any(head.n_ignored for head in heads) else ""
    averaged = " or".join(dict.fromkeys(map(over_groups, heads)))
    everywhere = ", in every subgroup" if heads[0].subgroups else ""
    promise = (
        f"{start} probability {proved} {percent(1 - delta)}, {who} the sensitivity (recall) listed{known}"
        f"{averaged}{everywhere}."
    )
    if not joint:
        some_fails = percent(min(1, delta * len(heads)))
        promise += f" Each promise stands on its own: the chance that some head fails is up to {some_fails}."
    return promise


def _margin_of_condition(points: dict[str, int]) -> str:
    if not points:
        return ""
    weakest = min(points, key=points.__getitem__)
    return (
        f"{EVEN_NOISE} If they do, as few as {points[weakest]:,} further true ones could break it for "
        f"{weakest}, among the held-out items that are labelled and decided 0. {AUDIT_LIFTS_CONDITION}"
    )
