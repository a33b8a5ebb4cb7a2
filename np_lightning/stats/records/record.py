"""The facts of a calibration, as plain data. `Calibration` adds what can be done with them."""

from dataclasses import dataclass, field
from typing import Any

from np_lightning.stats.maths.cut import Cut
from np_lightning.stats.maths.summary import ScoreSummary
from np_lightning.stats.messages.diagnostic import Diagnosed, Diagnostic
from np_lightning.stats.records.audit_counts import AuditCounts
from np_lightning.stats.records.coding import Coding, Label
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.records.scoring import Scoring
from np_lightning.stats.records.stored_form import added_in, beside_the_record

# Why a design is not proved. Records hold them, so their words never change.
FIXED_COUNTS = "The promise is approximate, since the split fixed how many items of each label were held out."
AUDIT_BY_ITEM = "The promise is approximate, since the audit was drawn from single items, not from groups."
MIXED_RATES = "The promise is approximate, since some groups mix labels that were sampled at different rates."


@dataclass(frozen=True)
class SampleDesign:
    """How the held-out items were drawn, if not as a plain sample.

    Attributes:
        split_method: That of our split, if one held them out.
        rates_by: "label" or "item", if the user gave uneven sampling rates.
        unproved: Why the proof does not cover this design, if it does not.
        pool: How many unlabelled items they were drawn from, if an audit gave all the labels.
    """

    split_method: str | None = None
    rates_by: str = ""
    unproved: str = ""
    pool: int = added_in(1, 0)


@dataclass(frozen=True)
class SecondLook:
    """Where an audit's first answers differ from the labels, or are blank, and what was done about it.

    Attributes:
        items: How many such answers there were, and `unsettled` how many have had no second look.
        done: Whether there was a second look, and it left none out.
        changed: How many answers it overturned or filled in.
        type2_if_settled: About the lowest type II error that settling the rest could give; None if no lower.
    """

    items: int
    unsettled: int
    done: bool
    changed: int
    type2_if_settled: float | None


@dataclass(frozen=True)
class Weighting:
    """What the weighted rule counted.

    Attributes:
        audit: "aimed", "uniform" or "whole groups"; empty without an audit.
        groups: How many there were, or 0. `masks` says that their items are pixels.
        approximate: Why the proof does not cover this design, if it does not.
        released0, released1: The estimated share of each true class above each of the summary's cutoffs.
        size0, size1: The number of independent items that would give each share as precisely.
    """

    audit: str
    groups: int
    masks: bool
    sampling_rates: tuple[tuple[Label, float], ...]
    approximate: str
    released0: tuple[float, ...] = field(repr=False)
    released1: tuple[float, ...] = field(repr=False)
    size0: tuple[float, ...] = field(repr=False)
    size1: tuple[float, ...] = field(repr=False)


@dataclass(frozen=True)
class Subgroup:
    """One subgroup's part in a calibration. Its errors are estimates at the shared threshold.

    Attributes:
        threshold: The one that it would have got alone.
        m0, m1: The noise levels that were applied to it.
    """

    name: str
    n0: int
    n1: int
    m0: float
    m1: float
    threshold: float
    type1: float
    type1_interval: tuple[float, float]
    type2: float | None
    type2_interval: tuple[float, float]


@dataclass(frozen=True)
class Request:
    """What a calibration was asked for, which its checkpoint keeps for the next one.

    Attributes:
        settings: As plain arguments. With heads, one that may differ is a mapping by their names.
        given: The names of those that the user gave.
        supplied: The names of the arguments that it rests on but cannot store, such as `groups`.
    """

    settings: dict[str, Any]
    given: tuple[str, ...]
    supplied: tuple[str, ...]


@dataclass(frozen=True)
class Upgrade:
    """What a record of an earlier release holds in another form, as it was worked out on loading.

    The record's own fields stay as they were, so that it is written back, and hashed, as it was stored.

    Attributes:
        design: Its `sample_design`.
        decisions: As the user spells them.
        merged_classes: The named classes that make up the protected label.
    """

    design: SampleDesign | None = None
    decisions: tuple[Label, Label] | None = None
    merged_classes: tuple[Label, ...] = ()


@dataclass(frozen=True)
class Record(Diagnosed):
    """The facts of one threshold. `Calibration` documents the fields."""

    threshold: float
    rule: str
    alpha: float
    delta: float
    m0: float
    m1: float
    epsilon: float
    seed: int | None
    n0: int
    n1: int
    n_threshold: int
    type2: float | None
    type2_interval: tuple[float, float]
    coding: Coding
    summary: ScoreSummary = field(repr=False)
    warnings: tuple[str, ...] = ()
    audit: AuditCounts | None = None
    audit_delta: float = 0.0
    scoring: Scoring | None = None
    class_names: tuple[str, str] | None = None
    score_column: str | None = None
    name: str | None = None
    weighting: Weighting | None = added_in(2)
    ignore: tuple[Label, ...] = added_in(2, ())
    n_ignored: int = added_in(2, 0)
    classes: tuple[tuple[Label, int], ...] = added_in(2, ())
    subgroups: tuple[Subgroup, ...] = added_in(2, ())
    class_codes: tuple[tuple[Label, int], ...] = added_in(2, ())
    provenance: Provenance | None = beside_the_record()
    diagnostics: tuple[Diagnostic, ...] = beside_the_record(())
    request: Request | None = beside_the_record()
    sample_design: SampleDesign | None = beside_the_record()
    precision: float | None = beside_the_record()
    prevalence: float | None = beside_the_record()
    second_look: SecondLook | None = beside_the_record()
    _upgrade: Upgrade = beside_the_record(Upgrade())

    @property
    def cut(self) -> Cut:
        """The threshold with its direction, for the user's scores."""
        return Cut(self.threshold, flags_high=self.coding.mirrored)

    @property
    def oriented_cut(self) -> Cut:
        """The threshold for scores that were made low for the protected class, as the summary's are."""
        return Cut(self.coding.orient(self.threshold))

    @property
    def design(self) -> SampleDesign:
        """How the held-out items were drawn; all defaults for a plain sample."""
        return self.sample_design or self._upgrade.design or SampleDesign()

    @property
    def rates_by(self) -> str:
        """Whether the user gave uneven sampling rates by "label" or by "item"; empty if none."""
        return self.design.rates_by

    @property
    def n_groups(self) -> int:
        """How many groups the promise is an average over; 0 if it is about single items."""
        return self.weighting.groups if self.weighting else 0

    @property
    def decisions(self) -> tuple[Label, Label]:
        """What is answered for a flagged item, and for a released one."""
        return self._upgrade.decisions or self.coding.decisions

    @property
    def merged_classes(self) -> tuple[Label, ...]:
        """The named classes that a data module merged into the protected label."""
        merged = tuple(name for name, label in self.class_codes if label in self.coding.protected)
        return self._upgrade.merged_classes or merged

    def threshold_position(self) -> int:
        """Return where the threshold stands among the summary's cutoffs."""
        return self.summary.cutoffs.index(self.coding.orient(self.threshold))

    def counts_at_threshold(self) -> tuple[int, int]:
        """Return how many of the summary's protected and other items are decided as not protected."""
        return self.summary.counts_at(self.coding.orient(self.threshold))
