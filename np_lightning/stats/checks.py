"""Checks on a calibration. Each yields warnings that name a cause and a fix."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from np_lightning.stats.audit import Audit, AuditCounts
from np_lightning.stats.binomial import Floats, at_least, at_most
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.sampling_rates import SplitRates, are_even
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import ScoreSummary, rank_test, summarise

_FALSE_ALARM = 0.02
_AUDIT_FALSE_ALARM = 0.005
_TAIL_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9])

WRONG_WAY = (
    "The scores point the wrong way: the protected class lies on the side that the threshold gives away. "
    "Higher scores must mean label 1, or, with more than two classes, not protected. Negate the scores, or "
    "name the label that they point to with `higher`."
)


def beyond_doubt(area: float, z: float) -> bool:
    """Whether the scores point the wrong way so plainly that turning them round costs none of delta.

    Between this and `point_the_wrong_way` lie six standard errors, so no distribution of scores
    can get a threshold in both directions with more than negligible probability.
    """
    return z < -10 and area < 0.4


def point_the_wrong_way(area: float, z: float) -> bool:
    return z < -4 and area < 0.48


def chance_level(summary: ScoreSummary, threshold: float) -> Iterator[str]:
    area, z = rank_test(summary)
    above0, above1 = summary.counts_at(threshold)
    if point_the_wrong_way(area, z):
        yield WRONG_WAY
    elif z < 2.33:
        yield (
            "The model is no better than chance on the held-out labels (area under the ROC curve "
            f"{area:.2f}), so expect a type II error near 1 - alpha; if it is worse than chance, the "
            "promise can fail. Train a better model, and check that scores and labels are in the same "
            "order."
        )
    elif above1 / summary.n1 <= above0 / summary.n0:
        yield (
            "The model is no better than chance at the threshold: it releases no more of the other items "
            "than of the protected ones. If it is worse than chance there, the promise can fail. Raise "
            "alpha, add held-out items, or train a better model."
        )


def ties(protected_parts: Sequence[Floats], other: Floats, threshold: float, alpha: float) -> Iterator[str]:
    def tied(part: Floats) -> int:
        return int(np.searchsorted(part, threshold, side="right") - np.searchsorted(part, threshold))

    tied0, tied1 = sum(map(tied, protected_parts)), tied(other)
    large = tied0 > alpha / 5 * sum(map(len, protected_parts)) or tied1 > 0.02 * len(other)
    if large and tied0 + tied1 >= 5:
        yield (
            f"{tied0 + tied1} held-out scores tie at the threshold. They all count as protected, which "
            "raises the type II error, and any change of rounding could move them all across. Use raw "
            "float32 logits, not probabilities, rounded or half-precision scores."
        )


def overstated_noise(summary: ScoreSummary, m0: float, m1: float) -> Iterator[str]:
    """Whether the claimed levels imply a negative share of a true class in a tail of the scores.

    Under the claim, any range of scores holds at least (1 - m0) / (1 - m1) times as large a share of the
    items labelled protected as of the others, and at least m1 / m0 times the other way round.
    """
    n0, n1 = summary.n0, summary.n1
    above0, above1 = summary.counts()
    tails = (
        (above0[::-1], above1[::-1], n0 * (1 - m0), n1 * (1 - m1), n1),
        (n1 - above1, n0 - above0, n1 * m1, n0 * m0, n0),
    )
    for stray, native, stray_weight, native_weight, n_native in tails:
        total = stray + native
        picks = np.minimum(np.searchsorted(total, _TAIL_SHARES * n_native), len(total) - 1)
        chance = at_most(stray[picks], total[picks], stray_weight / (stray_weight + native_weight))
        if chance.min() < _FALSE_ALARM / (2 * len(picks)):
            yield (
                f"More noise is claimed than the scores allow: m0={m0:.6g} and m1={m1:.6g} would put more "
                "mislabelled items among the most confident scores than there are. Overstated noise, or "
                "noise that favours hard items, voids the promise. Raise m0 and lower m1, or re-check some "
                'labels (plan_audit) and use rule="weighted".'
            )
            return


def audit_against_claim(counts: AuditCounts, m0: float, m1: float) -> Iterator[str]:
    if (m0, m1) == (1, 0):  # the defaults, which claim nothing
        return
    for name, claim, found, checked, noisier_if_fewer in (
        ("m0", m0, counts.true0, counts.checked0, True),
        ("m1", m1, counts.true1, counts.checked1, False),
    ):
        fewer, more = at_most(found, checked, claim), at_least(found, checked, claim)
        if min(fewer, more) < _AUDIT_FALSE_ALARM:
            verdict = "understates" if (fewer < more) == noisier_if_fewer else "overstates"
            yield (
                f"The audit contradicts the claimed {name}={claim:g}: it found {found} of {checked} "
                f"({found / checked:.3f}), so the claim {verdict} the noise. The threshold rests on the "
                f"audit; correct {name} wherever else you use it."
            )


def _differ(first: Floats, second: Floats) -> bool:
    if min(len(first), len(second)) < 3:
        return False
    _, z = rank_test(summarise([np.sort(first)], np.sort(second)))
    return bool(2 * special.ndtr(-abs(z)) < _AUDIT_FALSE_ALARM)


def audit_against_noise_model(audit: Audit, scores: Floats) -> Iterator[str]:
    """Under class-conditional noise, a true class scores alike whichever label it was given."""
    checked = scores[audit.positions]
    if any(
        _differ(checked[true & audit.labelled], checked[true & ~audit.labelled])
        for true in (audit.truly, ~audit.truly)
    ):
        yield (
            "The audit contradicts class-conditional noise: mislabelled items score differently from "
            "rightly labelled items of the same true class, as when people mislabel the hard ones. The "
            'promise is not proved for such labels. Use rule="weighted" or rule="audited", with an audit '
            "made for it."
        )


def audit_selection(audit: Audit, scores: Floats, is_protected: np.ndarray) -> Iterator[str]:
    """Every item should be answered, and within each label the audited ones should score like the rest."""
    if audit.unanswered:
        listed = ", ".join(map(str, audit.unanswered[:10])) + (", ..." if len(audit.unanswered) > 10 else "")
        yield (
            f"{len(audit.unanswered)} of the audit's {len(audit.unanswered) + len(audit.positions)} items "
            f"were left blank (positions {listed}). Skipping the hard items biases the audit and can void "
            "the promise. Answer every one."
        )
    checked = np.zeros(len(scores), dtype=bool)
    checked[audit.positions] = True
    if any(
        _differ(scores[group & checked], scores[group & ~checked]) for group in (is_protected, ~is_protected)
    ):
        yield (
            "The audited items score differently from the rest. An audit that was picked by score, or that "
            "skips hard items, voids the promise. Re-check exactly the items that choose_audit gives."
        )


def unweighted_sample(labels: HeldOutLabels, settings: Settings) -> Iterator[str]:
    """For a rule that takes the held-out items as a plain sample, when they can be seen not to be one."""
    if labels.group is not None and labels.group.max() + 1 < 0.99 * len(labels.group):
        yield (
            f"The {len(labels.group):,} held-out items come from {labels.group.max() + 1:,} groups, but "
            f"rule={settings.rule!r} takes them as independent, so its promise can fail far more often than "
            'delta. Use rule="weighted", which allows for groups.'
        )
    rates = labels.sampling_rates
    given = rates.own if isinstance(rates, SplitRates) else rates
    if given and not are_even(given):
        yield (
            f"The labels were sampled at different rates, which rule={settings.rule!r} does not allow for. "
            "If mislabelled items score unlike the rest of their class, that voids the promise. Use "
            'rule="weighted" with an audit.'
        )


def audit_of_other_items(labels: HeldOutLabels) -> Iterator[str]:
    """Answers that went to the wrong positions have nothing to do with the labels there."""
    counts = labels.audit.counts() if labels.audit else None
    if counts is None or min(counts.checked0, counts.checked1) < 15:
        return
    share0, share1 = counts.levels()
    pooled = (counts.true0 + counts.true1) / (counts.checked0 + counts.checked1)
    if share0 - share1 <= min(
        0.25, 2.5 * (pooled * (1 - pooled) * (1 / counts.checked0 + 1 / counts.checked1)) ** 0.5
    ):
        yield (
            f"The audit's answers have little to do with the labels: {share0:.0%} of the items labelled "
            f"protected truly are, and {share1:.0%} of the others. If they belong to other items, as when a "
            "data frame's index is taken for positions, the promise is void. Check that."
        )
