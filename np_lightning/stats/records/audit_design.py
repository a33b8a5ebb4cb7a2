"""An audit as it is stored and passed on: its design, its plan, and the answers that came back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.data_marks import DataMarks  # pickles look for it here too
from np_lightning.stats.records.stored_form import added_in, beside_the_record

AIMED, UNIFORM, WHOLE_GROUPS = "aimed", "uniform", "whole groups"
ByLabelAndStratum = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class AuditDesign:
    """Who had what chance of being re-checked, and on which data.

    Scores are low for the protected class here: negated, if `mirrored`.

    Attributes:
        kind: `AIMED`, `UNIFORM` or `WHOLE_GROUPS`.
        data: What recognises the held-out data again.
        pilot_draws: How many units were drawn, by `seed`, to read the design off. They are the *pilot*, and
            are not counted afterwards.
        edges: They cut the scores into strata; a score on an edge belongs to the lower one.
        chances: The inclusion probabilities by stratum: for items labelled protected, then for the others.
        guesses: Of being truly protected, in the same order.
        fixed_counts: Whether the `sampling_rates` come from one of our stratified splits.
        subgroup_chances: The same table as `chances` for each subgroup, by its number. `chances` are then the
            least of them.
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
        """Return the design with that subgroup's own chances."""
        if not self.subgroup_chances:
            return self
        return replace(self, chances=self.subgroup_chances[index])

    def pilot(self, n_items: int, group: Ints | None) -> NDArray[np.bool_]:
        """Tell which items the design was read off. `group` counts only if it was planned by groups."""
        if group is None or not self.data.groups:
            return self._is_drawn(n_items)
        return self._is_drawn(int(group.max()) + 1)[group]

    def _is_drawn(self, n_units: int) -> NDArray[np.bool_]:
        is_drawn = np.zeros(n_units, dtype=bool)
        is_drawn[pilot_units(n_units, self.pilot_draws, self.seed)] = True
        return is_drawn


def pilot_units(n_units: int, draws: int, seed: int) -> Ints:
    """Draw the pilot's units. Saved plans rely on this never changing, and RandomState's stream is frozen."""
    stream = np.random.RandomState([seed % 2**32, 0x70696C])
    return np.unique(stream.randint(n_units, size=draws, dtype=np.int64))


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
    """True labels by position, in the order in which they were given.

    Attributes:
        second_look: The answers of a second look, which count in place of the first.
        told_apart: If one answer stood for several classes, as "none of these" does: the classes that had an
            answer of their own. Only those can be protected.
    """

    def __init__(self, answers: Mapping[int, Any], second_look: Mapping[int, Any] | None = None) -> None:
        self._answers = dict(answers)
        self.second_look: Mapping[int, Any] = dict(second_look or {})
        self.told_apart: tuple[Label, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        AuditAnswers.__init__(self, {})  # older pickles lack some attributes
        vars(self).update(state)

    @property
    def first_look(self) -> Mapping[int, Any]:
        return self._answers

    def without_design(self) -> "AuditAnswers":
        """Return the same answers, with nothing of how their items were drawn."""
        answers = AuditAnswers(self.first_look, self.second_look)
        answers.told_apart = self.told_apart
        return answers

    def __getitem__(self, position: int) -> Any:
        second_answer = self.second_look.get(position)
        return self._answers[position] if second_answer is None else second_answer

    def __iter__(self) -> Iterator[int]:
        return iter(self._answers)

    def __len__(self) -> int:
        return len(self._answers)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} items)"


class PlannedAudit(AuditAnswers):
    """Answers with the `design` that chose their positions, and with the whole `plan` where that is known."""

    plan: PlanRecord | None = None

    def __init__(
        self,
        design: AuditDesign,
        answers: Mapping[int, Any],
        second_look: Mapping[int, Any] | None = None,
        plan: PlanRecord | None = None,
    ) -> None:
        super().__init__(answers, second_look)
        self.design = design
        self.plan = plan


def planned_among(audit: Any) -> list[PlannedAudit]:
    """List the audit, if it was planned; or those of its heads' audits that were."""
    if isinstance(audit, Mapping) and not isinstance(audit, AuditAnswers):
        audits = list(audit.values())
    elif isinstance(audit, list | tuple):
        audits = list(audit)
    else:
        audits = [audit]
    return [answers for answers in audits if isinstance(answers, PlannedAudit)]


def is_of_a_pool(audit: Any) -> bool:
    """Tell whether an audit was planned without labels, so that its answers are all that there are."""
    return any(answers.design.is_unlabelled for answers in planned_among(audit))
