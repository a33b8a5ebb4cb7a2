"""Checks on an audit: whether it is the sample that it is taken for, and what its answers say."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_lightning.stats.maths.binomial import Floats, at_least, at_most
from np_lightning.stats.maths.seeds import MIXED_SEEDS, is_sorted
from np_lightning.stats.maths.summary import rank_test, summarise
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.phrasing import first_few
from np_lightning.stats.problem.audit import Audit
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import CLEAN, Target
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.rules.interface import Rule
from np_lightning.stats.rules.proof import is_audited_by_item
from np_lightning.stats.rules.uniform_audit import draws, likely_seeds, unplanned_positions

_FALSE_ALARM = 0.005
_EARLY_FALSE_ALARM = 1e-5


def check_audit(scores: Floats, sample: Sample, rule: Rule, target: Target) -> Iterator[Diagnostic]:
    audit = sample.audit
    if audit is None:
        return
    blank = audit.unanswered
    if blank and rule.uses_weights:
        yield diagnose("audit-blanks-counted", blank=len(blank))
    elif blank:
        yield diagnose(
            "audit-blanks", blank=len(blank), asked=len(audit.asked()), positions=first_few(blank, 10)
        )
    # The weighted rule allows for a design, and the test takes the items for independent.
    if not rule.uses_weights or (audit.design is None and sample.group is None and not sample.pool):
        yield from picked_by_score(audit, scores, sample.is_protected)
    if not rule.uses_weights:
        yield from _against_claim(audit.counts(), target.m0, target.m1)
    elif is_audited_by_item(sample):
        yield diagnose("audit-without-groups")
    if rule.corrects_noise:
        yield from _against_noise_model(audit, scores)


def _against_claim(counts: AuditCounts, m0: float, m1: float) -> Iterator[Diagnostic]:
    if (m0, m1) == CLEAN:  # the defaults, which claim nothing
        return
    for level, claim, found, checked, noisier_if_fewer in (
        ("m0", m0, counts.true0, counts.checked0, True),
        ("m1", m1, counts.true1, counts.checked1, False),
    ):
        fewer, more = at_most(found, checked, claim), at_least(found, checked, claim)
        if min(fewer, more) < _FALSE_ALARM:
            verdict = "understates" if (fewer < more) == noisier_if_fewer else "overstates"
            figures = {"claim": claim, "found": found, "checked": checked, "share": found / checked}
            yield diagnose("audit-contradicts-levels", level=level, verdict=verdict, **figures)


def _differ(first: Floats, second: Floats) -> bool:
    if min(len(first), len(second)) < 3:
        return False
    _, z = rank_test(summarise([np.sort(first)], np.sort(second)))
    return bool(2 * special.ndtr(-abs(z)) < _FALSE_ALARM)


def _against_noise_model(audit: Audit, scores: Floats) -> Iterator[Diagnostic]:
    """Under class-conditional noise, a true class scores alike whichever label it was given."""
    checked, classes = scores[audit.positions], (audit.truly, ~audit.truly)
    if any(_differ(checked[true & audit.labelled], checked[true & ~audit.labelled]) for true in classes):
        yield diagnose("audit-contradicts-noise-model")


def picked_by_score(audit: Audit, scores: Floats, is_protected: NDArray[np.bool_]) -> Iterator[Diagnostic]:
    """Within each label, the audited items should score like the rest."""
    checked = np.zeros(len(scores), dtype=bool)
    checked[audit.positions] = True
    if any(
        _differ(scores[side & checked], scores[side & ~checked]) for side in (is_protected, ~is_protected)
    ):
        yield diagnose("audit-picked-by-score")


def drawn_by_label(sample: Sample, target: Target) -> Iterator[Diagnostic]:
    """Under any seed, a draw by label has the same count of each. A uniform one seldom hits just that."""
    asked = unplanned_positions(sample)
    count, share = int(sample.is_protected[asked].sum()), sample.n0 / len(sample.labels)
    # A count within a standard error of a uniform draw's would do no harm.
    if (count - share * len(asked)) ** 2 <= share * (1 - share) * len(asked):
        return
    by_label, uniform = (
        draws(sample, len(asked), likely_seeds(sample, target), kind) for kind in (True, False)
    )
    if asked not in uniform and any(sample.is_protected[draw].sum() == count for draw in by_label):
        yield diagnose("audit-drawn-by-label", count=count)


def fixed_ranks(scores: Floats, sample: Sample, target: Target) -> Iterator[Diagnostic]:
    """An audit of sorted rows whose seed was not mixed with the data, for want of the scores."""
    if sample.audit is None or not is_sorted(scores, sample.is_protected):
        return
    if sample.design is not None:
        is_fixed = sample.design.seed < MIXED_SEEDS and len(sample.audit.asked()) < len(scores)
    else:
        asked = unplanned_positions(sample)
        is_fixed = bool(asked) and any(
            asked in draws(sample, len(asked), {0, target.seed}, kind) for kind in (True, False)
        )
    if is_fixed:
        yield diagnose("audit-fixed-ranks")


def unrelated_answers(audit: Audit | None) -> Iterator[Diagnostic]:
    """Answers that went to the wrong positions have nothing to do with the labels there."""
    counts = audit.counts() if audit else None
    if counts is None or min(counts.checked0, counts.checked1) < 15:
        return
    share0, share1 = counts.levels()
    pooled = (counts.true0 + counts.true1) / (counts.checked0 + counts.checked1)
    error = (pooled * (1 - pooled) * (1 / counts.checked0 + 1 / counts.checked1)) ** 0.5
    if share0 - share1 <= min(0.25, 2.5 * error):
        yield diagnose("audit-unrelated", share0=share0, share1=share1)


def of_early_items(audit: Audit, sample: Sample) -> Iterator[Diagnostic]:
    """As data accumulate, a uniform audit must grow with them. The bound is Massart's."""
    audited, n_items = audit.positions, len(sample.labels)
    shares = np.arange(1, len(audited) + 1) / len(audited)
    lead = shares - (audited + 1) / n_items
    units = len(audited) if sample.group is None else len(np.unique(sample.group[audited]))
    if np.exp(-2 * units * lead.max(initial=0) ** 2) < _EARLY_FALSE_ALARM:
        at = lead.argmax()
        yield diagnose("audit-of-early-items", share=shares[at], first=audited[at] + 1, items=n_items)
