"""What a calibration's guarantee takes for granted, in words."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.promise.estimates import Estimates
from np_lightning.stats.promise.guarantee import Assumption, Guarantee
from np_lightning.stats.records.audit_design import AIMED, UNIFORM
from np_lightning.stats.records.record import Record, Weighting
from np_lightning.stats.text.words import item_name, names_in_prose, percent

if TYPE_CHECKING:
    from np_lightning.stats.results.calibration import Calibration

EVEN_NOISE = (
    "The promise assumes that wrong labels do not gather on the hard items. That is a condition, not a "
    "finding: the scores cannot show it."
)
AUDIT_LIFTS_CONDITION = 'If people or a model made the labels, an audit for the rule "weighted" lifts this.'

_IF_BY_CLASS = "If the chance of a wrong label depends only on the true class"
_CONDITIONS = {
    Assumption.RIGHT_ANSWERS: "",
    Assumption.RIGHT_LABELS: "If the labels are right",
    Assumption.ALL_PROTECTED: "If the held-out items are all truly protected",
    Assumption.NOISE_BY_CLASS: _IF_BY_CLASS,
    Assumption.CLAIMED_NOISE: f"{_IF_BY_CLASS}, and the noise is at least as heavy as claimed",
    Assumption.BOUNDED_NOISE: _IF_BY_CLASS,
}
_REMEDIES = {
    "pixels": "People tend to miss the edges of what they outline, and masks cannot be audited.",
    "tokens": "People tend to miss the hard ones, and tokens cannot be audited.",
    "items": AUDIT_LIFTS_CONDITION,
}
_CLASS_CONDITIONAL = "The chance of a wrong label depends only on whether an item is truly protected."
_NO_WORSE_THAN_CHANCE = "At the threshold, the model is no worse than chance."
_WHAT_LEVELS_ARE = (
    "Those are truly protected shares of each label, not a labeller's sensitivity and specificity."
)


def condition(guarantee: Guarantee) -> str:
    """Say what must be true of the labels, to begin the promise's sentence; nothing if nothing need be."""
    return _CONDITIONS[guarantee.assumption]


def certainty(guarantee: Guarantee) -> str:
    """Give the probability that the promise holds: "at least" it if that is proved, and else "about" it."""
    hedge = "at least" if guarantee.is_proved else "about"
    return f"{hedge} {percent(1 - guarantee.goal.delta)}"


def over_groups(record: Record) -> str:
    """Say how groups count, to end the promise's sentence; nothing if it is about single items."""
    if record.weighting is None or not record.n_groups:
        return ""
    if record.weighting.audit in (AIMED, UNIFORM):
        return ", with each item weighted by one over its group's size"
    return ", on average over groups, which count equally"


def tipping_point(calibration: "Calibration") -> int | None:
    """Count how few more truly protected items, among the released ones of another label, would pass alpha.

    None where an audit has looked for them in a way that the promise allows for.
    """
    guarantee = calibration.guarantee
    if guarantee.holds_for_any_noise or not calibration.summary.n1:
        return None
    estimates = Estimates(calibration, guarantee)
    alpha = guarantee.goal.level
    misses_to_spare = (alpha - estimates.assumed_type1()) * estimates.assumed_protected() / (1 - alpha)
    return max(1, math.floor(misses_to_spare + 1e-9) + 1)


def margin_of_condition(calibration: "Calibration") -> str:
    """Say how few hidden misses could break the promise, and what to do about that."""
    n_hidden = tipping_point(calibration)
    _, n_released_others = calibration.counts_at_threshold()
    if n_hidden is None or not n_released_others:
        return ""
    protected, other = names_in_prose(calibration)
    items = item_name(calibration)
    beyond = ""
    if calibration.m1 > 0 and calibration.guarantee.uses_noise_levels:
        beyond = ", beyond what the noise levels allow for,"
    return (
        f"{EVEN_NOISE} If they do, as few as {n_hidden:,} truly {protected}{beyond} could break it, among "
        f"the {n_released_others:,} held-out {items} labelled {other} and decided so. {_REMEDIES[items]}"
    )


def assumptions(calibration: "Calibration") -> str:
    """Spell out all that the promise rests on."""
    guarantee = calibration.guarantee
    sentences = [_about_labels(calibration, guarantee)]
    if guarantee.holds_for_any_noise:
        sentences.append(_about_rechecker(calibration, guarantee.epsilon))
    if calibration.weighting is not None:
        sentences += _about_weights(calibration, calibration.weighting)
    if guarantee.unproved_design:
        sentences.append(guarantee.unproved_design)
    units = "groups" if calibration.n_groups else "items"
    sentences.append(
        f"Held-out {units} are independent, played no part in training, and are drawn like future ones. "
        "Their labels were not cleaned or filtered with a model."
    )
    if calibration.design.split_method == "chronological":
        sentences.append(
            "They are the last in time, so the promise lasts only while the future is like them."
        )
    return " ".join(sentences)


def _about_labels(record: Record, guarantee: Guarantee) -> str:
    assumption = guarantee.assumption
    if guarantee.counts_audit_alone:
        return "The audited items were drawn uniformly, from data held out without regard to its labels."
    if assumption is Assumption.RIGHT_ANSWERS:
        if record.weighting and record.weighting.audit == UNIFORM:
            return "The audited items were drawn uniformly."
        return "Labels that were not re-checked may be wrong in any way."
    if assumption is Assumption.RIGHT_LABELS:
        return "The labels are right."
    if assumption is Assumption.ALL_PROTECTED:
        return "No item of another class was seen."
    if assumption is Assumption.NOISE_BY_CLASS:
        return f"{_CLASS_CONDITIONAL} {_NO_WORSE_THAN_CHANCE}"

    levels = "as listed by subgroup" if record.subgroups else f"m0={record.m0:.6g}, m1={record.m1:.6g}"
    if assumption is Assumption.BOUNDED_NOISE:
        about_noise = f"The noise is {levels} (as the audit bounds it)."
    else:
        about_noise = f"The noise is {levels} (or heavier). {_WHAT_LEVELS_ARE}"
    return f"{_CLASS_CONDITIONAL} {about_noise} {_NO_WORSE_THAN_CHANCE}"


def _about_rechecker(record: Record, epsilon: float) -> str:
    if not epsilon:
        return (
            f"The re-checked labels are right; {named('epsilon')} is the proved allowance for a re-checker "
            "who misses some."
        )
    look = record.second_look
    had_second_look = look is not None and look.unsettled < look.items
    who_misses = "The two looks together miss" if had_second_look else "The re-checker misses"
    where = ""
    if record.n_groups:
        where = " in any one group"
    elif record.subgroups:
        where = " in any one subgroup"
    return (
        f"{who_misses} at most {percent(epsilon)} of the truly protected items{where}, and no larger a share "
        f"of their protected answers is false: that is what {arg('epsilon', epsilon)} allows for."
    )


def _about_weights(record: Record, weighting: Weighting) -> Iterator[str]:
    design = record.design
    if design.rates_by == "item" and not design.pool:
        yield "Each item was drawn by lot at its given rate, and no kind of item had a lower one than those."
    if weighting.sampling_rates:
        rates = ", ".join(f"{rate:.3g} for {label}" for label, rate in weighting.sampling_rates)
        units = "Whole groups" if weighting.groups else "Items"
        how = (
            "" if design.split_method else ", each by its own lot; fixed counts make the promise approximate"
        )
        yield f"{units} were held out at the rates {rates}{how}."
        if weighting.groups:
            yield "Thinning them item by item voids it."
    elif weighting.audit and not design.rates_by:
        yield "Both labels were held out at the same rate."
    if weighting.groups:
        yield "Items may depend on each other in any way within a group."
