"""The weighted rule: one test for aimed audits, groups and unevenly sampled labels.

Each unit gets a Z whose mean has the sign of the true type I error less alpha, and Gaffke's test asks whether
that mean is negative. docs/weighted-rule.md has the proof.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import Estimate, weighted_share
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.record import Record, Weighting
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import CLASS_CONDITIONAL, Choice, NoiseLevels, Rule
from np_lightning.stats.rules.uniform_audit import drawn_by_label, require_uniform
from np_lightning.stats.sampling_rates import SplitRates, are_even
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import summarise_sized
from np_lightning.stats.weighting.design import AIMED, UNIFORM, WHOLE_GROUPS
from np_lightning.stats.weighting.search import lowest_safe_threshold
from np_lightning.stats.weighting.weights import Weights, checks_whole_groups, find_weights


class Weighted(Rule):
    title = "the weighted rule"
    uses_weights = True

    def choose_audit(self, *_: object) -> NoReturn:
        raise CalibrationError(
            "rule='weighted' aims its audit by the scores. Use np_lightning.plan_audit(scores, labels, "
            "budget, alpha=..., delta=...)."
        )

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        noise, audit = NoiseLevels(settings.m0, settings.m1), labels.audit
        require_uniform(labels, settings)
        if audit is not None and _audit_kind(labels) == UNIFORM:
            counting.require_items(
                self, int(audit.truly.sum()), "audited items that are truly protected", settings, noise
            )
        elif audit is None and labels.group is not None:
            groups = len(np.unique(labels.group[labels.is_protected]))
            counting.require_items(self, groups, "groups with items labelled protected", settings, noise)
        elif audit is None:
            counting.require_items(self, labels.n0, counting.LABELLED_PROTECTED, settings, noise)
        return noise

    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        alpha, delta = counting.target(settings, noise)
        protected, other = (
            counting.sorted_where(scores, side) for side in (labels.is_protected, ~labels.is_protected)
        )
        weights = find_weights(scores, labels, alpha, (protected, other))
        threshold = lowest_safe_threshold(weights.units, weights.kept, weights.released, weights.bound, delta)
        if threshold is None:
            blanks = ", answer the blank ones" if labels.audit and labels.audit.unanswered else ""
            raise CalibrationError(
                f"No threshold can be certified at alpha={alpha:g} and delta={delta:g}: the protected items "
                "that were seen weigh too little against one that could have gone unseen. Add held-out "
                f"items or groups, re-check more labels{blanks}, or raise alpha or delta."
            )
        if labels.sizes is None:
            choice = counting.checked_choice(threshold, [protected], other, settings)
        else:
            summary = summarise_sized(scores, labels.is_protected, labels.sizes, threshold)
            choice = Choice(threshold, summary.n0, summary, tuple(checks.chance_level(summary, threshold)))
        weighting = _weighting(weights, labels, np.array(choice.summary.cutoffs))
        return replace(choice, weighting=weighting).warned(*_warnings(scores, labels, settings))

    def summarise_at(
        self, threshold: float, scores: Floats, labels: HeldOutLabels, settings: Settings
    ) -> Choice:
        choice = super().summarise_at(threshold, scores, labels, settings)
        if labels.sizes is not None:
            choice = replace(
                choice, summary=summarise_sized(scores, labels.is_protected, labels.sizes, threshold)
            )
        weights = find_weights(scores, labels, settings.alpha)
        return replace(choice, weighting=_weighting(weights, labels, np.array(choice.summary.cutoffs)))

    def is_proved(self, record: Record) -> bool:
        return not _of(record).approximate

    def condition(self, record: Record) -> str:
        if record.audit:
            return ""
        return "If the labels are right" if _of(record).groups else super().condition(record)

    def cost_condition(self, record: Record) -> str:
        return "" if record.audit else "if the labels are right"

    def assumptions(self, record: Record) -> str:
        weighting, said = _of(record), []
        if not weighting.audit:
            said.append("The labels are right." if weighting.groups else CLASS_CONDITIONAL.format(levels=""))
        elif weighting.audit == UNIFORM:
            said.append("The audited items were drawn uniformly, and their re-checked labels are right.")
        else:
            said.append("The re-checked labels are right; the others may be wrong in any way.")
        if weighting.sampling_rates:
            rates = ", ".join(f"{rate:.3g} for {label}" for label, rate in weighting.sampling_rates)
            units, unless = (
                ("Whole groups", " Thinning them item by item voids it.")
                if weighting.groups
                else ("Items", "")
            )
            said.append(
                f"{units} were held out at the rates {rates}, each by its own lot; fixed counts make the "
                f"promise approximate.{unless}"
            )
        elif weighting.audit:
            said.append("Both labels were held out at the same rate.")
        if weighting.groups:
            said.append("Items may depend on each other in any way within a group.")
        return " ".join([*said, weighting.approximate]).strip()

    def type1_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        return weighted_share(np.array(_of(record).released0)[at], np.array(_of(record).size0)[at], risk)

    def type2_error(self, record: Record, risk: float, at: int | slice = slice(None)) -> Estimate:
        return weighted_share(1 - np.array(_of(record).released1)[at], np.array(_of(record).size1)[at], risk)

    def summary_noise(self, record: Record) -> NoiseLevels:
        """The mixes of the true classes that fit the labels' scores best. Aimed counts would mislead."""
        weighting, summary = _of(record), record.summary
        apart = np.subtract(weighting.released0, weighting.released1)
        if not record.audit or not apart.any():
            return NoiseLevels(record.m0, record.m1)
        m0, m1 = (
            float(np.clip((above / max(n, 1) - weighting.released1) @ apart / (apart @ apart), 0, 1))
            for above, n in zip(summary.counts(), (summary.n0, summary.n1), strict=True)
        )
        return NoiseLevels(m0, m1)

    def assumed_type1(self, record: Record) -> float:
        return _of(record).released0[record.threshold_position()]


def _of(record: Record) -> Weighting:
    if record.weighting is None:
        raise CalibrationError(
            "The stored calibration lacks its weighting, so it was edited. Calibrate again."
        )
    return record.weighting


def _audit_kind(labels: HeldOutLabels) -> str:
    if labels.audit is None:
        return ""
    if checks_whole_groups(labels):
        return WHOLE_GROUPS
    return labels.audit.design.kind if labels.audit.design else UNIFORM


def _weighting(weights: Weights, labels: HeldOutLabels, cutoffs: Floats) -> Weighting:
    found = weights.released_shares(cutoffs)
    shares = [tuple(share.round(7).tolist()) for share, _ in found]
    sizes = [tuple(size.round(1).tolist()) for _, size in found]
    rates = labels.sampling_rates
    return Weighting(
        _audit_kind(labels),
        0 if labels.group is None else int(labels.group.max()) + 1,
        labels.sizes is not None,
        () if rates is None or are_even(rates) else tuple(rates.items()),
        _unproved(labels),
        *shares,
        *sizes,
    )


def _planned_without_groups(labels: HeldOutLabels) -> bool:
    several_in_one = labels.group is not None and labels.group.max() + 1 < len(labels.group)
    return several_in_one and _audit_kind(labels) in (AIMED, UNIFORM)


def _unproved(labels: HeldOutLabels) -> str:
    rates = labels.sampling_rates
    if _planned_without_groups(labels):
        return "The promise is approximate, since the audit was drawn from single items, not from groups."
    labels_weigh = labels.audit is not None or len(labels.coding.protected) > 1
    if isinstance(rates, SplitRates) and (labels_weigh or labels.group is not None):
        return "The promise is approximate, since the split fixed how many items of each label were held out."
    if rates is not None and labels.group is not None and not are_even(rates):
        scales = labels.item_scales()
        if np.any(
            np.abs((np.bincount(labels.group, scales) / np.bincount(labels.group))[labels.group] - scales)
            > 1e-9
        ):
            return (
                "The promise is approximate, since some groups mix labels that were sampled at "
                "different rates."
            )
    return ""


def _warnings(scores: Floats, labels: HeldOutLabels, settings: Settings) -> Iterator[str]:
    audit = labels.audit
    if audit is None:
        if settings.m0 < 1 and labels.group is not None:
            yield (
                f"m0={settings.m0:g} says that some labels are wrong, but with groups the promise is proved "
                "for right labels alone. Re-check some groups: plan_audit(..., groups=...)."
            )
        return
    if audit.unanswered:
        yield (
            f"{len(audit.unanswered)} of the audit's items were left blank. Each is counted as a miss "
            "wherever it could be one, which keeps the promise but raises the type II error. Answer every "
            "one."
        )
    if audit.design is None:
        yield from drawn_by_label(labels, settings)
        if labels.group is None:  # the test takes the items for independent
            yield from checks.audit_selection(replace(audit, unanswered=[]), scores, labels.is_protected)
    if _planned_without_groups(labels):
        yield (
            "The audit was drawn without the groups, so the promise is approximate, and a group counts "
            "by its share of protected items. For a proved one, draw it with plan_audit(..., groups=...)."
        )


RULE = Weighted()
