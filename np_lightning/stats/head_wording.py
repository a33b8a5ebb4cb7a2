"""A multi-label calibration in plain words."""

from collections.abc import Mapping

from np_lightning.stats.record import Record
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.scoring_record import Scoring
from np_lightning.stats.wording import (
    describe,
    over_groups,
    percent,
    rounded,
    tipping_point,
    with_interval,
)


def describe_heads(
    heads: Mapping[str, Record | None], delta: float, joint: bool, scoring: Scoring | None
) -> dict[str, str]:
    known = {name: head for name, head in heads.items() if head is not None}
    assumed: dict[str, list[str]] = {}
    for name, head in known.items():
        assumed.setdefault(describe(head)["Assumes"], []).append(name)
    points = {name: point for name, head in known.items() if (point := tipping_point(head)) is not None}
    statements = {
        "Heads": "\n".join(
            ["A score at or above a head's threshold means 1, and any other 0."]
            + [f"{name}: {_head(head)}" for name, head in heads.items()]
        ),
        "Score": f"It is {scoring.path.score}. The labels came from {scoring.path.labels}."
        if scoring and scoring.path
        else "",
        "Promise": _promise(list(known.values()), delta, joint),
        "Caution": _caution(points),
        "Assumes": "\n".join(
            text if len(assumed) == 1 else f"For {', '.join(names)}: {text}"
            for text, names in assumed.items()
        ),
    }
    return {title: text for title, text in statements.items() if text}


def _head(head: Record | None) -> str:
    if head is None:
        return "left out, so it has no promise, and its decision is -1."
    ignored = f", {head.n_ignored:,} ignored" * bool(head.n_ignored)
    strictest = [part.name for part in head.subgroups if part.threshold == head.threshold]
    return (
        f"sensitivity at least {percent(1 - head.alpha)}; type II error "
        f"{with_interval(head.type2, head.type2_interval)}; {head.n0:,} ones, {head.n1:,} zeros{ignored}; "
        f"threshold {rounded(head.threshold).lower()}{f', set by {strictest[0]}' if strictest else ''}."
    )


def _promise(heads: list[Record], delta: float, joint: bool) -> str:
    conditions = list(filter(None, dict.fromkeys(find_rule(head.rule).condition(head) for head in heads)))
    start = f"{max(conditions, key=len)}, then with" if conditions else "With"
    proved = "at least" if all(find_rule(head.rule).is_proved(head) for head in heads) else "about"
    who = f"all {len(heads)} heads together reach" if joint else "any one head reaches"
    known = " among items whose label is known" * any(head.n_ignored for head in heads)
    averaged = " or".join(dict.fromkeys(map(over_groups, heads)))
    apart = (
        " Each promise stands on its own: the chance that some head fails is up to "
        f"{percent(min(1, delta * len(heads)))}."
    )
    return (
        f"{start} probability {proved} {percent(1 - delta)}, {who} the sensitivity (recall) listed{known}"
        f"{averaged}{', in every subgroup' * bool(heads[0].subgroups)}.{apart * (not joint)}"
    )


def _caution(points: dict[str, int]) -> str:
    if not points:
        return ""
    weakest = min(points, key=points.__getitem__)
    return (
        f"People do mislabel hard items. For {weakest}, just {points[weakest]:,} more true ones among the "
        "held-out items that are labelled and decided 0 would break the promise. An audit for the rule "
        '"weighted" covers that.'
    )
