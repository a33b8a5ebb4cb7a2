"""Both errors of a stored threshold on new items, and the test of whether the first exceeds alpha."""

from dataclasses import replace

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.estimates import Estimate, share, unmix, weighted_share
from np_lightning.stats.evaluation import Evaluation
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.noise import type1_weight, type2_weight
from np_lightning.stats.record import Record
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sequential import anytime_p_value
from np_lightning.stats.summary import summarise_sides
from np_lightning.stats.weighting.weights import find_weights, lowest_value

_TAIL = 0.025


def with_errors(
    start: Evaluation, c: Record, scores: Floats, items: HeldOutLabels, m0: float, m1: float
) -> Evaluation:
    """`scores` are low for the protected class."""
    if items.audit is not None and not len(items.audit.positions):
        return start
    threshold = c.coding.orient(c.threshold)
    (type1, interval1), (type2, interval2) = _errors(scores, threshold, items, m0, m1)
    basis, notes = "The labels are right.", []
    if items.audit is not None:
        drawn = "at the given sampling rates" if items.sampling_rates else "without regard to their labels"
        basis = f"The re-checked labels are right, and the items were drawn {drawn}."
    elif m0 < 1 and type1 is not None:
        raw = np.mean(scores[items.is_protected] > threshold)
        basis = (
            f"The verdict: that the noise is no heavier than m0={m0:.4g}. The estimates: that it is exactly "
            f"m0={m0:.4g}, m1={m1:.4g}, by class alone. With less noise the type I error is higher, up to "
            f"{raw:.1%}."
        )
        if any(checks.overstated_noise(summarise_sides(scores, items.is_protected), m0, m1)):
            notes.append(
                f"The scores show less noise than m0={m0:.4g} and m1={m1:.4g} claim, so the type I error is "
                "understated, and a broken promise can go unseen. By the labels as they are, it is "
                f"{raw:.1%}."
            )
    estimates = {"type1": type1, "type1_interval": interval1, "type2": type2, "type2_interval": interval2}
    return replace(start, basis=basis, warnings=(*start.warnings, *notes), **estimates)  # type: ignore[arg-type]


def with_verdict(start: Evaluation, c: Record, scores: Floats, items: HeldOutLabels, m0: float) -> Evaluation:
    if not (items.is_protected if items.audit is None else items.audit.truly).any():
        return start
    threshold = c.coding.orient(c.threshold)

    def p_value(m0: float) -> float:
        bound = 1 - m0 * (1 - c.alpha)  # at worst, every wrongly labelled item counts as a miss
        weights = find_weights(scores, items, bound)
        values = weights.units.sums(weights.kept, weights.released, np.full(len(weights.kept), threshold))
        return anytime_p_value(*values, lowest_value(items, bound))

    found, notes = p_value(m0), []
    known = _purity_at_calibration(c)
    if found <= start.risk and not items.audit and m0 == 1 > known > 0 and p_value(known) > start.risk:
        # An estimate is too low half of the time, and a too low m0 hides misses, so none is offered.
        remedy = f"m0={c.m0:.3g}, or an audit" if c.m0 < 1 else "an audit of them"
        notes.append(
            "These labels were taken as right. If they are as noisy as the held-out ones, that alone may "
            f"explain the verdict: pass {remedy}."
        )
    return replace(start, broken=found <= start.risk, p_value=found, warnings=(*start.warnings, *notes))


def _purity_at_calibration(c: Record) -> float:
    """The m0 that accounts for the wrong labels which the calibration knew of."""
    if c.audit and c.weighting:  # an aimed audit's plain counts are no sample of the labels
        return find_rule(c.rule).summary_noise(c).levels()[0]
    return min(c.m0, c.audit.levels()[0] if c.audit and c.audit.checked0 else 1)


def _errors(
    scores: Floats, threshold: float, items: HeldOutLabels, m0: float, m1: float
) -> list[tuple[float | None, tuple[float, float]]]:
    audit = items.audit
    truly = items.is_protected if audit is None else audit.truly
    if items.group is None and not items.sampling_rates and (audit is None or audit.design is None):
        released = (scores if audit is None else scores[audit.positions]) > threshold
        above = [share(released[side].sum(), max(side.sum(), 1), _TAIL) for side in (truly, ~truly)]
    else:
        shares = find_weights(scores, items, 0.5).released_shares(np.array([threshold]))
        above = [weighted_share(rate[0], size[0], _TAIL) for rate, size in shares]
    below = [Estimate(1 - part.value, 1 - part.high, 1 - part.low) for part in above]
    estimates = (
        unmix(above[0], above[1], type1_weight(m0, m1)),
        unmix(below[1], below[0], type2_weight(m0, m1)),
    )
    seen = [truly.any(), not truly.all()]
    known = [own and (all(seen) or (m0, m1) == (1, 0)) for own in seen]
    return [
        (float(e.value), (float(e.low), float(e.high))) if own else (None, (0.0, 1.0))
        for e, own in zip(estimates, known, strict=True)
    ]
