"""Which items an audit is to re-check, and how its answers come back."""

import hashlib
import json
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from np_lightning.files import PathLike, read_json, write_text
from np_lightning.stats.inputs.head_columns import in_order
from np_lightning.stats.inputs.per_head import audits_per_head, left_out_heads
from np_lightning.stats.inputs.types import Answers, LabelsLike
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.audit_design import (
    UNIFORM,
    WHOLE_GROUPS,
    AuditDesign,
    PlannedAudit,
    PlanRecord,
)
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.stored_form import from_plain, to_plain
from np_lightning.stats.resolving.goals import read_goals
from np_lightning.stats.resolving.resolve import resolve_typed
from np_lightning.stats.settings import SINGLE, HeadName

LookByHead = Mapping[HeadName, Mapping[int, Any]]  # each head's answers, by position
FIRST_PLAN_FORMAT = 2
NEWEST_PLAN_FORMAT = 4
_BESIDE_THE_RECORD = ("settings", "classes", "n_rows")
_LINE_WIDTH = 100


class Drawn(NamedTuple):
    """What a draw gives towards an `AuditPlan`: a design for each head, any warnings, and some fields."""

    positions: list[int]
    designs: list[AuditDesign]
    diagnostics: list[Diagnostic]
    margin: float | None = None
    inclusion: tuple[float, ...] = ()
    classes: tuple[Label, ...] = ()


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
        """Make the `audit` for `calibrate`, from one true label per position; None where nobody can tell.

        With heads, give a row of labels per position. The result is then for `calibrate_multilabel`.

        Raises:
            CalibrationError: If there is not one label for each position.
        """
        heads = [name for name, _ in self.heads]
        return self.with_looks(answers_by_head(true_labels, self.positions, heads, self), {})

    def with_looks(self, first: LookByHead, second: LookByHead) -> Any:
        """Make a `PlannedAudit` from the answers of two looks; with heads, one for each by its name."""
        if not self.heads:
            return PlannedAudit(self.design, first[None], second.get(None), self)
        return {
            name: PlannedAudit(design, first[name], second.get(name), self) for name, design in self.heads
        }

    def to_dict(self) -> dict[str, Any]:
        """Return it in plain Python types that are also strict JSON."""
        stored = to_plain(self)
        stored["format_version"] = max(FIRST_PLAN_FORMAT, stored["format_version"])
        beside = {name: getattr(self, name) for name in _BESIDE_THE_RECORD}
        return stored | json.loads(json.dumps(beside)) | {"seal": _seal(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "AuditPlan":
        """Read what `to_dict` gave, in any release."""
        try:
            if stored["format_version"] > NEWEST_PLAN_FORMAT:
                raise CalibrationError(
                    "The audit plan is in a newer format. Upgrade np-lightning.", code="newer-format"
                )
            plan: AuditPlan = from_plain(cls, stored)
        except CalibrationError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CalibrationError(
                f"This is not an audit plan, or it was edited ({error}).", code="damaged-plan"
            ) from None
        if stored.get("seal") != _seal(plan):
            raise CalibrationError(
                "The audit plan was edited. Use it as plan_audit made it.", code="damaged-plan"
            )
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
        n_items = self.n_rows if self.heads else self.design.data.n_items
        counts = f"{len(self.positions):,} of {n_items:,}"
        how = self._how_drawn()
        if self.margin is None:
            units = "groups" if self.design.data.groups else "items"
            if self.design.data.subgroups:
                units += " of each subgroup"
            text = (
                f"Label {counts} items, {how}. At least {self._fewest_protected()} {units} among them must "
                "prove protected, and a few times as many make a better threshold. If that is in doubt, plan "
                "a larger audit now: checks cannot be added later."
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
        return textwrap.fill(text, _LINE_WIDTH)

    def _how_drawn(self) -> str:
        design = self.design
        if design.kind == UNIFORM:
            how = "drawn uniformly, which is likely to do best here"
        elif design.kind == WHOLE_GROUPS:
            how = "all those of some groups drawn by lot"
        elif design.edges or np.any(design.guesses):
            how = "aimed by score and label"
        else:
            how = "drawn by lot"
        if not design.data.subgroups:
            return how
        if self.margin is None:
            return f"{how}, and shared among the subgroups"
        return f"{how}, with enough for each subgroup"

    def _fewest_protected(self) -> int:
        settings = resolve_typed(**(self.settings or {}))
        names = settings["head_names"] or SINGLE
        return read_goals(settings.goal, names, left_out_heads(settings["leave_out"], names)).fewest_items()


def answers_by_head(
    true_labels: Any, positions: list[int], heads: Sequence[str], plan: PlanRecord | None = None
) -> LookByHead:
    """Read a label, or with `heads` a row of them, for each of the `positions`.

    Without heads, the result has the one key None.
    """
    if not heads:
        return {None: _by_position(true_labels, positions)}
    if hasattr(true_labels, "columns"):
        table, _ = in_order(true_labels, heads, "label", {})
        return {name: _by_position(table.iloc[:, column], positions) for column, name in enumerate(heads)}
    rows = _by_position(true_labels, positions)
    # The rows may have a label for the heads that are left out too.
    all_heads = plan.settings.get("head_names", heads) if plan and plan.settings else heads
    first_row = next(iter(rows.values()), ())
    names = all_heads if np.shape(first_row) == (len(all_heads),) else heads
    return dict(zip(names, audits_per_head(rows, names), strict=True))


def _by_position(true_labels: Any, positions: list[int]) -> dict[int, Any]:
    """Key answers by position. They are keyed so already, or are in the order of the `positions`."""
    keyed = dict(true_labels.items()) if hasattr(true_labels, "items") else {}
    if set(keyed) == set(positions):
        return {int(position): answer for position, answer in keyed.items()}
    # A Series that counts from 0 is a list.
    if isinstance(true_labels, Mapping) or list(keyed) != list(range(len(keyed))):
        raise CalibrationError(
            "The answers are keyed by other positions than the plan's. Give a list in the order of "
            "plan.positions, or a mapping from exactly those.",
            code="bad-audit",
        )
    answers = true_labels if isinstance(true_labels, list | tuple) else to_numpy(true_labels).tolist()
    if len(answers) != len(positions):
        raise CalibrationError(
            f"The plan asks for {len(positions)} true labels, one per position, but got {len(answers)}.",
            code="length-mismatch",
        )
    return dict(zip(map(int, positions), answers, strict=True))


def _seal(plan: AuditPlan) -> str:
    """Hash the positions and the chances. A plan with other ones would look fine, and void the promise."""
    stored = to_plain(plan)
    sealed = [plan.positions, to_plain(plan.design)]
    sealed += [stored[name] for name in ("heads", "inclusion") if name in stored]
    return hashlib.sha256(json.dumps(sealed, sort_keys=True).encode()).hexdigest()[:16]
