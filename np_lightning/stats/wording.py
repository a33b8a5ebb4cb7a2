"""A calibration in plain words, for the terminal and the report."""

import math
import textwrap
from collections.abc import Iterable

from np_lightning.stats.labels import Label
from np_lightning.stats.record import Record
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.weighting.design import AIMED, UNIFORM


def side_names(calibration: Record) -> tuple[str, str]:
    """What to call the protected side and the other one."""
    coding = calibration.coding
    if calibration.class_names:
        return calibration.class_names
    if coding.grouped:
        return " or ".join(map(_class_name, coding.protected)), "another class"
    return _class_name(coding.decisions[0]), _class_name(coding.decisions[1])


def _class_name(label: object) -> str:
    return label if isinstance(label, str) else f"class {label}"


def describe(calibration: Record) -> dict[str, str]:
    c, rule = calibration, find_rule(calibration.rule)
    protected, other = side_names(c)
    side = "below" if c.coding.mirrored else "above"
    precision = f" Scores must be computed in {_number_type(c.scoring.precision)}." if c.scoring else ""
    units = "groups" if c.weighting and c.weighting.groups else "items"
    return {
        "Threshold": f"{rounded(c.threshold)}. A score {side} it means {other}; any other score means "
        f"{protected}.{precision}",
        **_sources(c),
        "Classes": _classes(c),
        "Promise": _promise(c),
        **_tipping_point(c),
        "Cost": _cost(c),
        **({"Subgroups": "\n".join(_subgroups(c))} if c.subgroups else {}),
        "Basis": _basis(c),
        "Assumes": f"{rule.assumptions(c)} Held-out {units} are independent, played no part in training, "
        "and are drawn like future ones. Their labels were not cleaned or filtered with a model.",
    }


def as_lines(entries: Iterable[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(
            line, 100, initial_indent=f"{'' if number else title + ':':<12}", subsequent_indent=" " * 12
        )
        for title, text in entries
        for number, line in enumerate(text.split("\n"))
    )


def rounded(threshold: float) -> str:
    short = f"{threshold:.4g}"
    return short if float(short) == threshold else f"About {short} (exactly {threshold!r})"


def with_interval(value: float | None, interval: tuple[float, float]) -> str:
    return "unknown" if value is None else f"{value:.1%} ({interval[0]:.1%} to {interval[1]:.1%})"


def _subgroups(c: Record) -> Iterable[str]:
    yield "Estimates at this threshold, with 95% intervals."
    for part in c.subgroups:
        noise = f"; m0 {part.m0:.4g}, m1 {part.m1:.4g}" * (part.m0 < 1)
        yield (
            f"{part.name}{' (sets the threshold)' * (part.threshold == c.threshold)}: type I "
            f"{with_interval(part.type1, part.type1_interval)}, type II "
            f"{with_interval(part.type2, part.type2_interval)}; {part.n0:,} protected and {part.n1:,} "
            f"others{noise}."
        )


def _classes(c: Record) -> str:
    protected, other = (f"class {name!r}" if name.isdigit() else name for name in side_names(c))
    own, rest = c.coding.decisions
    spelled = " The predict command writes those names." * (c.class_names not in (None, c.coding.decisions))
    if not c.coding.grouped:
        counts = f"{protected} (protected; {c.n0:,} {_items(c)}) and {other} ({c.n1:,})"
    else:
        listed = [
            f"{_class_name(label)} ({'protected; ' * (label in c.coding.protected)}{n:,})"
            for label, n in c.classes
        ]
        unlisted = c.n0 + c.n1 - sum(n for _, n in c.classes)
        counts = (
            ", ".join([*listed, *[f"others ({unlisted:,})"] * bool(unlisted)])
            if listed
            else f"{protected} (protected; {c.n0:,}) and others ({c.n1:,})"
        )
    return (
        f"{counts[0].upper() if counts.startswith('class ') else counts[0]}{counts[1:]}. The "
        f"decision {own!r} means {protected}, and {rest!r} means {other}.{spelled}"
    )


def _items(c: Record) -> str:
    return "pixels" if c.weighting and c.weighting.masks else "items"


def certainty(c: Record) -> str:
    return f"{'at least' if find_rule(c.rule).is_proved(c) else 'about'} {percent(1 - c.delta)}"


def _promise(c: Record) -> str:
    rule = find_rule(c.rule)
    start = f"{rule.condition(c)}, then with" if rule.condition(c) else "With"
    known = " and have a known label" * bool(c.n_ignored)
    return (
        f"{start} probability {certainty(c)}, at "
        f"most {percent(c.alpha)} of the {_items(c)} that are truly {side_names(c)[0]}{known} are missed "
        f"(the type I error){over_groups(c)}. That is a sensitivity, or recall, of {percent(1 - c.alpha)} "
        f"or more{' over groups; counted by items it may be lower' * bool(over_groups(c))}.{_scope(c)}"
    )


def _scope(c: Record) -> str:
    if not c.n1 and not c.subgroups and len(c.coding.protected) == 1:
        return " If these are an anomaly detector's normal items, it is the detector's specificity."
    if c.subgroups:
        by_class = bool(c.n1) and not any(part.n1 for part in c.subgroups)
        return (
            f" It holds in each of the {len(c.subgroups)} subgroups at "
            f"once.{' Classes count as they are labelled.' * by_class}"
        )
    if len(c.coding.protected) > 1:
        return " The bound is on those classes pooled; for one on each, give the labels as subgroups."
    merged = sorted(str(name) for name, code in c.class_codes if code in c.coding.protected)
    if not merged and not isinstance(c.coding.protected[0], str):
        merged = side_names(c)[0].split(" or ")  # as format 1 named them
    if len(merged) > 1:
        return (
            f" The bound is on {' and '.join(merged)} pooled; an image folder's each_class gives one on each."
        )
    return ""


def over_groups(c: Record) -> str:
    if not c.weighting or not c.weighting.groups:
        return ""
    if c.weighting.audit in (AIMED, UNIFORM):
        return ", with each item weighted by one over its group's size"
    return ", on average over groups, which count equally"


def tipping_point(c: Record) -> int | None:
    """How few more truly protected items, among the released ones with another label, would pass alpha.

    None where an audit has looked for them in a way that the promise allows for.
    """
    rule = find_rule(c.rule)
    if not rule.condition(c) or not c.summary.n1:
        return None
    return max(
        1, math.floor((c.alpha - rule.assumed_type1(c)) * rule.protected_total(c) / (1 - c.alpha) + 1e-9) + 1
    )


def _tipping_point(c: Record) -> dict[str, str]:
    hidden, released = tipping_point(c), c.summary.above1[c.threshold_position()]
    if hidden is None or not released:
        return {}
    protected, other = side_names(c)
    beyond = " more than the noise levels allow for" if c.m1 > 0 and find_rule(c.rule).corrects_noise else ""
    remedy = (
        "People do miss the edges of what they outline, and masks cannot be audited."
        if c.weighting and c.weighting.masks
        else 'People do mislabel hard items; an audit for the rule "weighted" covers that.'
    )
    return {
        "Caution": f"Of the {released:,} held-out {_items(c)} labelled {other} and decided so, just "
        f"{hidden:,}{beyond} would have to be truly {protected} to break the promise. {remedy}"
    }


def _cost(c: Record) -> str:
    if c.type2 is None or not c.summary.n1:
        return "The type II error is unknown, since no item of another class was seen."
    (low, high), condition = c.type2_interval, find_rule(c.rule).cost_condition(c)
    return (
        f"An estimated {c.type2:.1%} of the other {_items(c)} are taken for {side_names(c)[0]} (the type II "
        f"error; 95% interval {low:.1%} to {high:.1%}){', ' * bool(condition)}{condition}."
    )


def _basis(c: Record) -> str:
    groups = f", in {c.weighting.groups:,} groups" if c.weighting and c.weighting.groups else ""
    audited = f", {c.audit.checked0 + c.audit.checked1:,} of them re-checked" if c.audit else ""
    ignored = (
        f" {c.n_ignored:,} more, labelled {' or '.join(map(str, c.ignore))}, were left out. If those are the "
        "hard ones, more are missed among all items."
    ) * bool(c.n_ignored)
    return (
        f"{find_rule(c.rule).title.capitalize()}, on {c.n0:,} held-out {_items(c)} labelled "
        f"{side_names(c)[0]} and {c.n1:,} others{groups}{audited}.{ignored}"
    )


def score_in_words(columns: int | None, protected: tuple[Label, ...], output: str = "logits") -> str:
    """What `Coding.reduce` makes of an output."""
    if columns is None:
        return "the output"
    if not protected:
        return f"each of the {columns} outputs"
    if columns == 2:
        column = output.replace("ies", "y").removesuffix("s")
        return f"{column} 1 minus {column} 0"
    own = ", ".join(map(str, protected))
    meaning = "the log-sum-exp" if output == "probabilities" else "the log-odds"
    return f"{meaning} of the other classes against class {own}, from the {columns} {output}"


def _sources(c: Record) -> dict[str, str]:
    if c.scoring and c.scoring.path:
        return {"Score": f"It is {c.scoring.path.score}. The labels came from {c.scoring.path.labels}."}
    if c.coding.columns and not c.scoring:
        return {"Score": f"It is {score_in_words(c.coding.columns, c.coding.protected)}."}
    return {}


def _number_type(precision: str) -> str:
    bits, _, mode = precision.partition("-")
    name = "bfloat16" if bits == "bf16" else f"float{bits}"
    return f"mixed precision with {name}" if mode == "mixed" else name


def percent(share: float) -> str:
    return f"{100 * share:.8g}%"
