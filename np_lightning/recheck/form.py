"""What a page and a sheet share: the items' keys, the allowed answers, and a stamp that holds the plan."""

import base64
import hashlib
import json
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from np_lightning.stats.audits.plan import NEWEST_PLAN_FORMAT, AuditPlan
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import named
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.audit_design import AuditDesign
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.stored_form import from_plain
from np_lightning.stats.settings import HeadName

POSITION, KEY, ANSWER, DESIGN = "position", "item_key", "true_label", "audit_design"
CANNOT_TELL, NONE_OF_THESE = "can't tell", "none of these"
KEY_DIGITS = 8
_STAMP_FORMAT = 3  # or that of its plan, if that is newer
STAMP_IN_KEY = "-"
_MOST_CHOICES, _LARGEST_STAMP = 10, 10**8
Identify = Callable[[int], str]


@dataclass(frozen=True)
class Stamp:
    """What the answers need beside the data. It travels with them, so that no second file can be lost.

    Attributes:
        plan: Less its positions; None for a uniform draw.
        choices: Each answer that was offered, with its label. `protected` are labels too.
        flags: Those that the audit command was given.
        columns: The sheet's own, to tell them from any that another tool adds.
    """

    plan: AuditPlan | None = None
    choices: tuple[tuple[str, Label], ...] = ()
    protected: tuple[Label, ...] = ()
    flags: dict[str, Any] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    is_second_look: bool = False

    @property
    def is_a_page(self) -> bool:
        return bool(self.choices) and not self.columns

    @property
    def has_many_classes(self) -> bool:
        """Whether the items have more than two classes."""
        return len(self.choices) > 2 or any(title == NONE_OF_THESE for title, _ in self.choices)

    @property
    def told_apart(self) -> tuple[Label, ...]:
        """The classes that were offered with an answer of their own."""
        return tuple(label for title, label in self.choices if title != NONE_OF_THESE)

    @property
    def heads(self) -> list[HeadName]:
        return [name for name, _ in self.plan.heads] if self.plan and self.plan.heads else [None]

    @property
    def answer_columns(self) -> dict[HeadName, str]:
        return {name: ANSWER if name is None else f"{ANSWER}_{name}" for name in self.heads}

    def pack(self) -> str:
        """In letters and digits of one case, which any spreadsheet leaves alone."""
        plan = None
        version = _STAMP_FORMAT
        if self.plan is not None:
            plan = replace(self.plan, positions=[], classes=()).to_dict()
            version = max(version, plan["format_version"])
        content = json.dumps(vars(self) | {"plan": plan, "format_version": version}, separators=(",", ":"))
        return "d" + base64.b32encode(zlib.compress(content.encode(), 9)).decode().rstrip("=").lower()

    @classmethod
    def unpack(cls, text: str) -> "Stamp":
        """Raises a ValueError if it was changed."""
        try:
            packed = base64.b32decode(text[1:].upper() + "=" * (-len(text[1:]) % 8))
            content = json.loads(zlib.decompressobj().decompress(packed, _LARGEST_STAMP))
        except zlib.error as error:
            raise ValueError(error) from None
        if "kind" in content:  # version 0.1.0 stored the design alone
            return cls(AuditPlan([], None, {}, 0.0, from_plain(AuditDesign, content)))
        if content["format_version"] > NEWEST_PLAN_FORMAT:
            raise CalibrationError(
                "The audit sheet is in a newer format. Upgrade np-lightning.", code="newer-format"
            )
        return from_plain(cls, content)


def item_key(stamp: Stamp, packed: str, identify: Identify, position: int, total: int, is_long: bool) -> str:
    """Ties a row to its item and to any plan, and says how many rows there were. A letter keeps it text."""
    # A plan recognises its data by itself. Version 0.1.0, which stored no choices, did not rely on that.
    identity = str(position) if stamp.plan and stamp.choices else identify(position)
    digest = hashlib.sha256((identity + (packed if stamp.plan else "")).encode(errors="backslashreplace"))
    return f"{'p' if stamp.plan else 'k'}{digest.hexdigest()[: KEY_DIGITS * (1 + is_long)]}of{total}"


@dataclass(frozen=True)
class Form:
    """One round of re-checking. `identify` ties a position to its item where there is no plan."""

    stamp: Stamp
    positions: Sequence[int]
    instructions: str = ""
    identify: Identify = str

    def shuffled(self, seed: int) -> "Form":
        """Data often comes sorted by class."""
        return replace(self, positions=generator(seed, "sheet").permutation(self.positions).tolist())

    def own_columns(self, is_long: bool) -> dict[str, list[str]]:
        """The keys, the empty answers and the stamp."""
        packed, n = self.stamp.pack(), len(self.positions)
        keys = [item_key(self.stamp, packed, self.identify, at, n, is_long) for at in self.positions]
        columns = {KEY: keys} | {name: [""] * n for name in self.stamp.answer_columns.values()}
        if self.stamp.plan is not None:
            return columns | {DESIGN: [packed, *[""] * (n - 1)]}
        keys[0] += (
            STAMP_IN_KEY + packed
        )  # programs count on the answers being the last column of such a sheet
        return columns


def choices_for(
    classes: Mapping[str, Label], protected: Collection[Label], has_heads: bool = False
) -> tuple[tuple[str, Label], ...]:
    """`classes` are by the name to show. Of many, only the protected ones need telling from the rest."""
    if has_heads:
        return ("yes", 1), ("no", 0)
    own = {name: label for name, label in classes.items() if matching(label, protected)}
    others = [label for name, label in classes.items() if name not in own]
    if not own or not others:
        raise CalibrationError(
            f"The classes to choose from, {list(classes)[:12]}, must include a protected one, "
            f"{list(protected)}, and another. Name them all in {named('classes')}.",
            code="bad-setting",
        )
    return tuple((classes if len(classes) <= _MOST_CHOICES else own | {NONE_OF_THESE: others[0]}).items())


def named_classes(
    found: Sequence[Label], protected: Sequence[Label], names: Mapping[Any, str]
) -> dict[str, Label]:
    """Each class by the name to show for it. If none are `found`, as without labels, `names` lists them."""
    if not found:
        is_binary = len(protected) == 1 and protected[0] in (0, 1)
        others = [max(map(int, protected)) + 1] if not isinstance(protected[0], str) else ["other"]
        found = list(names) or ([0, 1] if is_binary else [*protected, *others])
    if unknown := [label for label in names if not matching(label, found)]:
        raise CalibrationError(
            f"{named('classes')} names {unknown[:5]}, but the labels are {list(found)[:20]}.",
            code="bad-setting",
        )
    shown = {label: str(name) for key, name in names.items() for label in matching(key, found)}
    classes = {shown.get(label, str(label)): label for label in found}
    if len(classes) < len(found):
        raise CalibrationError(
            f"Two of the {named('classes')} have the same name. Name them apart.", code="bad-setting"
        )
    return classes
