"""What a calibration's promise and its estimates take for granted, in words."""

from collections.abc import Iterator

from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.spec import CLEAN
from np_lightning.stats.records.audit_design import UNIFORM
from np_lightning.stats.records.record import Record, Weighting
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.rules.proof import approximation

_CLASS_CONDITIONAL = "The chance of a wrong label depends only on whether an item is truly protected."
_NO_WORSE_THAN_CHANCE = "At the threshold, the model is no worse than chance."
_WHAT_LEVELS_ARE = (
    "Those are truly protected shares of each label, not a labeller's sensitivity and specificity."
)


def _has_groups(c: Record) -> bool:
    return bool(c.weighting and c.weighting.groups)


def condition(c: Record) -> str:
    """What must be true of the labels, to begin the promise's own sentence; empty if nothing need be."""
    rule = find_rule(c.rule)
    if rule.holds_for_any_noise(c.audit is not None):
        return ""
    if _has_groups(c):
        return "If the labels are right"
    if not c.n1:
        return "If the held-out items are all truly protected"
    by_class = "If the chance of a wrong label depends only on the true class"
    if rule.corrects_noise and c.m0 < 1 and not c.audit:
        return f"{by_class}, and the noise is at least as heavy as claimed"
    return by_class


def cost_condition(c: Record) -> str:
    """What the estimate of the type II error assumes, if anything."""
    if c.audit:
        return "if wrong labels depend only on the true class" if condition(c) else ""
    if c.weighting:
        return "if the labels are right"
    exact = "the labels are right" if (c.m0, c.m1) == CLEAN else "m0 and m1 are exactly right"
    return f"if {exact}; further wrong labels make the true figure lower"


def assumptions(c: Record) -> str:
    said = [
        _about_labels(c),
        _about_rechecker(c),
        *(_about_weights(c, c.weighting) if c.weighting else ()),
        approximation(c),
    ]
    units = "groups" if _has_groups(c) else "items"
    said.append(
        f"Held-out {units} are independent, played no part in training, and are drawn like future ones. "
        "Their labels were not cleaned or filtered with a model."
    )
    if c.sample_design and c.sample_design.split_method == "chronological":
        said.append("They are the last in time, so the promise lasts only while the future is like them.")
    return " ".join(filter(None, said))


def _about_rechecker(c: Record) -> str:
    if not find_rule(c.rule).holds_for_any_noise(c.audit is not None):
        return ""
    if not c.epsilon:
        return (
            f"The re-checked labels are right; {named('epsilon')} is the proved allowance for a re-checker "
            "who misses some."
        )
    is_pair = c.second_look is not None and c.second_look.unsettled < c.second_look.items
    who = "The two looks together miss" if is_pair else "The re-checker misses"
    where = " in any one group" if _has_groups(c) else " in any one subgroup" if c.subgroups else ""
    return (
        f"{who} at most {100 * c.epsilon:.8g}% of the truly protected items{where}, and no "
        f"larger a share of their protected answers is false: that is what {arg('epsilon', c.epsilon)} "
        "allows for."
    )


def _about_labels(c: Record) -> str:
    rule = find_rule(c.rule)
    if rule.needs_audit:
        return "The audited items were drawn uniformly, from data held out without regard to its labels."
    if c.weighting and c.weighting.audit == UNIFORM:
        return "The audited items were drawn uniformly."
    if c.weighting and c.weighting.audit:
        return "Labels that were not re-checked may be wrong in any way."
    if _has_groups(c):
        return "The labels are right."
    if not c.n1:
        return "No item of another class was seen."
    if not rule.corrects_noise or c.m0 == 1:
        return f"{_CLASS_CONDITIONAL} {_NO_WORSE_THAN_CHANCE}"
    source = "as the audit bounds it" if c.audit else "or heavier"
    levels = "as listed by subgroup" if c.subgroups else f"m0={c.m0:.6g}, m1={c.m1:.6g}"
    meaning = "" if c.audit else f" {_WHAT_LEVELS_ARE}"
    return f"{_CLASS_CONDITIONAL} The noise is {levels} ({source}).{meaning} {_NO_WORSE_THAN_CHANCE}"


def _about_weights(c: Record, weighting: Weighting) -> Iterator[str]:
    if c.rates_by == "item" and not (c.sample_design and c.sample_design.pool):
        yield "Each item was drawn by lot at its given rate, and no kind of item had a lower one than those."
    if weighting.sampling_rates:
        rates = ", ".join(f"{rate:.3g} for {label}" for label, rate in weighting.sampling_rates)
        units = "Whole groups" if weighting.groups else "Items"
        is_ours = c.sample_design and c.sample_design.split_method
        how = "" if is_ours else ", each by its own lot; fixed counts make the promise approximate"
        yield f"{units} were held out at the rates {rates}{how}."
        if weighting.groups:
            yield "Thinning them item by item voids it."
    elif weighting.audit and not c.rates_by:
        yield "Both labels were held out at the same rate."
    if weighting.groups:
        yield "Items may depend on each other in any way within a group."
