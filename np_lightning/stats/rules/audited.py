"""The original umbrella rule on the truly protected items of a uniform audit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats, Ints
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.record import Record
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Rule, choice_at
from np_lightning.stats.rules.uniform_audit import drawn_by_label, require_uniform
from np_lightning.stats.sampling_rates import SplitRates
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
                "Split with equal held_out shares, or use rule='weighted', which allows for the split."
            )

    def choose_audit(self, is_protected: NDArray[np.bool_], budget: int, rng: np.random.Generator) -> Ints:
        return rng.choice(len(is_protected), budget, replace=False)

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        assert labels.audit is not None
        require_uniform(labels, settings)
        if (
            isinstance(labels.sampling_rates, SplitRates)
            and labels.group is None
            and not labels.sampling_rates.own
        ):
            self.check_split(
                sorted({round(rate, 3) for rate in labels.sampling_rates.values()}, reverse=True)
            )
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
            *drawn_by_label(labels, settings),
            *checks.audit_selection(audit, scores, labels.is_protected),
            *checks.audit_against_claim(audit.counts(), settings.m0, settings.m1),
        )

    def summarise_at(
        self, threshold: float, scores: Floats, labels: HeldOutLabels, settings: Settings
    ) -> Choice:
        assert labels.audit is not None
        return choice_at(threshold, scores[labels.audit.positions], labels.audit.truly)

    def summary_noise(self, record: Record) -> NoiseLevels:
        return NoiseLevels(1.0, 0.0)

    def condition(self, record: Record) -> str:
        return ""

    def cost_condition(self, record: Record) -> str:
        return ""

    def assumptions(self, record: Record) -> str:
        return (
            "The audited items were drawn uniformly, from data held out without regard to its labels, and "
            "their re-checked labels are right."
        )


RULE = Audited()
