"""Which items an audit is to re-check, and how its answers come back."""

import hashlib
import json
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.inputs.head_columns import in_order
from np_lightning.stats.inputs.per_head import SINGLE, audits_per_head
from np_lightning.stats.inputs.spec import read_spec
from np_lightning.stats.inputs.types import (
    Answers,
    LabelsLike,
)
from np_lightning.stats.maths.binomial import fewest_items
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.records.audit_design import (
    AIMED,
    UNIFORM,
    WHOLE_GROUPS,
    AuditDesign,
    PlannedAudit,
    PlanRecord,
)
from np_lightning.stats.records.stored_form import from_plain, to_plain
from np_lightning.stats.settings import Settings

LookByHead = Mapping[HeadName, Mapping[int, Any]]  # each head's answers, by position
_NEWEST_FORMAT = 3
_BESIDE = ("settings", "classes", "n_rows")


@dataclass(frozen=True)
class AuditPlan(PlanRecord):
    """Which held-out items to re-check, and with what chance each was chosen.

    `print` it before anyone starts.

    Attributes:
        positions: Of the items to re-check, in the order of the held-out data.
        margin: About how far under alpha the threshold's type I error will have to aim; None without labels.
        heads: Each head's name and design, if there are heads. `design` is then the first one's.
        inclusion: Each position's chance of a check, where subgroups or heads raise it above the design's.
        settings: The arguments of `calibrate` that it was planned for.
        classes, n_rows: The labels that occur, and the number of held-out items, ignored ones too.

    Examples:
        >>> import numpy as np
        >>> import np_lightning as npl
        >>> labels = np.arange(4000) % 2
        >>> scores = np.random.default_rng(0).normal(3 * labels)
        >>> plan = npl.plan_audit(scores, labels, 300, alpha=0.1, delta=0.1)
        >>> plan.save("plan.json")
        >>> npl.AuditPlan.load("plan.json") == plan
        True
    """

    def answer(self, true_labels: LabelsLike | Answers) -> Any:
        """The `audit` for `calibrate`, from one true label per position; None where nobody can tell.

        With heads, give a row of labels per position. The result is then for `calibrate_multilabel`.

        Raises:
            CalibrationError: If there is not one label for each position.
        """
        return self.with_looks(
            answers_by_head(true_labels, self.positions, [name for name, _ in self.heads], self), {}
        )

    def with_looks(self, first: LookByHead, second: LookByHead) -> Any:
        """A `PlannedAudit`, or one for each head by its name."""
        designs: dict[Any, AuditDesign] = dict(self.heads) or {None: self.design}
        audits = {
            name: PlannedAudit(own, first[name], second.get(name), self) for name, own in designs.items()
        }
        return audits.get(None, audits)

    def to_dict(self) -> dict[str, Any]:
        stored = to_plain(self) | json.loads(json.dumps({name: getattr(self, name) for name in _BESIDE}))
        return stored | {"format_version": max(2, stored["format_version"]), "seal": _seal(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "AuditPlan":
        try:
            if stored["format_version"] > _NEWEST_FORMAT:
                raise CalibrationError("The audit plan is in a newer format. Upgrade np-lightning.")
            plan: AuditPlan = from_plain(cls, stored)
        except CalibrationError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CalibrationError(f"This is not an audit plan, or it was edited ({error}).") from None
        if stored.get("seal") != _seal(plan):
            raise CalibrationError("The audit plan was edited. Use it as plan_audit made it.")
        return plan

    def save(self, path: PathLike) -> None:
        """Write the plan as JSON."""
        write_text(path, json.dumps(self.to_dict()) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "AuditPlan":
        """Read a file that `save` wrote.

        Raises:
            ValueError: If it is no plan, or was edited.
        """
        return cls.from_dict(read_json(path, "an audit plan"))

    def __str__(self) -> str:
        design = self.design
        how = {
            AIMED: "aimed by score and label" if design.edges or np.any(design.guesses) else "drawn by lot",
            UNIFORM: "drawn uniformly, which is likely to do best here",
            WHOLE_GROUPS: "all those of some groups drawn by lot",
        }[design.kind]
        if design.data.subgroups:
            how += (
                ", with enough for each subgroup"
                if self.margin is not None
                else ", and shared among the subgroups"
            )
        counts = f"{len(self.positions):,} of {self.n_rows if self.heads else design.data.n_items:,}"
        if self.margin is None:
            each = " of each subgroup" if design.data.subgroups else ""
            text = (
                f"Label {counts} items, {how}. At least {self._fewest_protected()} "
                f"{'groups' if design.data.groups else 'items'}{each} among them must prove protected, and a "
                "few times as many make a better threshold. If that is in doubt, plan a larger audit now: "
                "checks cannot be added later."
            )
        elif isinstance(self.alpha, dict):
            text = (
                f"Re-check {counts} items for {len(self.heads)} heads, {how}. They should buy a margin of "
                f"about {self.margin:.2g} under alpha, for the head that needs the most."
            )
        else:
            aim = self.alpha - (self.settings or {}).get("epsilon", 0) - self.margin
            text = (
                f"Re-check {counts} labels, {how}. They should buy a margin of about {self.margin:.2g}: the "
                f"threshold would miss about {max(aim, 0):.1%} of the protected items, to promise at most "
                f"{100 * self.alpha:.8g}% at delta={self.delta:g}."
            )
        return textwrap.fill(text, 100)

    def _fewest_protected(self) -> int:
        settings = Settings(**self.settings or {})
        spec = read_spec(settings, settings.head_names or SINGLE, None)[0]
        return max(fewest_items(own.alpha - own.epsilon, own.delta) for own in spec.calibrated().values())


def answers_by_head(
    true_labels: Any, positions: list[int], heads: Sequence[str], plan: PlanRecord | None = None
) -> LookByHead:
    """From a label, or a row of them, for each of the `positions`: in their order, or keyed by them."""
    if heads and hasattr(true_labels, "columns"):
        table = in_order(true_labels, heads, "label", {})[0]
        return {
            name: answers_by_head(table.iloc[:, at], positions, ())[None] for at, name in enumerate(heads)
        }
    keyed = dict(true_labels.items()) if hasattr(true_labels, "items") else {}
    if set(keyed) != set(positions):
        if isinstance(true_labels, Mapping) or list(keyed) != list(range(len(keyed))):
            raise CalibrationError(
                "The answers are keyed by other positions than the plan's. Give a list in the order of "
                "plan.positions, or a mapping from exactly those."
            )
        answers = true_labels if isinstance(true_labels, list | tuple) else to_numpy(true_labels).tolist()
        if len(answers) != len(positions):
            raise CalibrationError(
                f"The plan asks for {len(positions)} true labels, one per position, but got {len(answers)}."
            )
        keyed = dict(zip(positions, answers, strict=True))
    keyed = {int(position): answer for position, answer in keyed.items()}
    if not heads:
        return {None: keyed}
    every = ((plan and plan.settings) or {}).get(
        "head_names", heads
    )  # rows may have the heads that are left out
    names = every if np.shape(next(iter(keyed.values()), ())) == (len(every),) else heads
    return dict(zip(names, audits_per_head(keyed, names), strict=True))


def _seal(plan: AuditPlan) -> str:
    """A plan with other positions or chances would look fine and void the promise."""
    stored = to_plain(plan)
    sealed = [
        plan.positions,
        to_plain(plan.design),
        *(stored[name] for name in ("heads", "inclusion") if name in stored),
    ]
    return hashlib.sha256(json.dumps(sealed, sort_keys=True).encode()).hexdigest()[:16]
