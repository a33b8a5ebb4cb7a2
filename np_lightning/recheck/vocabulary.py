"""What the text in an answer's cell means. An answer means what was offered."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from np_lightning.recheck.form import CANNOT_TELL, NONE_OF_THESE
from np_lightning.stats.problem.label_map import ignored_among
from np_lightning.stats.problem.spelling import fold, matching, spells_missing, tidy, typed_label
from np_lightning.stats.records.coding import Label

_WAYS_TO_SAY_CANNOT_TELL = (CANNOT_TELL, "can\u2019t tell", "cant tell", "cannot tell", "?")


class Answer(NamedTuple):
    """One cell, read.

    Attributes:
        is_filled: Whether the re-checker wrote anything.
        label: None if they did not, or could not tell, or gave a label that is ignored.
        is_catch_all: Whether it is "none of these", whose label is just one of the classes that it covers.
    """

    is_filled: bool
    label: Label | None
    is_catch_all: bool = False


EMPTY = Answer(is_filled=False, label=None)
UNKNOWN = Answer(is_filled=True, label=None)


class Vocabulary:
    """The answers that a sheet may hold: those that were offered, and where that is safe, the plain labels.

    Args:
        choices: The title of each answer that was offered, with its label.
        classes: The data's classes, by each name that may be typed for them. Empty if there are no labels.
        ignore: The labels that mean "unknown".
    """

    def __init__(
        self, choices: Sequence[tuple[str, Label]], classes: Mapping[Any, Label], ignore: Sequence[Label]
    ) -> None:
        self._offered = dict(choices)
        self._classes = dict(classes) or {label: label for label in self._offered.values()}
        self._ignore = ignore
        # Where the title "1" stands for the label 0, someone who typed labels would be misread in most rows.
        # Only a label that is no title shows that they did, so it must be refused.
        if any(map(self._names_another_class, self._offered)):
            self._classes = {}

    def names(self) -> list[str]:
        """List what may be typed."""
        return list(dict.fromkeys(map(str, [*self._offered, *self._classes])))

    def knows(self, text: str) -> bool:
        return self.read(text) is not None

    def read(self, text: str) -> Answer | None:
        """Read a cell; None if it is no answer, or could be several."""
        if not tidy(text):
            return EMPTY
        titles = matching(tidy(text), self._offered)
        if titles:
            return self._one_of([self._offered[title] for title in titles], NONE_OF_THESE in titles)
        label = typed_label(text)
        if ignored_among([label], self._ignore, self._classes):
            return UNKNOWN
        names = matching(label, self._classes)
        if names:
            return self._one_of([self._classes[name] for name in names], is_catch_all=False)
        if fold(text) in _WAYS_TO_SAY_CANNOT_TELL:
            return UNKNOWN
        return EMPTY if spells_missing(text) else None

    def _one_of(self, labels: list[Label], is_catch_all: bool) -> Answer | None:
        if len(set(labels)) > 1:
            return None
        if not is_catch_all and ignored_among(labels[:1], self._ignore, self._classes):
            return UNKNOWN
        return Answer(True, labels[0], is_catch_all)

    def _names_another_class(self, title: str) -> bool:
        named = [self._classes[name] for name in matching(typed_label(title), self._classes)]
        return bool(named) and self._offered[title] not in named
