"""A calibration in plain words, for the terminal and the report: a statement under each of some titles."""

from typing import TYPE_CHECKING

from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.records.coding import Coding
from np_lightning.stats.records.record import Record
from np_lightning.stats.records.scoring import Scoring, score_in_words
from np_lightning.stats.text.conditions import (
    assumptions,
    certainty,
    condition,
    margin_of_condition,
    over_groups,
)
from np_lightning.stats.text.layout import without_empty
from np_lightning.stats.text.words import (
    capitalise_class,
    class_name,
    item_name,
    names_in_prose,
    percent,
    protects_a_list,
    rounded,
    side_names,
    with_interval,
)

if TYPE_CHECKING:
    from np_lightning.stats.results.calibration import Calibration

_LEAST_GAIN_TO_MENTION = 0.001  # in the type II error


def describe_briefly(calibration: "Calibration") -> dict[str, str]:
    """Give what fits a glance."""
    statements = {
        "Protected": _protected_classes(calibration),
        "Threshold": _threshold(calibration, is_brief=True),
        "Promise": _promise(calibration, is_brief=True),
        "Cost": _cost(calibration, is_brief=True),
        "Re-check": second_look_in_words(calibration),
        "Subgroups": _subgroups(calibration),
    }
    return without_empty(statements)


def describe(calibration: "Calibration") -> dict[str, str]:
    """Give every statement."""
    statements = {
        "Threshold": _threshold(calibration, is_brief=False),
        "Score": score_source(calibration.scoring, calibration.coding),
        "Classes": _classes(calibration),
        "Promise": _promise(calibration, is_brief=False),
        "Condition": margin_of_condition(calibration),
        "Cost": _cost(calibration, is_brief=False),
        "Re-check": second_look_in_words(calibration),
        "Precision": _precision(calibration),
        "Subgroups": _subgroups(calibration),
        "Basis": _basis(calibration),
        "Assumes": assumptions(calibration),
    }
    return without_empty(statements)


def _protected_classes(record: Record) -> str:
    if not protects_a_list(record):
        return ""
    listed = ", ".join(map(class_name, record.coding.protected))
    return f"{capitalise_class(listed)}."


def _threshold(record: Record, is_brief: bool) -> str:
    protected, other = names_in_prose(record)
    side = "above" if record.cut.flags_high else "below"
    text = f"{rounded(record.threshold)}. A score at or {side} it means {protected}"
    if not is_brief:
        text += f"; any other score means {other}"
    elif _decisions_differ_from_names(record):
        text += f" (decision {record.decisions[0]!r})"
    if record.scoring and not (is_brief and record.scoring.precision == "32-true"):
        text += f". Scores must be computed in {_number_type(record.scoring.precision)}"
    return f"{text}."


def _decisions_differ_from_names(record: Record) -> bool:
    return tuple(map(class_name, record.decisions)) != side_names(record)


def _number_type(precision: str) -> str:
    """Put one of Lightning's precisions, such as bf16-mixed, in words."""
    bits, _, mode = precision.partition("-")
    name = "bfloat16" if bits == "bf16" else f"float{bits}"
    return f"mixed precision with {name}" if mode == "mixed" else name


def score_source(scoring: Scoring | None, coding: Coding | None = None) -> str:
    """Say what the score is, if it was made from a model's output or from several columns."""
    if scoring and scoring.path:
        return f"It is {scoring.path.score}. The labels came from {scoring.path.labels}."
    if coding and coding.columns and not scoring:
        return f"It is {score_in_words(coding.columns, coding.protected)}."
    return ""


def _classes(record: Record) -> str:
    """List the classes with their counts, and say what the decisions mean if that is not plain."""
    protected, other = (f"class {name!r}" if name.isdigit() else name for name in names_in_prose(record))
    if not record.coding.grouped:
        listed = f"{protected} (protected; {record.n0:,} {item_name(record)}) and {other} ({record.n1:,})"
    elif not record.classes:
        listed = f"{side_names(record)[0]} (protected; {record.n0:,}) and others ({record.n1:,})"
    else:
        listed = ", ".join(_counts_by_class(record))
    text = f"{capitalise_class(listed)}."
    if not _decisions_differ_from_names(record):
        return text
    if_flagged, if_released = record.decisions
    text += f" The decision {if_flagged!r} means {protected}, and {if_released!r} means {other}."
    if record.class_names not in (None, record.decisions):
        text += " The predict command writes those names."
    return text


def _counts_by_class(record: Record) -> list[str]:
    counts = dict(record.classes)
    protected = record.coding.protected
    entries = []
    for label, count in counts.items():
        mark = "protected; " if label in protected else ""
        entries.append(f"{class_name(label)} ({mark}{count:,})")
    entries += [f"{class_name(label)} (protected)" for label in protected if label not in counts]
    n_unlisted = record.n0 + record.n1 - sum(counts.values())
    if n_unlisted:
        entries.append(f"others ({n_unlisted:,})")
    return entries


def _promise(calibration: "Calibration", is_brief: bool) -> str:
    guarantee = calibration.guarantee
    risk, level = guarantee.goal.risk, guarantee.goal.level
    start = f"{condition(guarantee)}, then with" if condition(guarantee) else "With"
    protected, other = names_in_prose(calibration)
    true_class = protected if risk.is_about_protected else other
    population = f"the {item_name(calibration)} that are truly {true_class}"
    if calibration.n_ignored:
        population += " and have a known label"
    bound = (
        f"{start} probability {certainty(guarantee)}, at most {percent(level)} of {population} are "
        f"{risk.fault} (the {risk.name}){over_groups(calibration)}."
    )
    complement = risk.complement if is_brief else risk.complement_in_full
    by_items = " over groups; counted by items it may be lower" if calibration.n_groups else ""
    in_other_words = f"That is a {complement} of {percent(1 - level)} or more{by_items}."
    return f"{bound} {in_other_words} {_scope(calibration, is_brief)}".strip()


def _scope(record: Record, is_brief: bool) -> str:
    """Say which classes or subgroups the promise is about, where that could be mistaken."""
    if record.subgroups:
        text = f"It holds in each of the {len(record.subgroups)} subgroups at once."
        are_classes = record.n1 > 0 and not any(subgroup.n1 for subgroup in record.subgroups)
        return f"{text} Classes count as they are labelled." if are_classes else text
    if is_brief and protects_a_list(record):
        return "Its classes are pooled."
    if len(record.coding.protected) > 1:
        return "The bound is on those classes pooled; for one on each, give the labels as subgroups."
    if not record.n1:
        return "If these are an anomaly detector's normal items, it is the detector's specificity."
    if len(record.merged_classes) > 1:
        merged = " and ".join(sorted(map(str, record.merged_classes)))
        return f"The bound is on {merged} pooled; an image folder's each_class gives one on each."
    return ""


def _cost(calibration: "Calibration", is_brief: bool) -> str:
    if calibration.type2 is None or not calibration.summary.n1:
        return "The type II error is unknown, since no item of another class was seen."
    low, high = calibration.type2_interval
    protected, _ = names_in_prose(calibration)
    estimate = (
        f"An estimated {calibration.type2:.1%} of the other {item_name(calibration)} are taken for "
        f"{protected} (the type II error; 95% interval {low:.1%} to {high:.1%})"
    )
    if calibration.guarantee.holds_for_any_noise:
        return f"{estimate}."
    if calibration.audit:
        return f"{estimate}, if wrong labels depend only on the true class."
    if calibration.weighting:
        return f"{estimate}, if the labels are right."
    is_clean = (calibration.m0, calibration.m1) == CLEAN
    proviso = "the labels are right" if is_clean else "m0 and m1 are exactly right"
    if is_brief:
        return f"{estimate}, if {proviso}."
    return f"{estimate}, if {proviso}; further wrong labels make the true figure lower."


def second_look_in_words(record: Record) -> str:
    """Say how many of an audit's answers are disputed, and what a second look did or could do."""
    look = record.second_look
    if look is None or not look.items:
        return ""
    text = f"{look.items:,} of the audit's answers differ from the label, or are blank."
    n_settled = look.items - look.unsettled
    if n_settled:
        text += f" A second look at {n_settled:,} of them changed {look.changed:,}."
    if not look.unsettled:
        return text
    which = f"the other {look.unsettled:,}" if n_settled else "them"
    text += f" Have someone else take a second look at {which}, with {function('plan_second_look')}."
    if look.type2_if_settled is None or record.type2 is None:
        return text
    if record.type2 - look.type2_if_settled >= _LEAST_GAIN_TO_MENTION:
        text += (
            " At best, if all are the re-checker's slips, that can cut the type II error from "
            f"{record.type2:.1%} to about {look.type2_if_settled:.1%}."
        )
    return text


def _precision(record: Record) -> str:
    if record.precision is None:
        return ""
    protected, _ = names_in_prose(record)
    return (
        f"An estimated {record.precision:.1%} of those decided as {protected} truly are, at this sample's "
        f"prevalence of {record.prevalence:.1%}. That is no promise."
    )


def _subgroups(record: Record) -> str:
    if not record.subgroups:
        return ""
    lines = ["Estimates at this threshold, with 95% intervals."]
    for subgroup in record.subgroups:
        name = subgroup.name
        if subgroup.threshold == record.threshold:
            name += " (sets the threshold)"
        type1 = with_interval(subgroup.type1, subgroup.type1_interval)
        type2 = with_interval(subgroup.type2, subgroup.type2_interval)
        counts = f"{subgroup.n0:,} protected and {subgroup.n1:,} others"
        noise = f"; m0 {subgroup.m0:.4g}, m1 {subgroup.m1:.4g}" if subgroup.m0 < 1 else ""
        lines.append(f"{name}: type I {type1}, type II {type2}; {counts}{noise}.")
    return "\n".join(lines)


def _basis(calibration: "Calibration") -> str:
    """Name the rule, and count what it was given."""
    protected, _ = names_in_prose(calibration)
    text = (
        f"{calibration.guarantee.method.capitalize()}, on {calibration.n0:,} held-out "
        f"{item_name(calibration)} labelled {protected} and {calibration.n1:,} others"
    )
    if calibration.n_groups:
        text += f", in {calibration.n_groups:,} groups"
    if calibration.design.pool:
        text += f", which the audit drew from {calibration.design.pool:,} without labels"
    elif calibration.audit:
        text += f", {calibration.audit.checked0 + calibration.audit.checked1:,} of them re-checked"
    text += "."
    if calibration.n_ignored:
        ignored = " or ".join(map(str, calibration.ignore))
        text += (
            f" {calibration.n_ignored:,} more, labelled {ignored}, were left out. If those are the hard "
            "ones, more are missed among all items."
        )
    return text
