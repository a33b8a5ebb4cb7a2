"""The umbrella rule of Tong, Feng and Li (2018), which takes the labels as they are."""

from typing import NoReturn

from np_lightning.stats.binomial import Floats
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.record import Record
from np_lightning.stats.rules import counting
from np_lightning.stats.rules.interface import CLASS_CONDITIONAL, Choice, NoiseLevels, Rule
from np_lightning.stats.settings import Settings

_NO_AUDIT = "rule='original' has no use for an audit. Use rule='exact' or 'audited'."


class Original(Rule):
    title = "the original umbrella rule"
    needs_others = False

    def check_settings(self, settings: Settings) -> None:
        if settings.audit is not None:
            raise CalibrationError(_NO_AUDIT)

    def choose_audit(self, *_: object) -> NoReturn:
        raise CalibrationError(_NO_AUDIT)

    def prepare(self, labels: HeldOutLabels, settings: Settings) -> NoiseLevels:
        noise = NoiseLevels(settings.m0, settings.m1)
        counting.require_items(self, labels.n0, counting.LABELLED_PROTECTED, settings, noise)
        return noise

    def choose(self, scores: Floats, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Choice:
        protected = counting.sorted_where(scores, labels.is_protected)
        other = counting.sorted_where(scores, ~labels.is_protected)
        threshold = counting.order_statistic(protected, *counting.target(settings, noise))
        return counting.checked_choice(threshold, [protected], other, settings)

    def assumptions(self, record: Record) -> str:
        return CLASS_CONDITIONAL.format(levels="") if record.n1 else "No item of another class was seen."

    def condition(self, record: Record) -> str:
        return super().condition(record) if record.n1 else "If the held-out items are all truly protected"


RULE = Original()
