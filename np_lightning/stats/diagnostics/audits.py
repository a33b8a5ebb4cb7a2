"""Checks on an audit: whether it is the sample that it is taken for, and what its answers say.

Scores are low for the protected class.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import Floats, at_least, at_most
from np_lightning.stats.maths.noise import CLEAN
from np_lightning.stats.maths.seeds import MIXED_SEEDS, is_sorted
from np_lightning.stats.maths.summary import rank_test, summarise
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.phrasing import first_few
from np_lightning.stats.problem.checked_items import CheckedItems
from np_lightning.stats.problem.draws import BY_LABEL, UNIFORMLY, likely_seeds, redo, unplanned_positions
from np_lightning.stats.problem.sample import NoiseClaim, Sample
from np_lightning.stats.promise.guarantee import Guarantee
from np_lightning.stats.records.audit_counts import AuditCounts

_FALSE_ALARM = 0.005
_EARLY_FALSE_ALARM = 1e-5
_FEWEST_TO_COMPARE = 3  # scores
_FEWEST_OF_EACH_LABEL = 15  # answers, to judge whether they go with the labels


def check_audit_labels(sample: Sample, guarantee: Guarantee, seed: int) -> Iterator[Diagnostic]:
    """Make the checks that need no scores."""
    yield from unrelated_answers(sample.checked)
    if guarantee.holds_for_any_noise:
        yield from _drawn_by_label(sample, seed)


def check_audit(scores: Floats, sample: Sample, guarantee: Guarantee) -> Iterator[Diagnostic]:
    """Check an audit against what the guarantee takes for granted of it."""
    checked = sample.checked
    if checked is None:
        return
    if guarantee.allows_for_design:
        yield from _check_weighted_audit(checked, scores, sample)
        return
    blank = checked.unanswered
    if blank:
        positions = first_few(blank, 10)
        yield diagnose("audit-blanks", blank=len(blank), asked=len(checked.rows), positions=positions)
    yield from picked_by_score(checked, scores, sample.is_protected)
    yield from _against_claim(checked.counts(), sample.noise)
    if guarantee.uses_noise_levels:
        yield from _against_noise_model(checked, scores)


def _check_weighted_audit(checked: CheckedItems, scores: Floats, sample: Sample) -> Iterator[Diagnostic]:
    if checked.unanswered:
        yield diagnose("audit-blanks-counted", blank=len(checked.unanswered))
    # A plan may pick by score, and the comparison takes the items for independent.
    if checked.design is None and sample.group is None and not sample.pool:
        yield from picked_by_score(checked, scores, sample.is_protected)
    if sample.is_audited_across_groups:
        yield diagnose("audit-without-groups")


def _against_claim(counts: AuditCounts, claim: NoiseClaim) -> Iterator[Diagnostic]:
    """Test the claimed m0 and m1 against the answers."""
    if (claim.m0, claim.m1) == CLEAN:  # the defaults, which claim nothing
        return
    levels = (
        ("m0", claim.m0, counts.true0, counts.checked0),
        ("m1", claim.m1, counts.true1, counts.checked1),
    )
    for level, claimed, n_protected, n_checked in levels:
        chance_of_as_few = at_most(n_protected, n_checked, claimed)
        chance_of_as_many = at_least(n_protected, n_checked, claimed)
        if min(chance_of_as_few, chance_of_as_many) >= _FALSE_ALARM:
            continue
        found_fewer = chance_of_as_few < chance_of_as_many
        is_noisier = found_fewer if level == "m0" else not found_fewer
        yield diagnose(
            "audit-contradicts-levels",
            level=level,
            verdict="understates" if is_noisier else "overstates",
            claim=claimed,
            found=n_protected,
            checked=n_checked,
            share=n_protected / n_checked,
        )


def _against_noise_model(checked: CheckedItems, scores: Floats) -> Iterator[Diagnostic]:
    """Test class-conditional noise, under which a true class scores alike whichever label it was given."""
    checked_scores = scores[checked.positions]
    for in_class in (checked.truly, ~checked.truly):
        if _differ(checked_scores[in_class & checked.labelled], checked_scores[in_class & ~checked.labelled]):
            yield diagnose("audit-contradicts-noise-model")
            return


def picked_by_score(
    checked: CheckedItems, scores: Floats, is_protected: NDArray[np.bool_]
) -> Iterator[Diagnostic]:
    """Test whether, within each label, the audited items score like the rest."""
    is_checked = np.zeros(len(scores), dtype=bool)
    is_checked[checked.positions] = True
    for has_label in (is_protected, ~is_protected):
        if _differ(scores[has_label & is_checked], scores[has_label & ~is_checked]):
            yield diagnose("audit-picked-by-score")
            return


def _differ(first: Floats, second: Floats) -> bool:
    """Tell whether two sets of scores differ, by a two-sided rank test."""
    if min(len(first), len(second)) < _FEWEST_TO_COMPARE:
        return False
    _, standard_errors = rank_test(summarise([np.sort(first)], np.sort(second)))
    return bool(2 * special.ndtr(-abs(standard_errors)) < _FALSE_ALARM)


def _drawn_by_label(sample: Sample, seed: int) -> Iterator[Diagnostic]:
    """Spot a draw by label under an unknown seed: it has the same count of each label under any."""
    asked = unplanned_positions(sample)
    n_protected = int(sample.is_protected[asked].sum())
    share = sample.n0 / len(sample.labels)
    # A count within a standard error of a uniform draw's would do no harm.
    if (n_protected - share * len(asked)) ** 2 <= share * (1 - share) * len(asked):
        return
    seeds = likely_seeds(sample, seed)
    if asked in redo(UNIFORMLY, sample, len(asked), seeds):
        return
    by_label = redo(BY_LABEL, sample, len(asked), seeds)
    if any(sample.is_protected[positions].sum() == n_protected for positions in by_label):
        yield diagnose("audit-drawn-by-label", count=n_protected)


def fixed_ranks(scores: Floats, sample: Sample, seed: int = 0) -> Iterator[Diagnostic]:
    """Spot an audit of sorted rows whose seed was not mixed with the data, for want of the scores."""
    if sample.checked is None or not is_sorted(scores, sample.is_protected):
        return
    if sample.design is not None:
        is_fixed = sample.design.seed < MIXED_SEEDS and len(sample.checked.rows) < len(scores)
    else:
        asked = unplanned_positions(sample)
        is_fixed = bool(asked) and asked in redo((*BY_LABEL, *UNIFORMLY), sample, len(asked), {0, seed})
    if is_fixed:
        yield diagnose("audit-fixed-ranks")


def unrelated_answers(checked: CheckedItems | None) -> Iterator[Diagnostic]:
    """Spot answers that went to the wrong positions, and so have nothing to do with the labels there."""
    if checked is None:
        return
    counts = checked.counts()
    if min(counts.checked0, counts.checked1) < _FEWEST_OF_EACH_LABEL:
        return
    share0, share1 = counts.levels()
    pooled = (counts.true0 + counts.true1) / (counts.checked0 + counts.checked1)
    standard_error = (pooled * (1 - pooled) * (1 / counts.checked0 + 1 / counts.checked1)) ** 0.5
    if share0 - share1 <= min(0.25, 2.5 * standard_error):
        yield diagnose("audit-unrelated", share0=share0, share1=share1)


def of_early_items(checked: CheckedItems, sample: Sample) -> Iterator[Diagnostic]:
    """Spot a uniform audit that did not grow as the data accumulated. The bound is Massart's."""
    positions = checked.positions
    n_items = len(sample.labels)
    share_of_audit = np.arange(1, len(positions) + 1) / len(positions)
    lead = share_of_audit - (positions + 1) / n_items
    n_units = len(positions) if sample.group is None else len(np.unique(sample.group[positions]))
    if np.exp(-2 * n_units * lead.max(initial=0) ** 2) < _EARLY_FALSE_ALARM:
        worst = lead.argmax()
        yield diagnose(
            "audit-of-early-items", share=share_of_audit[worst], first=positions[worst] + 1, items=n_items
        )
