"""One threshold that keeps the promise in every subgroup.

Each is calibrated alone at the full delta, and the most cautious threshold is taken. That fails some subgroup
only if it fails the one that truly needs the most caution, whose own threshold must then have failed too.
"""

from dataclasses import replace

import numpy as np

from np_lightning.stats.calibrating.prepared import Prepared
from np_lightning.stats.calibrating.recording import record_of
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError, errors_about
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spec import Target
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.record import Subgroup
from np_lightning.stats.rules.interface import Choice, NoiseLevels, find_rule
from np_lightning.stats.rules.original import RULE as WITHOUT_OTHERS
from np_lightning.stats.rules.uniform_audit import require_uniform

_MOST_SUBGROUPS = 1000


class BySubgroup:
    """As `Prepared`.

    `noise` is the mean of the subgroups' levels, which serves the pooled estimates alone.
    """

    def __init__(self, sample: Sample, target: Target) -> None:
        self.rule, self.target = find_rule(target.rule), replace(target, m0=1.0, m1=0.0)
        if not self.rule.corrects_noise:
            require_uniform(sample, target)
        self.parts: dict[int, Prepared] = {}
        sizes, refusals = [], []
        for index, name in promised_subgroups(sample, sample.audit is not None).items():
            own = sample.of_subgroup(index)
            rule = self.rule if own.n1 or not self.rule.corrects_noise else WITHOUT_OTHERS
            try:
                self.parts[index] = Prepared.of(rule, own, target.in_subgroup(name))
            except CalibrationError as error:
                refusals.append((name, error))
            sizes.append((own.n0, own.n1 + 1e-9))
        if refusals:
            (name, cause), others = refusals[0], [other for other, _ in refusals[1:]]
            likewise = f" So too for {others[:12]}." if others else ""
            remedy = "Or merge small subgroups."
            if sample.design is not None and not sample.design.data.subgroups:
                remedy += f" The plan lacked the {named('subgroups')}: give them to {function('plan_audit')}."
            raise type(cause)(f"In the subgroup {name!r}: {cause}{likewise} {remedy}")
        levels = [(part.noise.m0, part.noise.m1) for part in self.parts.values()]
        m0, m1 = np.average(levels, axis=0, weights=sizes).round(6).tolist()
        risk = max(part.noise.audit_delta for part in self.parts.values())
        self.noise = NoiseLevels(m0, m1, risk) if m1 < m0 else NoiseLevels(1.0, 0.0, risk)

    def choose(self, scores: Floats, sample: Sample) -> tuple[Choice, list[Diagnostic]]:
        items = {
            index: (scores[sample.in_subgroup(index)], sample.of_subgroup(index)) for index in self.parts
        }
        alone, diagnostics = {}, []
        for index, part in self.parts.items():
            name = sample.subgroup_names[index]
            with errors_about(f"In the subgroup {name!r}"):
                alone[index], own = part.choose(*items[index])
            diagnostics += [diagnostic.within(subgroup=name) for diagnostic in own]
        strictest = max(alone.values(), key=lambda choice: choice.threshold)
        found = tuple(
            self._subgroup(index, choice.threshold, strictest.threshold, *items[index])
            for index, choice in alone.items()
        )
        pooled = self.rule.summarise_at(strictest.threshold, scores, sample, self.target)
        return replace(pooled, n_threshold=strictest.n_threshold, subgroups=found), diagnostics

    def _subgroup(self, index: int, alone: float, shared: float, scores: Floats, sample: Sample) -> Subgroup:
        part = self.parts[index]
        choice = part.rule.summarise_at(shared, scores, sample, part.target)
        record = record_of(choice, sample, part.noise, part.target)
        type1 = self.rule.type1_error(record, 0.025, record.threshold_position())
        return Subgroup(
            sample.subgroup_names[index],
            record.n0,
            record.n1,
            record.m0,
            record.m1,
            sample.coding.orient(alone),
            float(type1.value),
            (float(type1.low), float(type1.high)),
            record.type2 if record.summary.n1 else None,
            record.type2_interval,
        )


def _label_counts(sample: Sample) -> np.ndarray:
    assert sample.subgroup is not None
    sides = sample.is_protected, ~sample.is_protected
    return np.array(
        [np.bincount(sample.subgroup[side], minlength=len(sample.subgroup_names)) for side in sides]
    )


def _follow_the_labels(sample: Sample) -> bool:
    """Whether the subgroups are classes, as when each of several protected ones is to get its own bound."""
    counts = _label_counts(sample)
    are_classes = np.count_nonzero(counts[0]) > 1 or matching(
        sample.coding.protected[0], sample.subgroup_names
    )
    return bool(sample.n1 and are_classes and not counts.min(0).any())


def promised_subgroups(sample: Sample, has_audit: bool) -> dict[int, str]:
    """Their names by their numbers: all but classes that are not protected."""
    names = sample.subgroup_names
    if len(names) > _MOST_SUBGROUPS:
        raise CalibrationError(
            f"There are {len(names):,} subgroups, past the limit of {_MOST_SUBGROUPS:,}. Each needs enough "
            f"items for a promise of its own. For patients and the like, use {arg('groups')}."
        )
    by_class, counts = _follow_the_labels(sample), _label_counts(sample)
    if by_class and has_audit:
        raise CalibrationError(
            "The subgroups follow the labels, which the audit takes to be partly wrong, so a mislabelled "
            "item would fall outside every promise. Calibrate once for each class, with that class "
            "protected."
        )
    present = np.flatnonzero(counts[0] | (not by_class)).tolist()
    empty = [names[index] for index in present if not counts[:, index].any()]
    if empty:
        raise CalibrationError(
            f"Every label in the subgroups {empty[:12]} is ignored, so nothing can be promised there. Label "
            "some of their items, or remove them."
        )
    return {index: names[index] for index in sorted(present, key=lambda index: names[index].rjust(20))}
