"""One threshold that keeps the promise in every subgroup.

Each is calibrated alone at the full delta, and the most cautious threshold is taken. That fails some subgroup
only if it fails the one that truly needs the most caution, whose own threshold must then have failed too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from np_lightning.stats import checks
from np_lightning.stats.binomial import Floats
from np_lightning.stats.errors import CalibrationError, errors_about
from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import subgroup_key
from np_lightning.stats.record import Subgroup
from np_lightning.stats.recording import record_of
from np_lightning.stats.rules.interface import Choice, NoiseLevels, Prepared, find_rule
from np_lightning.stats.rules.original import RULE as WITHOUT_OTHERS
from np_lightning.stats.rules.uniform_audit import drawn_by_label, require_uniform
from np_lightning.stats.settings import Settings
from np_lightning.stats.summary import rank_test, summarise_sides

_MOST_SUBGROUPS = 1000


class BySubgroup:
    """As `Prepared`.

    `noise` is the mean of the subgroups' levels, which serves the pooled estimates alone.
    """

    def __init__(self, labels: HeldOutLabels, settings: Settings) -> None:
        self.rule, self.settings = find_rule(settings.rule), settings._replace(m0=1.0, m1=0.0)
        if not self.rule.corrects_noise:
            require_uniform(labels, settings)
        self.parts: dict[int, Prepared] = {}
        sizes, refusals = [], []
        for index, name in promised_subgroups(labels).items():
            own = labels.among(labels.in_subgroup(index))
            own_settings = settings._replace(**levels_of(name, settings))
            rule = self.rule if own.n1 or not self.rule.corrects_noise else WITHOUT_OTHERS
            try:
                self.parts[index] = Prepared(rule, rule.prepare(own, own_settings), own_settings)
            except CalibrationError as error:
                refusals.append((name, error))
            sizes.append((own.n0, own.n1 + 1e-9))
        if refusals:
            (name, cause), others = refusals[0], [other for other, _ in refusals[1:]]
            likewise = f" So too for {others[:12]}." * bool(others)
            raise CalibrationError(f"In the subgroup {name!r}: {cause}{likewise} Or merge small subgroups.")
        levels = [(part.noise.m0, part.noise.m1) for part in self.parts.values()]
        m0, m1 = np.average(levels, axis=0, weights=sizes).round(6).tolist()
        risk = max(part.noise.audit_delta for part in self.parts.values())
        self.noise = NoiseLevels(m0, m1, risk) if m1 < m0 else NoiseLevels(1.0, 0.0, risk)

    def choose(self, scores: Floats, labels: HeldOutLabels) -> Choice:
        by_label = summarise_sides(scores, labels.is_protected)
        if labels.n1 and checks.point_the_wrong_way(*rank_test(by_label)):
            return Choice(0.0, 0, by_label, (checks.WRONG_WAY,))
        members = {index: labels.in_subgroup(index) for index in self.parts}
        items = {index: (scores[own], labels.among(own)) for index, own in members.items()}
        alone, notes = {}, dict[str, list[str]]()
        for index, part in self.parts.items():
            with errors_about(f"In the subgroup {labels.subgroup_names[index]!r}"):
                alone[index] = part.choose(*items[index])
            for note in alone[index].warnings:
                notes.setdefault(note, []).append(labels.subgroup_names[index])
        strictest = max(alone.values(), key=lambda choice: choice.threshold)
        found = tuple(
            self._subgroup(index, choice.threshold, strictest.threshold, *items[index])
            for index, choice in alone.items()
        )
        pooled = self.rule.summarise_at(strictest.threshold, scores, labels, self.settings)
        return replace(pooled, n_threshold=strictest.n_threshold, subgroups=found).warned(
            *(f"In {', '.join(map(repr, names))}: {note}" for note, names in notes.items())
        )

    def _subgroup(
        self, index: int, alone: float, shared: float, scores: Floats, labels: HeldOutLabels
    ) -> Subgroup:
        part = self.parts[index]
        choice = part.rule.summarise_at(shared, scores, labels, part.settings)
        record = record_of(choice, labels, part.noise, part.settings)
        type1 = self.rule.type1_error(record, 0.025, record.threshold_position())
        return Subgroup(
            labels.subgroup_names[index],
            record.n0,
            record.n1,
            record.m0,
            record.m1,
            labels.coding.orient(alone),
            float(type1.value),
            (float(type1.low), float(type1.high)),
            record.type2 if record.summary.n1 else None,
            record.type2_interval,
        )


def _label_counts(labels: HeldOutLabels) -> np.ndarray:
    assert labels.subgroup is not None
    sides = labels.is_protected, ~labels.is_protected
    return np.array(
        [np.bincount(labels.subgroup[side], minlength=len(labels.subgroup_names)) for side in sides]
    )


def _follow_the_labels(labels: HeldOutLabels) -> bool:
    """Whether the subgroups are classes, as when each of several protected ones is to get its own bound."""
    counts, named = _label_counts(labels), set(map(subgroup_key, labels.subgroup_names))
    are_classes = np.count_nonzero(counts[0]) > 1 or subgroup_key(labels.coding.protected[0]) in named
    return bool(labels.n1 and are_classes and not counts.min(0).any())


def promised_subgroups(labels: HeldOutLabels) -> dict[int, str]:
    """Their names by their numbers: all but classes that are not protected."""
    names = labels.subgroup_names
    if len(names) > _MOST_SUBGROUPS:
        raise CalibrationError(
            f"There are {len(names):,} subgroups, past the limit of {_MOST_SUBGROUPS:,}. Each needs enough "
            "items for a promise of its own. For patients and the like, use `groups`."
        )
    by_class, counts = _follow_the_labels(labels), _label_counts(labels)
    if by_class and labels.audit is not None:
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


def levels_of(name: str, settings: Settings) -> dict[str, Any]:
    if not isinstance(settings.m0, Mapping):
        return {"m0": 1.0, "m1": 0.0}
    return {"m0": settings.m0.get(subgroup_key(name), 1.0), "m1": settings.m1.get(subgroup_key(name), 0.0)}


def require_known_subgroups(labels: HeldOutLabels, settings: Settings) -> None:
    if not isinstance(settings.m0, Mapping):
        return
    if labels.subgroup is None:
        raise CalibrationError("Noise levels by subgroup need `subgroups`, with a key per item.")
    unknown = sorted(set(settings.m0) - set(map(subgroup_key, labels.subgroup_names)))
    if unknown:
        raise CalibrationError(
            f"There are noise levels for {unknown}, but the subgroups are {list(labels.subgroup_names)[:20]}."
        )


def doubts_about_all(labels: HeldOutLabels, settings: Settings) -> Iterator[str]:
    """What no subgroup can see by itself."""
    if not find_rule(settings.rule).corrects_noise:
        yield from drawn_by_label(labels, settings)
    elif not isinstance(settings.m0, Mapping) and settings.m0 < 1 and labels.audit is None:
        yield (
            "The pooled m0 and m1 were not applied: they overstate the noise in any subgroup where the "
            "protected class is more common or is labelled better. The promise holds without them, at a "
            "higher type II error. Give each subgroup its own, as in m0={'north': 0.9, 'south': 0.97}, "
            "or an audit."
        )
