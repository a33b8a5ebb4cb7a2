"""The original umbrella rule on the truly protected items of a uniform audit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.audit import Audit, AuditCounts
from np_lightning.stats.binomial import Floats, Ints, at_least, at_most
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.record import Record
from np_lightning.stats.rules import RULES, counting
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule, find_rule
from np_lightning.stats.seeds import generator
from np_lightning.stats.settings import Settings


class Audited(Rule):
    title = "the audited rule"
    needs_audit = True
    summary_classes = "truly"

    def check_settings(self, settings: Settings) -> None:
        if settings.audit is None:
            raise CalibrationError(
                "rule='audited' needs re-checked labels. Pick items with np_lightning.choose_audit(labels, "
                "budget, rule='audited') and pass audit={position: true label}."
            )

    def check_split(self, held_out_shares: Any) -> None:
        """This rule takes the held-out items for a plain sample; the others condition on the labels."""
        if isinstance(held_out_shares, tuple | list) and len(set(held_out_shares)) > 1:
            raise CalibrationError(
                f"rule='audited' needs the same share of each label held out, not {held_out_shares[0]:.3g} "
                f"and {held_out_shares[1]:.3g}: otherwise mislabelled items are under- or over-represented. "
                "Split with equal held_out shares, or use rule='exact' with the audit."
            )

    def choose_audit(self, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
        return rng.choice(len(is_protected), budget, replace=False)

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        assert labels.audit is not None
        _require_uniform(labels.audit, labels, settings.seed)
        noise, found = NoiseLevels(settings.m0, settings.m1), int(labels.audit.truly.sum())
        counting.require_items(self, found, "audited items that are truly protected", settings, noise)
        return noise

    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        audit = labels.audit
        assert audit is not None
        protected, other = (
            counting.sorted_where(scores[audit.positions], side) for side in (audit.truly, ~audit.truly)
        )
        threshold = counting.order_statistic(protected, *counting.target(settings, noise))
        return counting.checked_choice(threshold, [protected], other, settings).warned(
            *checks.audit_selection(audit, scores, labels.is_protected),
            *checks.audit_against_claim(audit.counts(), settings.m0, settings.m1),
        )

    def summary_noise(self, m0: float, m1: float, audit: AuditCounts | None) -> NoiseLevels:
        return NoiseLevels(1.0, 0.0)

    def assumptions(self, record: Record) -> str:
        return (
            "The audited items were drawn uniformly, from data held out without regard to its labels, and "
            "their re-checked labels are right."
        )


def _require_uniform(audit: Audit, labels: HeldOutLabels, seed: int) -> None:
    """Refuse an audit that `choose_audit` drew by label, or whose mix no uniform draw would give."""
    total, asked = labels.n0 + labels.n1, sorted([*audit.positions.tolist(), *audit.unanswered])
    by_label = (
        sorted(rule.choose_audit(labels.is_protected, len(asked), generator(likely_seed, "audit")).tolist())
        for rule in map(find_rule, RULES)
        if rule.corrects_noise
        for likely_seed in {0, seed}
    )
    checked0, checked, expected = int(audit.labelled.sum()), len(audit.positions), labels.n0 / total
    chance = min(at_most(checked0, checked, expected), at_least(checked0, checked, expected))
    if chance < 1e-5 or (len(asked) < total - 10 and asked in by_label):
        raise CalibrationError(
            "rule='audited' needs a uniform audit, but this one was chosen by label: "
            f"{checked0 / checked:.0%} of the audited items are labelled protected, against "
            f"{expected:.0%} of all. Pick them with choose_audit(..., rule='audited'), or use this audit "
            "with rule='exact'."
        )


RULE = Audited()
