"""The design of a planned audit: who had what chance of being re-checked, and on which data."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Floats, Ints
from np_lightning.stats.maths.summary import with_stand_ins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.stored_form import added_in, beside_the_record

AIMED, UNIFORM, WHOLE_GROUPS = "aimed", "uniform", "whole groups"
ByLabelAndStratum = tuple[tuple[float, ...], ...]
_CHECKSUMS = 32
_ROUNDING = 0.004  # of a standard deviation of the scores: another device's, or a spreadsheet's


@dataclass(frozen=True)
class DataMarks:
    """What recognises the held-out data again: its labels and groups exactly, its scores up to rounding."""

    n_items: int
    labels: str
    groups: str
    spread: float
    score_sums: tuple[float, ...]
    counted: str = added_in(2, "")  # which items were not ignored, if some were
    subgroups: str = added_in(3, "")

    @classmethod
    def of(
        cls,
        scores: Floats,
        is_protected: NDArray[np.bool_],
        group: Ints | None,
        counted: Ints | None = None,
        subgroup: Ints | None = None,
    ) -> "DataMarks":
        spread = float(np.std(scores[:: len(scores) // 10_000 + 1]))
        sums = tuple(float(f"{total:.9g}") for total in _score_sums(scores))
        labels = _digest(np.packbits(is_protected))
        return cls(len(scores), labels, _digest(group), spread, sums, _digest(counted), _digest(subgroup))

    def matches(self, scores: Floats, is_protected: NDArray[np.bool_]) -> bool:
        try:
            self.require_labels(is_protected)
            self.require_scores(scores)
        except CalibrationError:
            return False
        return True

    def require_labels(self, is_protected: NDArray[np.bool_]) -> None:
        if len(is_protected) != self.n_items:
            cause = f"It was for {self.n_items:,} items, and these are {len(is_protected):,}."
            if len(is_protected) > self.n_items:
                cause += " A plan cannot grow; for data that does, re-check a random share of each new batch."
            raise _other_data(cause)
        if _digest(np.packbits(is_protected)) != self.labels:
            raise _other_data("The labels, their order or the protected class differ. Do not correct them.")

    def require_keys(self, group: Ints | None, subgroup: Ints | None) -> None:
        for name, planned, given in (("groups", self.groups, group), ("subgroups", self.subgroups, subgroup)):
            if planned and _digest(given) != planned:
                raise _other_data(f"It was planned by {name}, so pass the same {named(name)}.")

    def require_same_ignored(self, counted: Ints | None) -> None:
        if _digest(counted) != self.counted:
            raise _other_data(
                f"Other items are ignored, which shifts the positions. Pass the same {arg('ignore')}."
            )

    def require_scores(self, scores: Floats) -> None:
        slack = _ROUNDING * self.spread * np.sqrt(self.n_items / _CHECKSUMS + 1)
        if not np.allclose(_score_sums(scores), self.score_sums, rtol=1e-7, atol=slack):
            raise _other_data("The scores or their order differ, as with another model or checkpoint.")


def _digest(values: NDArray | None) -> str:
    if values is None:
        return ""
    little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
    return hashlib.sha256(little_endian.tobytes()).hexdigest()[:16]


def _score_sums(scores: Floats) -> Floats:
    """By blocks and by strides, so that swapping two items moves at least one."""
    scores = with_stand_ins(scores)[0]
    whole = len(scores) - len(scores) % _CHECKSUMS
    grid = scores[:whole]
    by_block, by_stride = grid.reshape(_CHECKSUMS, -1).sum(1), grid.reshape(-1, _CHECKSUMS).sum(0)
    by_stride[: len(scores) - whole] += scores[whole:]
    return np.concatenate([by_block, by_stride])


def _other_data(cause: str) -> CalibrationError:
    return CalibrationError(
        f"The audit was planned for other data. {cause} Use it with the very scores and labels that the "
        "plan was made from."
    )


@dataclass(frozen=True)
class AuditDesign:
    """Scores are low for the protected class here: negated, if `mirrored`.

    Attributes:
        kind: `AIMED`, `UNIFORM` or `WHOLE_GROUPS`.
        edges: They cut the scores into strata; a score on an edge belongs to the lower one.
        chances: The inclusion probabilities by stratum: for items labelled protected, then for the others.
        guesses: Of being truly protected, in the same order.
        pilot_draws: How many units were drawn to read the design off. Those are not counted afterwards.
        fixed_counts: Whether the `sampling_rates` come from one of our stratified splits.
        subgroup_chances: As `chances`, for each subgroup by its number. `chances` are then the least of them.
        shares_pilot: Whether the pilot is that of several heads, and so drawn among the ignored items too.
        is_unlabelled: Whether the items had no labels, so that the answers are all that there are.
    """

    kind: str
    data: DataMarks
    mirrored: bool
    seed: int
    pilot_draws: int = 0
    edges: tuple[float, ...] = ()
    chances: ByLabelAndStratum = ((1.0,), (1.0,))
    guesses: ByLabelAndStratum = ((0.0,), (0.0,))
    sampling_rates: tuple[tuple[Label, float], ...] = ()
    fixed_counts: bool = False
    subgroup_chances: tuple[ByLabelAndStratum, ...] = added_in(3, ())
    shares_pilot: bool = added_in(3, False)
    is_unlabelled: bool = added_in(3, False)

    def in_subgroup(self, index: int) -> "AuditDesign":
        return replace(self, chances=self.subgroup_chances[index]) if self.subgroup_chances else self

    def pilot(self, n_items: int, group: Ints | None) -> NDArray[np.bool_]:
        """Which items the design was read off. `group` counts only if it was planned by groups."""
        unit = group if group is not None and self.data.groups else None
        is_drawn = np.zeros(n_items if unit is None else int(unit.max()) + 1, dtype=bool)
        is_drawn[pilot_units(len(is_drawn), self.pilot_draws, self.seed)] = True
        return is_drawn if unit is None else is_drawn[unit]


def pilot_units(n_units: int, draws: int, seed: int) -> Ints:
    """Saved plans rely on this never changing, and RandomState's stream is frozen."""
    return np.unique(
        np.random.RandomState([seed % 2**32, 0x70696C]).randint(n_units, size=draws, dtype=np.int64)
    )


@dataclass(frozen=True)
class PlanRecord:
    """The facts of an `AuditPlan`, which documents them."""

    positions: list[int]
    margin: float | None
    alpha: float | dict[str, float]
    delta: float
    design: AuditDesign
    heads: tuple[tuple[str, AuditDesign], ...] = added_in(3, ())
    inclusion: tuple[float, ...] = added_in(3, ())
    settings: dict[str, Any] | None = beside_the_record()
    classes: tuple[Label, ...] = beside_the_record(())
    n_rows: int = beside_the_record(0)


class AuditAnswers(Mapping[int, Any]):
    """True labels by position, in the order in which they were given, and those of any second look."""

    second_look: Mapping[int, Any] = MappingProxyType({})  # for the pickles of version 0.1.0

    def __init__(self, answers: Mapping[int, Any], second_look: Mapping[int, Any] | None = None) -> None:
        self._answers, self.second_look = dict(answers), dict(second_look or {})

    @property
    def first_look(self) -> Mapping[int, Any]:
        return self._answers

    def __getitem__(self, position: int) -> Any:
        again = self.second_look.get(position)
        return self._answers[position] if again is None else again

    def __iter__(self) -> Iterator[int]:
        return iter(self._answers)

    def __len__(self) -> int:
        return len(self._answers)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} items)"


class PlannedAudit(AuditAnswers):
    """With the design that chose the positions; and the whole plan, unless version 0.1.0 made it."""

    plan: PlanRecord | None = None

    def __init__(
        self,
        design: AuditDesign,
        answers: Mapping[int, Any],
        second_look: Mapping[int, Any] | None = None,
        plan: PlanRecord | None = None,
    ) -> None:
        super().__init__(answers, second_look)
        self.design, self.plan = design, plan


def planned_among(audit: Any) -> list[PlannedAudit]:
    """The audit, if it was planned; or those of its heads that were."""
    by_head = audit.values() if isinstance(audit, dict) else audit if isinstance(audit, list | tuple) else ()
    return [own for own in (audit, *by_head) if isinstance(own, PlannedAudit)]
