"""What a page and a sheet share: the items' keys, the allowed answers, and a stamp that holds the plan.

A *form* is one round of re-checking, which is written as a page for a browser or as a sheet for a
spreadsheet. Each of its rows has a *key*, which ties the row to its item. Its *stamp* is all else that is
needed to read the answers, packed into one cell. A *choice* is an answer on offer: a title to show, and the
label that it means.
"""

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

# The columns that a form adds to a sheet.
POSITION = "position"
KEY = "item_key"
ANSWER = "true_label"
DESIGN = "audit_design"  # its first cell holds the stamp, if there is a plan

# The answers that name no one class.
CANNOT_TELL = "can't tell"
NONE_OF_THESE = "none of these"

# A key starts with one of these letters, which also keeps a spreadsheet from taking it for a number.
PLANNED_KEY = "p"
UNPLANNED_KEY = "k"
KEY_DIGITS = 8  # a long key has twice as many
STAMP_IN_KEY = "-"  # without a plan, the stamp follows the first key, after this

_STAMP_FORMAT = 3  # or that of its plan, if that is newer
_STAMP_PREFIX = "d"
_LARGEST_STAMP = 10**8  # bytes, once decompressed
_BASE32_BLOCK = 8  # characters
_MOST_CLASSES_TO_LIST = 10

Identify = Callable[[int], str]  # from an item's position to a text that it is known by


@dataclass(frozen=True)
class Stamp:
    """What the answers need beside the data. It travels with them, so that no second file can be lost.

    Attributes:
        plan: The audit's plan, which is packed without its positions. None for a uniform draw.
        choices: The title of each answer that was offered, with its label.
        protected: The protected labels.
        flags: The flags that the audit command was given.
        columns: The columns that the sheet was written with, to tell them from any that another tool adds.
        is_second_look: Whether this round re-checks some answers of an earlier one.
    """

    plan: AuditPlan | None = None
    choices: tuple[tuple[str, Label], ...] = ()
    protected: tuple[Label, ...] = ()
    flags: dict[str, Any] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    is_second_look: bool = False

    @property
    def is_a_page(self) -> bool:
        """Whether the form was a page, which offers choices but has no columns."""
        return bool(self.choices) and not self.columns

    @property
    def is_unlabelled(self) -> bool:
        """Whether the audit was planned for items without labels, so that it is all the labelling."""
        return self.plan is not None and self.plan.design.is_unlabelled

    @property
    def has_many_classes(self) -> bool:
        """Whether the items have more than two classes."""
        return len(self.choices) > 2 or any(title == NONE_OF_THESE for title, _ in self.choices)

    @property
    def told_apart(self) -> tuple[Label, ...]:
        """The classes that were offered with an answer of their own, as a protected one always is."""
        choices = self.choices
        return tuple(label for title, label in choices if title != NONE_OF_THESE or label in self.protected)

    @property
    def heads(self) -> list[HeadName]:
        """The heads that were asked about. A single label is one head, whose name is None."""
        if self.plan is None or not self.plan.heads:
            return [None]
        return [name for name, _ in self.plan.heads]

    @property
    def answer_columns(self) -> dict[HeadName, str]:
        """The name of the column that holds each head's answers."""
        return {head: ANSWER if head is None else f"{ANSWER}_{head}" for head in self.heads}

    def pack(self) -> str:
        """Write the stamp in letters and digits of one case, which any spreadsheet leaves alone."""
        plan = None
        version = _STAMP_FORMAT
        if self.plan is not None:
            plan = replace(self.plan, positions=[], classes=()).to_dict()
            version = max(version, plan["format_version"])
        # The fields' names are the stored format, so none may be renamed.
        content = vars(self) | {"plan": plan, "format_version": version}
        as_json = json.dumps(content, separators=(",", ":"))
        compressed = zlib.compress(as_json.encode(), zlib.Z_BEST_COMPRESSION)
        return _STAMP_PREFIX + base64.b32encode(compressed).decode().rstrip("=").lower()

    @classmethod
    def unpack(cls, text: str) -> "Stamp":
        """Read what `pack` wrote. Raise a ValueError if it was changed."""
        encoded = text[len(_STAMP_PREFIX) :]
        padding = "=" * (-len(encoded) % _BASE32_BLOCK)
        compressed = base64.b32decode(encoded.upper() + padding)
        try:
            as_json = zlib.decompressobj().decompress(compressed, _LARGEST_STAMP)
        except zlib.error as error:
            raise ValueError(error) from None
        content = json.loads(as_json)
        if "kind" in content:  # version 0.1.0 stored the design alone
            return cls(AuditPlan([], None, {}, 0.0, from_plain(AuditDesign, content)))
        if content["format_version"] > NEWEST_PLAN_FORMAT:
            raise CalibrationError(
                "The audit sheet is in a newer format. Upgrade np-lightning.", code="newer-format"
            )
        return from_plain(cls, content)


def item_key(stamp: Stamp, packed: str, identify: Identify, position: int, total: int, is_long: bool) -> str:
    """Make the key that ties a row to its item and to any plan, and says how many rows there were.

    Args:
        packed: The stamp, as the form holds it.
        total: The number of rows in the form.
        is_long: Whether the key must find its item alone, because the form shows no positions.
    """
    if stamp.plan is None:
        kind = UNPLANNED_KEY
        identity = identify(position)
    elif stamp.choices:  # a plan recognises its data by itself
        kind = PLANNED_KEY
        identity = str(position) + packed
    else:  # version 0.1.0, which stored no choices, did not rely on that
        kind = PLANNED_KEY
        identity = identify(position) + packed
    digest = hashlib.sha256(identity.encode(errors="backslashreplace")).hexdigest()
    n_digits = 2 * KEY_DIGITS if is_long else KEY_DIGITS
    return f"{kind}{digest[:n_digits]}of{total}"


@dataclass(frozen=True)
class Form:
    """One round of re-checking.

    Attributes:
        positions: The items to re-check, in the order of the rows.
        instructions: What to tell the re-checker.
        identify: Ties a position to its item where there is no plan.
    """

    stamp: Stamp
    positions: Sequence[int]
    instructions: str = ""
    identify: Identify = str

    def shuffled(self, seed: int) -> "Form":
        """Put the rows in a random order, since data often comes sorted by class."""
        positions = generator(seed, "sheet").permutation(self.positions)
        return replace(self, positions=positions.tolist())

    def own_columns(self, is_long: bool) -> dict[str, list[str]]:
        """Make the cells that the form itself adds: the keys, the empty answers and the stamp.

        `is_long` asks for keys that find their items without a column of positions.
        """
        packed = self.stamp.pack()
        n_rows = len(self.positions)
        keys = [
            item_key(self.stamp, packed, self.identify, position, n_rows, is_long)
            for position in self.positions
        ]
        columns = {KEY: keys}
        for name in self.stamp.answer_columns.values():
            columns[name] = [""] * n_rows
        if self.stamp.plan is None:
            # Programs count on the answers being the last column of such a sheet.
            keys[0] += STAMP_IN_KEY + packed
        else:
            columns[DESIGN] = [packed] + [""] * (n_rows - 1)
        return columns


def choices_for(
    classes: Mapping[str, Label], protected: Collection[Label], has_heads: bool = False
) -> tuple[tuple[str, Label], ...]:
    """List the answers to offer, each as a title with its label. `classes` are by the name to show."""
    if has_heads:
        return ("yes", 1), ("no", 0)
    protected_classes = {name: label for name, label in classes.items() if matching(label, protected)}
    other_labels = [label for name, label in classes.items() if name not in protected_classes]
    if not protected_classes or not other_labels:
        raise CalibrationError(
            f"The classes to choose from, {list(classes)[:12]}, must include a protected one, "
            f"{list(protected)}, and another. Name them all in {named('classes')}.",
            code="bad-setting",
        )
    if len(classes) <= _MOST_CLASSES_TO_LIST:
        return tuple(classes.items())
    # Of many classes, only the protected ones need telling from the rest.
    choices = protected_classes | {NONE_OF_THESE: other_labels[0]}
    return tuple(choices.items())


def named_classes(
    found: Sequence[Label], protected: Sequence[Label], names: Mapping[Any, str]
) -> dict[str, Label]:
    """Map the name to show for each class to its label.

    Args:
        found: The classes in the data. If there are none, as without labels, `names` lists them.
        names: The names that the user gave, by label. A class that has none is shown as its label.
    """
    if found:
        labels = list(found)
    elif names:
        labels = list(names)
    else:
        labels = _with_another_class(protected)

    unknown = [label for label in names if not matching(label, labels)]
    if unknown:
        raise CalibrationError(
            f"{named('classes')} names {unknown[:5]}, but the labels are {labels[:20]}.", code="bad-setting"
        )
    if not all(str(name).strip() for name in names.values()):
        raise CalibrationError(
            f"One of the {named('classes')} has a blank name, which would read as no answer. Name it.",
            code="bad-setting",
        )
    name_of_label = {}
    for spelling, name in names.items():
        for label in matching(spelling, labels):
            name_of_label[label] = str(name)
    classes = {name_of_label.get(label, str(label)): label for label in labels}
    if len(classes) < len(labels):
        raise CalibrationError(
            f"Two of the {named('classes')} have the same name. Name them apart.", code="bad-setting"
        )
    return classes


def _with_another_class(protected: Sequence[Label]) -> list[Label]:
    """List the protected classes, with one that is made up to stand for all the others."""
    if len(protected) == 1 and protected[0] in (0, 1):
        return [0, 1]
    if isinstance(protected[0], str):
        return [*protected, "other"]
    return [*protected, max(map(int, protected)) + 1]
