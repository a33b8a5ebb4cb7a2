"""The reader that every way in shares. A way in only gathers arrays and `Settings`, and hands them over."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.diagnostics.labels import more_columns_than_classes
from np_lightning.stats.diagnostics.scale import check_scale
from np_lightning.stats.inputs.answers import as_planned, read_audit
from np_lightning.stats.inputs.arrays import as_scores, key_indices, key_text, scores_for
from np_lightning.stats.inputs.head_columns import as_pandas, head_names, in_order, one_per_head
from np_lightning.stats.inputs.labels import (
    held_out_label_map,
    ignored_by_another_spelling,
    ignored_labels,
    known_labels,
    new_label_map,
    which_are_known,
)
from np_lightning.stats.inputs.masks import MaskScores, as_pixels
from np_lightning.stats.inputs.per_head import SINGLE, audits_per_head
from np_lightning.stats.inputs.pool import answers_as_labels, are_of_a_pool, pool_scores
from np_lightning.stats.inputs.rates import are_by_item, item_scales, read_sampling
from np_lightning.stats.inputs.series import audit_by_position, check_row_order
from np_lightning.stats.inputs.spec import read_spec, require_audit_for
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.problem.rates import NO_SPLIT, OwnSplit, Sampling, are_even
from np_lightning.stats.problem.sample import Sample, numbered
from np_lightning.stats.problem.spec import HeadName, Spec, Target
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import planned_among
from np_lightning.stats.records.record import Record
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import MULTILABEL, PLANNED_RULE, Settings

T = TypeVar("T")
Stored = Mapping[HeadName, Record | None]


@dataclass(frozen=True)
class Head:
    """One head's held-out items.

    Attributes:
        scores: One for each item that was given, ignored ones too, on the user's scale.
        diagnostics: What reading them brought up.
        stand_ins: The finite values that took the place of infinite scores, if there were any.
    """

    target: Target
    sample: Sample
    scores: Floats
    diagnostics: list[Diagnostic]
    stand_ins: tuple[float, ...] = ()

    def never_flagged(self, sample: Sample) -> float | None:
        """The score of items that no threshold flags, on the rules' scale. `sample` knows the direction."""
        return max(map(sample.coding.orient, self.stand_ins), default=None)


class Problem:
    """Scores, labels and settings, read as far as all heads share them. `held_out` reads one head's.

    Args:
        scores: None before training, when the labels alone are checked. Or the `MaskScores` of masks, whose
            `labels` are then their classes.
        labels: None if all are protected, or if an audit is to give them all.
        columns: The width of the model's output, if `scores` were reduced from it already.
        split: How one of our splits held the items out.
        from_model: Whether we ran the model ourselves. An infinite score is then an overflow.
        stored: The calibration, if these are new items for it.
    """

    def __init__(
        self,
        scores: Any,
        labels: Any,
        settings: Settings,
        columns: int | None = None,
        split: OwnSplit = NO_SPLIT,
        stored: Stored | None = None,
        from_model: bool = False,
    ) -> None:
        self.settings, self.columns, self.split = settings, columns, split
        self.diagnostics = check_row_order(scores, labels, settings)
        self._may_be_infinite = not from_model
        self.score_columns: Sequence[Any] = ()
        names: Sequence[HeadName] = SINGLE
        self._scores, self._labels = {names[0]: scores}, {names[0]: labels}
        if settings.task == MULTILABEL:
            names = self._take_apart(scores, labels, stored or {})
        self._audits = dict(zip(names, audits_per_head(settings.audit, names), strict=True))
        self.group, self.subgroup, self.subgroup_names = self._read_keys(names[0])
        self.item_scales, rates = None, settings.sampling_rates
        if rates is not None and are_by_item(rates, self.n_items(names[0])):
            self.item_scales = item_scales(rates, self.n_items(names[0]))
            self.settings = settings = settings._replace(sampling_rates=to_numpy(rates))
        self.spec, guesses = read_spec(settings, names, self.subgroup_names)
        self.diagnostics += guesses
        self._given_scores, self._pool = dict(self._scores), 0
        if stored is None and are_of_a_pool(settings.audit):
            self._keep_those_answered()

    def _keep_those_answered(self) -> None:
        rules = {target.rule for target in self.spec.calibrated().values()}
        if (
            rules != {PLANNED_RULE}
            or self.settings.sampling_rates is not None
            or not are_even(self.split.rates or {0: 1})
        ):
            raise CalibrationError(
                f"An audit that was planned without labels needs {arg('rule', PLANNED_RULE)}, and items that "
                "were all held out at the same rate."
            )
        plan = planned_among(self.settings.audit)[0].plan
        assert plan is not None
        asked = np.array(plan.positions)

        def keep(name: HeadName) -> None:
            scores, keys = self._scores[name], (self.group, self.subgroup)
            self._labels[name], self._audits[name] = answers_as_labels(
                scores, self._audits[name], *keys, self.spec
            )
            self._scores[name] = as_scores(scores, may_be_infinite=self._may_be_infinite)[asked]

        self.each_head(keep)
        self._pool, self.split = plan.n_rows, NO_SPLIT
        self.group = None if self.group is None else numbered(self.group[asked])[0]
        self.subgroup = None if self.subgroup is None else self.subgroup[asked]
        if plan.inclusion:
            self.item_scales = item_scales(plan.inclusion, len(asked))

    def _take_apart(self, scores: Any, labels: Any, stored: Stored) -> tuple[str, ...]:
        """Into a column for each head, whose names are the result."""
        tables = {"label": as_pandas(labels), "score": as_pandas(scores)}
        names = head_names(self.settings.head_names, [own for own in tables.values() if own is not None])
        found: dict[str, dict[HeadName, Any]] = {}
        for kind, values in tables.items():
            found[kind] = dict.fromkeys(names)
            if values is None:
                continue
            values, guesses = in_order(values, names, kind, stored)
            self.diagnostics += guesses
            found[kind] = dict(zip(names, one_per_head(values, names, kind).T, strict=True))
            if kind == "score":
                self.score_columns = list(getattr(values, "columns", ()))
            elif hasattr(values, "iloc"):  # an audit may go by their index
                found[kind] = {name: values.iloc[:, at] for at, name in enumerate(names)}
        self._scores, self._labels = found["score"], found["label"]
        return names

    def n_items(self, name: HeadName) -> int:
        items = self._labels[name] if self._scores[name] is None else self._scores[name]
        if not isinstance(items, Sized):
            raise CalibrationError(f"Expected a list or an array with an entry per item, not {items!r:.60}.")
        return len(items)

    def _read_keys(self, name: HeadName) -> tuple[Ints | None, Ints | None, tuple[str, ...]]:
        groups, subgroups = self.settings.groups, self.settings.subgroups
        group = None if groups is None else key_indices(groups, self.n_items(name), "groups")[0]
        subgroup, names = (
            (None, []) if subgroups is None else key_indices(subgroups, self.n_items(name), "subgroups")
        )
        return group, subgroup, tuple(map(key_text, names))

    def each_head(self, step: Callable[[HeadName], T]) -> dict[HeadName, T]:
        """`step` for each head that is not left out. A refusal names every head that fails."""
        results, failures = {}, {}
        for name in self.spec.calibrated():
            try:
                results[name] = step(name)
            except CalibrationError as error:
                if name is None:
                    raise
                failures[name] = error
        if failures:
            raise _refusal(failures, self.spec)
        return results

    def given_scores(self) -> Floats:
        """As they were given, less the heads that are left out, which may have none."""
        found = [
            as_scores(self._given_scores[name], may_be_infinite=self._may_be_infinite)
            for name in self.spec.calibrated()
        ]
        return np.column_stack(found) if self.spec.is_multilabel else found[0]

    def unlabelled(self, name: HeadName) -> Floats:
        """The scores, for planning the audit that is to label the items."""
        return pool_scores(self._scores[name])

    def held_out(self, name: HeadName) -> Head:
        given, labels, target = self._scores[name], self._labels[name], self.spec.calibrated()[name]
        require_audit_for(target.rule, self._audits[name])
        rule = find_rule(target.rule)
        if self.item_scales is not None and not rule.uses_weights:
            raise CalibrationError(
                f"Only {arg('rule', 'weighted')} allows for a sampling rate per item. Use that."
            )
        needs_others = not rule.takes_protected_alone(self.group is not None or self.item_scales is not None)
        if isinstance(given, MaskScores):
            return self._pixels(given, labels, target)
        scores = (
            np.zeros(self.n_items(name))
            if given is None
            else as_scores(given, may_be_infinite=self._may_be_infinite)
        )
        if scores.ndim not in (1, 2):
            raise CalibrationError(
                f"Expected one score, or one row of logits, per item; got shape {scores.shape}."
            )
        labels = np.full(len(scores), self.spec.protected[0]) if labels is None else labels
        values, known = known_labels(labels, self.spec.ignore, self.spec.protected)
        _require_one_each(scores, values)
        columns = scores.shape[1] if scores.ndim == 2 else self.columns
        classes = distinct(values)
        if self._pool and any(
            matching(own, classes) for own in self.spec.protected
        ):  # a rare one may not turn up
            classes += [own for own in self.spec.protected if not matching(own, classes)]
        label_map = held_out_label_map(sorted(classes), self.spec, columns, needs_others)
        sample, diagnostics = self._sample(name, values, known, label_map, self.spec.higher is not None)
        if known is not None:
            diagnostics += ignored_by_another_spelling(labels, known, self.spec.ignore)
        if scores.ndim == 2:  # columns that were reduced already have been checked where they came from
            diagnostics += more_columns_than_classes(sample)
        scores, stand_ins = with_stand_ins(label_map.coding.reduce(scores))
        return Head(target, sample, scores, diagnostics, stand_ins)

    def _pixels(self, masks: MaskScores, labels: Any, target: Target) -> Head:
        if self.settings.audit is not None or self.settings.sampling_rates is not None:
            raise CalibrationError(
                "Masks and tokens cannot be combined with an audit or with sampling_rates. Leave those out."
            )
        classes = distinct(known_labels(labels, self.spec.ignore)[0])
        label_map, nothing = (
            held_out_label_map(classes, self.spec, self.columns, True),
            np.zeros(0, dtype=bool),
        )
        images = Sample(label_map, nothing, nothing, None, self.group, self.subgroup, self.subgroup_names)
        images = replace(images, sampling=Sampling(split_method=self.split.method))
        scores, sample = as_pixels(masks, images)
        return Head(target, sample, scores, [])

    def new_items(self, name: HeadName, record: Record) -> tuple[Floats, Sample | None, list[Diagnostic]]:
        """As `held_out`, in the classes and direction of a `record`. Without labels, there is no sample."""
        if self._audits[name] is not None:
            require_audit_for(PLANNED_RULE, self._audits[name])
        given, labels = (
            as_scores(self._scores[name], may_be_infinite=self._may_be_infinite),
            self._labels[name],
        )
        scores = scores_for(record, given)
        if scores.ndim != 1 or not len(scores):
            advice = (
                " For masks, flatten them, and pass each pixel's image as `groups`." if given.ndim > 2 else ""
            )
            raise CalibrationError(
                f"Expected one score per item, but got scores of shape {given.shape}.{advice}"
            )
        ignore, classes = self.spec.ignore, LabelMap.of(record).sides
        diagnostics = check_scale(record, given, scores)
        # A head that has not been labelled yet need not hold up the others.
        if labels is None or (name is not None and not which_are_known(labels, ignore, classes)[1].any()):
            return scores, None, diagnostics
        values, known = known_labels(labels, ignore, classes)
        _require_one_each(scores, values)
        label_map, unseen = new_label_map(record, distinct(values), ignore)
        sample, guesses = self._sample(name, values, known, label_map, True)
        return scores, sample, [*diagnostics, *unseen, *guesses]

    def unit_sizes(self, n_items: int) -> NDArray:
        """How many of the population each independent unit, a group or an item, stands for."""
        scales = np.ones(n_items) if self.item_scales is None else self.item_scales
        return scales if self.group is None else np.bincount(self.group, scales)

    def _sample(
        self,
        name: HeadName,
        labels: NDArray,
        known: NDArray | None,
        label_map: LabelMap,
        knows_direction: bool,
    ) -> tuple[Sample, list[Diagnostic]]:
        is_protected = label_map.is_protected(labels)
        given, guesses = audit_by_position(self._audits[name], self._labels[name])
        audit = None if given is None else read_audit(given, is_protected, label_map)
        sample = Sample(
            label_map, labels, is_protected, audit, self.group, self.subgroup, self.subgroup_names
        )
        sample = as_planned(
            replace(sample, own_scales=self.item_scales, pool=self._pool), known, knows_direction
        )
        has_rates = self.settings.sampling_rates is not None or self.item_scales is not None
        if not has_rates and self.split == NO_SPLIT and sample.design is None:
            return sample, guesses
        uses_weights = find_rule(self.spec.calibrated()[name].rule).uses_weights
        labels_weigh = uses_weights and (audit is not None or len(label_map.protected) > 1)
        rates = self.settings.sampling_rates
        sampling = read_sampling(rates, self.split, distinct(labels), sample.design, labels_weigh)
        if self.item_scales is not None:
            sampling = replace(sampling, largest_item_scale=float(self.item_scales.max()))
        return replace(sample, sampling=sampling), guesses


def read_new_items(stored: Stored, scores: Any, labels: Any, risk: float = 0.05, **given: Any) -> Problem:
    """`given` are the `Settings` that describe these items. The heads, which share the `risk`, are stored."""
    first = next(record for record in stored.values() if record is not None)
    settings = Settings(first.alpha, risk, rule=PLANNED_RULE, protected=first.coding.protected, **given)
    settings = settings._replace(ignore=(*first.ignore, *ignored_labels(settings.ignore)))
    if None not in stored:
        settings = settings._replace(
            alpha=[record and record.alpha for record in stored.values()],
            task=MULTILABEL,
            head_names=list(stored),
            leave_out=[name for name, record in stored.items() if record is None],
        )
    return Problem(scores, labels, settings, stored=stored)


def _require_one_each(scores: Floats, labels: NDArray) -> None:
    if len(scores) != len(labels):
        raise CalibrationError(
            f"There are {len(scores)} scores but {len(labels)} labels. Give one of each per item."
        )


def _refusal(failures: Mapping[str, CalibrationError], spec: Spec) -> CalibrationError:
    causes: dict[str, list[str]] = {}
    for name, error in failures.items():
        causes.setdefault(str(error), []).append(repr(name))
    lines = [f"Head {', '.join(names)}: {cause}" for cause, names in causes.items()]
    if any(isinstance(error, TooFewItems) for error in failures.values()):
        without = [name for name, target in spec.targets.items() if target is None or name in failures]
        lines.append(f"To go without them, pass {arg('leave_out', without)}.")
        share = next(iter(spec.calibrated().values())).delta
        if share < spec.delta:
            lines[-1] += (
                f" Each head gets {share:.3g} of {arg('delta', spec.delta)}; with {arg('joint', False)}, all "
                "of it."
            )
    return CalibrationError("\n".join(lines))
