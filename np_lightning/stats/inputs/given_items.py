"""The first step of reading: take what a user gave apart by head, and read what all heads share.

A single label is the case of one head, whose name is None. `held_out.py` and `new_items.py` then read each
head's scores and labels.
"""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.answers import as_planned, read_answers
from np_lightning.stats.inputs.arrays import as_scores, key_indices, key_text
from np_lightning.stats.inputs.data_settings import read_label_settings, read_noise_claims
from np_lightning.stats.inputs.head_columns import as_pandas, head_names, in_order, one_per_head
from np_lightning.stats.inputs.labels import LabelSettings
from np_lightning.stats.inputs.per_head import audits_per_head, left_out_heads
from np_lightning.stats.inputs.rates import are_by_item, item_scales, read_sampling
from np_lightning.stats.inputs.series import audit_by_position, check_row_order
from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError, TooFewItems
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.problem.rates import NO_SPLIT, OwnSplit
from np_lightning.stats.problem.sample import NoiseClaim, Sample
from np_lightning.stats.records.record import Record
from np_lightning.stats.settings import MULTILABEL, SINGLE, DataSettings, HeadName

Result = TypeVar("Result")
StoredHeads = Mapping[HeadName, Record | None]  # None for a head that was left out


class Origin(NamedTuple):
    """What a way in knows of the items, beyond what the user says.

    Attributes:
        from_model: Whether we ran the model ourselves. An infinite score is then an overflow.
        columns: The width of the model's output, if the scores were reduced from it already.
        split: How one of our splits held the items out.
    """

    from_model: bool = False
    columns: int | None = None
    split: OwnSplit = NO_SPLIT


FROM_USER = Origin()


@dataclass(frozen=True)
class GivenHead:
    """One head's part of the input. Only its `noise` has been checked.

    Attributes:
        scores: None before training, when the labels alone are read. For masks, their `MaskScores`.
        labels: None if all items are protected, or if an audit is to give the labels. For masks, the classes.
        audit: None if there is none.
    """

    scores: Any
    labels: Any
    audit: Any
    noise: NoiseClaim


@dataclass(frozen=True)
class GivenItems:
    """The input, read as far as all heads share it.

    Attributes:
        names: Of all the heads, in their order.
        heads: Those that are not left out, by name.
        group, subgroup: Each item's key as a number. `subgroup_names` has the subgroups' names.
        label_rates: The user's sampling rates, if they go by label.
        item_scales: How many of the population each item stands for, if each has a sampling rate.
        score_columns: Those of a data frame that the heads' scores came from.
        diagnostics: The guesses that reading took.
        pool: How many unlabelled items these were drawn from, if their labels are an audit's answers.
    """

    names: Sequence[HeadName]
    heads: Mapping[HeadName, GivenHead]
    label_settings: LabelSettings
    origin: Origin
    group: Ints | None
    subgroup: Ints | None
    subgroup_names: tuple[str, ...]
    label_rates: Any
    item_scales: Floats | None
    score_columns: Sequence[Any]
    diagnostics: list[Diagnostic]
    pool: int = 0

    @property
    def has_heads(self) -> bool:
        return self.label_settings.has_heads

    @property
    def has_rates(self) -> bool:
        return self.label_rates is not None or self.item_scales is not None

    @property
    def n_items(self) -> int:
        first = next(iter(self.heads.values()))
        return _count_items(first.scores, first.labels)

    def scores_of(self, name: HeadName) -> Floats:
        """Return a head's scores as floats, in the shape that they were given in."""
        return as_scores(self.heads[name].scores, may_be_infinite=not self.origin.from_model)

    def all_scores(self) -> Floats:
        """Return the scores with a column for each head that is not left out, if there are heads."""
        by_head = [self.scores_of(name) for name in self.heads]
        return np.column_stack(by_head) if self.has_heads else by_head[0]

    def each_head(self, step: Callable[[HeadName], Result], if_too_few: str = "") -> dict[HeadName, Result]:
        """Run `step` for each head that is not left out, and return its results by name.

        A refusal names every head that fails, and has the code of the first. If one has too few items, it
        ends with the advice `if_too_few`.
        """
        if not self.has_heads:
            return {None: step(None)}
        results = {}
        failures = {}
        for name in self.heads:
            try:
                results[name] = step(name)
            except CalibrationError as error:
                failures[name] = error
        if failures:
            raise self._refusal(failures, if_too_few)
        return results

    def sample(
        self,
        name: HeadName,
        labels: NDArray,
        is_known: NDArray[np.bool_] | None,
        label_map: LabelMap,
        is_direction_known: bool,
    ) -> tuple[Sample, list[Diagnostic]]:
        """Join a head's labels, once they are read, with its audit, keys and rates. Also return any guess.

        `is_known` tells the labels that are not ignored; None if all are.
        """
        head = self.heads[name]
        is_protected = label_map.is_protected(labels)
        audit, guesses = audit_by_position(head.audit, head.labels)
        everyone = Sample(
            label_map,
            labels,
            is_protected,
            checked=None if audit is None else read_answers(audit, is_protected, label_map),
            group=self.group,
            subgroup=self.subgroup,
            subgroup_names=self.subgroup_names,
            own_scales=self.item_scales,
            pool=self.pool,
            noise=head.noise,
        )
        sample = as_planned(everyone, is_known, is_direction_known)
        if not self.has_rates and self.origin.split == NO_SPLIT and sample.design is None:
            return sample, guesses
        sampling = read_sampling(self.label_rates, self.origin.split, distinct(labels), sample.design)
        if self.item_scales is not None:
            sampling = replace(sampling, largest_item_scale=float(self.item_scales.max()))
        return replace(sample, sampling=sampling), guesses

    def _refusal(self, failures: Mapping[HeadName, CalibrationError], if_too_few: str) -> CalibrationError:
        names_by_cause: dict[str, list[str]] = {}
        for name, error in failures.items():
            names_by_cause.setdefault(error.message, []).append(repr(name))
        lines = [f"Head {', '.join(names)}: {cause}" for cause, names in names_by_cause.items()]
        if any(isinstance(error, TooFewItems) for error in failures.values()):
            leave_out = [name for name in self.names if name not in self.heads or name in failures]
            lines.append(f"To go without them, pass {arg('leave_out', leave_out)}. {if_too_few}".strip())
        first_failure = next(iter(failures.values()))
        return CalibrationError("\n".join(lines), code=first_failure.code)


def gather(
    scores: Any,
    labels: Any,
    settings: DataSettings,
    origin: Origin = FROM_USER,
    stored: StoredHeads | None = None,
) -> GivenItems:
    """Take scores, labels and audits apart by head, and read the keys, rates and noise levels.

    `stored` is the calibration, if these are new items for it; it knows the names of its columns.
    """
    diagnostics = check_row_order(scores, labels, settings)
    if settings.task == MULTILABEL:
        columns = _take_columns_apart(scores, labels, settings.head_names, stored or {})
    else:
        columns = _Columns(SINGLE, [scores], [labels], (), [])
    names = columns.names
    audits = audits_per_head(settings.audit, names)

    group = subgroup = scales = None
    subgroup_names: tuple[str, ...] = ()
    if settings.groups is not None:
        group = key_indices(settings.groups, columns.n_items, "groups")[0]
    if settings.subgroups is not None:
        subgroup, subgroup_keys = key_indices(settings.subgroups, columns.n_items, "subgroups")
        subgroup_names = tuple(map(key_text, subgroup_keys))
    if settings.sampling_rates is not None and are_by_item(settings.sampling_rates, columns.n_items):
        scales = item_scales(settings.sampling_rates, columns.n_items)
        settings = settings._replace(sampling_rates=None)

    label_settings = read_label_settings(settings)
    left_out = left_out_heads(settings.leave_out, names)
    claims, guesses = read_noise_claims(settings, names, left_out, subgroup_names)
    heads = {
        name: GivenHead(columns.scores[position], columns.labels[position], audits[position], claims[name])
        for position, name in enumerate(names)
        if position not in left_out
    }
    return GivenItems(
        names=names,
        heads=heads,
        label_settings=label_settings,
        origin=origin,
        group=group,
        subgroup=subgroup,
        subgroup_names=subgroup_names,
        label_rates=settings.sampling_rates,
        item_scales=scales,
        score_columns=columns.score_columns,
        diagnostics=[*diagnostics, *columns.guesses, *guesses],
    )


class _Columns(NamedTuple):
    """The scores and the labels of each head, in the order of the `names`."""

    names: Sequence[HeadName]
    scores: list[Any]
    labels: list[Any]
    score_columns: Sequence[Any]
    guesses: list[Diagnostic]

    @property
    def n_items(self) -> int:
        return _count_items(self.scores[0], self.labels[0])


def _take_columns_apart(scores: Any, labels: Any, typed_names: Any, stored: StoredHeads) -> _Columns:
    scores = as_pandas(scores)
    labels = as_pandas(labels)
    names = head_names(typed_names, [table for table in (labels, scores) if table is not None])
    guesses = []

    labels_by_head: list[Any] = [None] * len(names)
    if labels is not None:
        labels, label_guesses = in_order(labels, names, "label", stored)
        guesses += label_guesses
        labels_by_head = list(one_per_head(labels, names, "label").T)
        if hasattr(labels, "iloc"):  # an audit may go by their index
            labels_by_head = [labels.iloc[:, position] for position in range(len(names))]

    scores_by_head: list[Any] = [None] * len(names)
    if scores is not None:
        scores, score_guesses = in_order(scores, names, "score", stored)
        guesses += score_guesses
        scores_by_head = list(one_per_head(scores, names, "score").T)
    return _Columns(names, scores_by_head, labels_by_head, list(getattr(scores, "columns", ())), guesses)


def _count_items(scores: Any, labels: Any) -> int:
    entries = labels if scores is None else scores
    if not isinstance(entries, Sized):
        raise CalibrationError(
            f"Expected a list or an array with an entry per item, not {entries!r:.60}.",
            code="bad-labels" if scores is None else "bad-scores",
        )
    return len(entries)


def require_one_label_each(scores: Floats, labels: NDArray) -> None:
    if len(scores) != len(labels):
        raise CalibrationError(
            f"There are {len(scores)} scores but {len(labels)} labels. Give one of each per item.",
            code="length-mismatch",
        )
