"""A calibration in plain words, for the terminal and the report."""

import math
import re
from collections.abc import Iterable

from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.problem.label_map import decisions_of, merged_classes
from np_lightning.stats.records.audit_design import AIMED, UNIFORM
from np_lightning.stats.records.coding import Coding
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.scoring import Scoring, score_in_words
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.rules.proof import is_proved
from np_lightning.stats.text.conditions import assumptions, condition, cost_condition
from np_lightning.stats.text.layout import said

EVEN_NOISE = (
    "The promise assumes that wrong labels do not gather on the hard items. That is a condition, not a "
    "finding: the scores cannot show it."
)
AUDIT_LIFTS_CONDITION = 'If people or a model made the labels, an audit for the rule "weighted" lifts this.'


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


def _in_prose(c: Record) -> tuple[str, str]:
    """The same, but a list of protected classes is named only once, on a line of its own."""
    protected, other = side_names(c)
    return "protected" if _has_list(c) else protected, other


def _has_list(c: Record) -> bool:
    return len(c.coding.protected) > 1 and not c.class_names


def describe_briefly(c: Record) -> dict[str, str]:
    """What fits a glance. `describe` has it all."""
    return said(
        {
            "Protected": f"{_listed(c.coding.protected)}." if _has_list(c) else "",
            "Threshold": _threshold(c, is_brief=True),
            "Promise": _promise(c, is_brief=True),
            "Cost": _cost(c, is_brief=True),
            "Re-check": second_look_in_words(c),
            "Subgroups": "\n".join(_subgroups(c)) if c.subgroups else "",
        }
    )


def describe(c: Record) -> dict[str, str]:
    return said(
        {
            "Threshold": _threshold(c),
            "Score": score_source(c.scoring, c.coding),
            "Classes": _classes(c),
            "Promise": _promise(c),
            "Condition": _margin_of_condition(c),
            "Cost": _cost(c),
            "Re-check": second_look_in_words(c),
            "Precision": precision_in_words(c.precision, c.prevalence, _in_prose(c)[0]),
            "Subgroups": "\n".join(_subgroups(c)) if c.subgroups else "",
            "Basis": _basis(c),
            "Assumes": assumptions(c),
        }
    )


def _threshold(c: Record, is_brief: bool = False) -> str:
    protected, other = _in_prose(c)
    side = "above" if c.coding.mirrored else "below"
    text = f"{rounded(c.threshold)}. A score at or {side} it means {protected}"
    if not is_brief:
        text += f"; any other score means {other}"
    elif _are_decisions_news(c):
        text += f" (decision {decisions_of(c)[0]!r})"
    if c.scoring and not (is_brief and c.scoring.precision == "32-true"):
        text += f". Scores must be computed in {_number_type(c.scoring.precision)}"
    return f"{text}."


def _are_decisions_news(c: Record) -> bool:
    return tuple(map(_class_name, decisions_of(c))) != side_names(c)


def _listed(labels: Iterable[object]) -> str:
    return re.sub("^class ", "Class ", ", ".join(map(_class_name, labels)))


def rounded(threshold: float) -> str:
    short = f"{threshold:.4g}"
    return short if float(short) == threshold else f"About {short} (exactly {threshold!r})"


def with_interval(value: float | None, interval: tuple[float, float]) -> str:
    return "unknown" if value is None else f"{value:.1%} ({interval[0]:.1%} to {interval[1]:.1%})"


def _subgroups(c: Record) -> Iterable[str]:
    yield "Estimates at this threshold, with 95% intervals."
    for part in c.subgroups:
        noise = f"; m0 {part.m0:.4g}, m1 {part.m1:.4g}" if part.m0 < 1 else ""
        name = f"{part.name} (sets the threshold)" if part.threshold == c.threshold else part.name
        yield (
            f"{name}: type I "
            f"{with_interval(part.type1, part.type1_interval)}, type II "
            f"{with_interval(part.type2, part.type2_interval)}; {part.n0:,} protected and {part.n1:,} "
            f"others{noise}."
        )


def _classes(c: Record) -> str:
    protected, other = (f"class {name!r}" if name.isdigit() else name for name in _in_prose(c))
    own, rest = decisions_of(c)
    if not c.coding.grouped:
        counts = [f"{protected} (protected; {c.n0:,} {_items(c)}) and {other} ({c.n1:,})"]
    elif not c.classes:
        counts = [f"{side_names(c)[0]} (protected; {c.n0:,}) and others ({c.n1:,})"]
    else:
        counts = [
            f"{_class_name(label)} ({'protected; ' if label in c.coding.protected else ''}{n:,})"
            for label, n in c.classes
        ]
        counts += [
            f"{_class_name(label)} (protected)"
            for label in c.coding.protected
            if label not in dict(c.classes)
        ]
        if unlisted := c.n0 + c.n1 - sum(n for _, n in c.classes):
            counts.append(f"others ({unlisted:,})")
    listed = re.sub("^class ", "Class ", ", ".join(counts))
    if not _are_decisions_news(c):
        return f"{listed}."
    text = f"{listed}. The decision {own!r} means {protected}, and {rest!r} means {other}."
    return text if c.class_names in (None, (own, rest)) else f"{text} The predict command writes those names."


def _items(c: Record) -> str:
    if c.scoring and c.scoring.path and c.scoring.path.per_token:
        return "tokens"
    return "pixels" if c.weighting and c.weighting.masks else "items"


def certainty(c: Record) -> str:
    return f"{'at least' if is_proved(c) else 'about'} {percent(1 - c.delta)}"


def _promise(c: Record, is_brief: bool = False) -> str:
    start = f"{condition(c)}, then with" if condition(c) else "With"
    known = " and have a known label" if c.n_ignored else ""
    recall = "recall" if is_brief else "sensitivity, or recall,"
    scope = " Its classes are pooled." if is_brief and _has_list(c) and not c.subgroups else _scope(c)
    by_items = " over groups; counted by items it may be lower" if over_groups(c) else ""
    return (
        f"{start} probability {certainty(c)}, at most {percent(c.alpha)} of the {_items(c)} that are truly "
        f"{_in_prose(c)[0]}{known} are missed (the type I error){over_groups(c)}. That is a {recall} of "
        f"{percent(1 - c.alpha)} or more{by_items}.{scope}"
    )


def _scope(c: Record) -> str:
    if not c.n1 and not c.subgroups and len(c.coding.protected) == 1:
        return " If these are an anomaly detector's normal items, it is the detector's specificity."
    if c.subgroups:
        each = f" It holds in each of the {len(c.subgroups)} subgroups at once."
        are_classes = c.n1 and not any(part.n1 for part in c.subgroups)
        return f"{each} Classes count as they are labelled." if are_classes else each
    if len(c.coding.protected) > 1:
        return " The bound is on those classes pooled; for one on each, give the labels as subgroups."
    merged = sorted(map(str, merged_classes(c)))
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
    if not condition(c) or not c.summary.n1:
        return None
    return max(
        1, math.floor((c.alpha - rule.assumed_type1(c)) * rule.protected_total(c) / (1 - c.alpha) + 1e-9) + 1
    )


def _margin_of_condition(c: Record) -> str:
    hidden, released = tipping_point(c), c.summary.above1[c.threshold_position()]
    if hidden is None or not released:
        return ""
    protected, other = _in_prose(c)
    beyond = (
        ", beyond what the noise levels allow for," if c.m1 > 0 and find_rule(c.rule).corrects_noise else ""
    )
    remedy = {
        "pixels": "People tend to miss the edges of what they outline, and masks cannot be audited.",
        "tokens": "People tend to miss the hard ones, and tokens cannot be audited.",
        "items": AUDIT_LIFTS_CONDITION,
    }[_items(c)]
    return (
        f"{EVEN_NOISE} If they do, as few as {hidden:,} truly {protected}{beyond} could break it, among the "
        f"{released:,} held-out {_items(c)} labelled {other} and decided so. {remedy}"
    )


def _cost(c: Record, is_brief: bool = False) -> str:
    if c.type2 is None or not c.summary.n1:
        return "The type II error is unknown, since no item of another class was seen."
    low, high = c.type2_interval
    estimate = (
        f"An estimated {c.type2:.1%} of the other {_items(c)} are taken for {_in_prose(c)[0]} (the type II "
        f"error; 95% interval {low:.1%} to {high:.1%})"
    )
    proviso = cost_condition(c).partition(";")[0] if is_brief else cost_condition(c)
    return f"{estimate}, {proviso}." if proviso else f"{estimate}."


def second_look_in_words(c: Record) -> str:
    look = c.second_look
    if look is None or not look.items:
        return ""
    text = f"{look.items:,} of the audit's answers differ from the label, or are blank."
    if look.unsettled < look.items:
        text += f" A second look at {look.items - look.unsettled:,} of them changed {look.changed:,}."
    if not look.unsettled:
        return text
    gain, which = "", "them" if look.unsettled == look.items else f"the other {look.unsettled:,}"
    if look.type2_if_settled is not None and c.type2 is not None and c.type2 - look.type2_if_settled >= 0.001:
        gain = (
            f" At best, if all are the re-checker's slips, that can cut the type II error from {c.type2:.1%} "
            f"to about {look.type2_if_settled:.1%}."
        )
    return (
        f"{text} Have someone else take a second look at {which}, with {function('plan_second_look')}.{gain}"
    )


def precision_in_words(precision: float | None, prevalence: float | None, protected: str) -> str:
    if precision is None:
        return ""
    return (
        f"An estimated {precision:.1%} of those decided as {protected} truly are, at this sample's "
        f"prevalence of {prevalence:.1%}. That is no promise."
    )


def _basis(c: Record) -> str:
    groups = f", in {c.weighting.groups:,} groups" if c.weighting and c.weighting.groups else ""
    audited = f", {c.audit.checked0 + c.audit.checked1:,} of them re-checked" if c.audit else ""
    if c.sample_design and c.sample_design.pool:
        audited = f", which the audit drew from {c.sample_design.pool:,} without labels"
    basis = (
        f"{find_rule(c.rule).title.capitalize()}, on {c.n0:,} held-out {_items(c)} labelled "
        f"{_in_prose(c)[0]} and {c.n1:,} others{groups}{audited}."
    )
    if c.n_ignored:
        basis += (
            f" {c.n_ignored:,} more, labelled {' or '.join(map(str, c.ignore))}, were left out. If those are "
            "the hard ones, more are missed among all items."
        )
    return basis


def score_source(scoring: Scoring | None, coding: Coding | None = None) -> str:
    if scoring and scoring.path:
        return f"It is {scoring.path.score}. The labels came from {scoring.path.labels}."
    if coding and coding.columns and not scoring:
        return f"It is {score_in_words(coding.columns, coding.protected)}."
    return ""


def _number_type(precision: str) -> str:
    bits, _, mode = precision.partition("-")
    name = "bfloat16" if bits == "bf16" else f"float{bits}"
    return f"mixed precision with {name}" if mode == "mixed" else name


def percent(share: float) -> str:
    return f"{100 * share:.8g}%"
