"""Which columns of a table would tell a re-checker an item's score or its given label.

An audit is *blind* if the re-checker sees neither. A column's *kinds* are its distinct texts. They *decide* a
head's labels if the kind of a row all but settles its class. A single label is the case of one head.

A table may have hundreds of heads, and further columns for each. So each column and each head is prepared
once, and a column is held against all heads in one step, on arrays.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.problem.spelling import NUMBER, fold
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text

_TELLING_NAME = re.compile(
    r"(?<![a-z])(score|prob|proba|probabilit(y|ie)|pred|predicted|prediction|logit|label|decision|confidence)s?(?![a-z])"
)
_IDENTIFIER_NAME = re.compile(
    r"mrn|(patient|subject|case|study|series|slide|lesion|exam|visit|user|customer|account)?"
    r"[ _-]?(instance)?[ _-]?(u?id|no|number)?"
)
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
_DIGITS = re.compile(r"\d+")
_FILE_NAME = re.compile(r"[^/\\]*$")

_SAMPLED_ROWS = 5000
_FEW = 20  # so many kinds may be categories, and so many numbers may follow a trend by chance
_ROWS_PER_KIND = 10  # with fewer on average, the kinds fit the labels by chance
_EXACT_DIGITS = 15  # in a float
# How closely a column must go with the scores, the labels or the rows.
_NEARLY_ALWAYS = 0.98
_MOSTLY = 0.9
_LIKE_AN_ANNOTATOR = 0.5


class Blinding:
    """The checks of a table's columns, which are given by their positions.

    Args:
        table: All the held-out items.
        scores: Each head's, all finite.
        labels: Each head's, all known.
        groups_column: The column that holds the items' groups, if any does.
    """

    def __init__(
        self, table: Table, scores: Sequence[NDArray], labels: Sequence[NDArray], groups_column: int | None
    ) -> None:
        self._table = table
        self._scores = scores
        self._labels = labels
        self._groups_column = groups_column
        self._sampled_rows = np.arange(0, len(table), len(table) // _SAMPLED_ROWS + 1)

    @cached_property
    def is_sorted(self) -> bool:
        """Whether a row's number tells its label or its score, for some head."""
        return any(map(_is_sorted, self._scores, self._labels))

    def tells_score_or_label(self, column: int) -> bool:
        """Tell whether a column is named like a model's output, or follows some head's scores or labels."""
        name = self._table.header[column]
        if _TELLING_NAME.search(fold(_CAMEL_CASE_JOINT.sub(" ", name))):
            return True

        texts = self._texts(column, self._sampled_rows)
        kinds = _Kinds(texts)
        may_identify = column == self._groups_column or _IDENTIFIER_NAME.fullmatch(fold(name)) is not None
        # A patient's items may share a label, but the patient's number does not tell which.
        is_identifier = may_identify and kinds.count > _FEW
        if not is_identifier and _follows_labels(kinds, self._sampled_classes):
            return True
        if kinds.count <= _FEW:
            return _are_score_bands(kinds, self._sampled_score_orders)
        return _ranks_like_scores(texts, self._sampled_score_orders)

    def holds_labels(self, column: int) -> bool:
        """Tell whether a column may be another annotator's: class names, or as few codes that agree."""
        texts = self._texts(column, self._sampled_rows)
        classes = self._sampled_classes
        words = {fold(text) for text in set(texts)} - {""}
        if len(words) > 1 and any(words <= names for names in classes.non_numeric_names):
            return True
        has_as_few_codes = len(words) <= classes.count_by_head
        agrees = classes.are_decided_by(_Kinds(texts), _LIKE_AN_ANNOTATOR)
        return bool(np.any(has_as_few_codes & agrees))

    def counts_sorted_rows(self, column: int) -> bool:
        """Tell whether the table is sorted, and a column gives a row's place in it."""
        return self.is_sorted and _counts_rows(self._texts(column, self._sampled_rows))

    def naming_the_label(self, columns: Sequence[int], positions: Sequence[int]) -> set[int]:
        """Find those of the `columns` whose cells name some head's label, in the rows at `positions`."""
        if not columns:
            return set()
        rows = np.asarray(positions, dtype=np.int64)
        classes = _Classes([labels[rows] for labels in self._labels])
        return {column for column in columns if _names_a_label(self._texts(column, rows), classes)}

    def _texts(self, column: int, rows: NDArray) -> list[str]:
        return as_text(self._table.cells[column].take(rows)).to_pylist()

    @cached_property
    def _sampled_classes(self) -> "_Classes":
        return _Classes([labels[self._sampled_rows] for labels in self._labels])

    @cached_property
    def _sampled_score_orders(self) -> NDArray:
        """For each head, the indices that sort the sampled rows by score."""
        return np.array([np.argsort(scores[self._sampled_rows], kind="stable") for scores in self._scores])


def names_its_label(texts: Sequence[str], labels: NDArray) -> bool:
    """Tell whether nearly every text has its label in it as a word, or a folder or stem that goes with it."""
    return _names_a_label(texts, _Classes([labels]))


class _Kinds:
    """The distinct values of a column: their `count`, and the index of each row's, `of_row`."""

    def __init__(self, values: Sequence[str] | NDArray[np.bool_]) -> None:
        if not isinstance(values, np.ndarray):
            values = np.array(values, dtype=object)
        distinct, self.of_row = np.unique(values, return_inverse=True)
        self.count = len(distinct)

    @property
    def are_categories(self) -> bool:
        """Whether there are several kinds, with enough rows each to say something about them."""
        return 1 < self.count <= len(self.of_row) / _ROWS_PER_KIND

    def rows_by_kind(self) -> list[NDArray]:
        ends = np.cumsum(np.bincount(self.of_row))
        return np.split(np.argsort(self.of_row, kind="stable"), ends[:-1])


class _Classes:
    """The classes that some rows have under each head. They are numbered through, head after head.

    Attributes:
        count_by_head: How many classes each head has.
        non_numeric_names: For each head, those of its classes' folded names that are no numbers.
    """

    def __init__(self, labels_by_head: Sequence[NDArray]) -> None:
        self.non_numeric_names: list[set[str]] = []
        self._names: list[str] = []
        first_classes = []
        classes_by_head = []
        for labels in labels_by_head:
            names, classes = np.unique(labels.astype(str), return_inverse=True)
            first_class = len(self._names)
            first_classes.append(first_class)
            classes_by_head.append(first_class + classes)
            self._names.extend(map(fold, names))
            self.non_numeric_names.append({fold(name) for name in names if not NUMBER.fullmatch(name)})
        self.count_by_head = np.diff([*first_classes, len(self._names)])
        self._first_classes = np.array(first_classes)
        self._of_row = np.column_stack(classes_by_head)  # [rows, heads]
        self._right_by_default = self._commonest_counts(self._of_row)

    def are_decided_by(self, kinds: _Kinds, share: float) -> NDArray[np.bool_]:
        """Mark the heads for which the kinds settle that `share` of what the commonest class leaves open."""
        if not kinds.are_categories:
            return np.zeros(len(self.count_by_head), dtype=bool)
        right_by_kind = sum(self._commonest_counts(self._of_row[rows]) for rows in kinds.rows_by_kind())
        settled = right_by_kind - self._right_by_default
        left_open = len(self._of_row) - self._right_by_default
        return (self.count_by_head > 1) & (settled >= share * left_open)

    def are_named_in(self, texts: Sequence[str], share: float) -> NDArray[np.bool_]:
        """Mark the heads for which that `share` of the texts have their row's class in them as a word."""
        searches, search_of_label = self._searches
        folded = [fold(text) for text in texts]
        is_found = np.array([pattern.search(folded[row]) is not None for row, pattern in searches])
        return (self.count_by_head > 1) & (is_found[search_of_label].mean(axis=0) >= share)

    def _commonest_counts(self, classes: NDArray) -> NDArray:
        """Count the rows of each head's commonest class, among `classes` of shape [rows, heads]."""
        counts = np.bincount(classes.ravel(), minlength=len(self._names))
        return np.maximum.reduceat(counts, self._first_classes)

    @cached_property
    def _searches(self) -> tuple[list[tuple[int, re.Pattern[str]]], NDArray]:
        """Each row with each word to look for in it; and, as [rows, heads], the search that a label needs.

        Heads share their words, such as 0 and 1, so there are far fewer searches than labels.
        """
        words, word_of_class = np.unique(np.array(self._names, dtype=object), return_inverse=True)
        patterns = [_word_pattern(word) for word in words]
        rows = np.arange(len(self._of_row))[:, np.newaxis]
        key_of_label = rows * len(words) + word_of_class[self._of_row]
        keys, search_of_label = np.unique(key_of_label.ravel(), return_inverse=True)
        searches = [(key // len(words), patterns[key % len(words)]) for key in keys.tolist()]
        return searches, search_of_label.reshape(key_of_label.shape)


def _word_pattern(word: str) -> re.Pattern[str]:
    # A number may follow a name, as in cat12.png.
    continuation = r"[^\W\d_]" if word.isalpha() else r"[^\W_]"
    return re.compile(rf"(?<!{continuation}){re.escape(word)}(?!{continuation})")


def _names_a_label(texts: Sequence[str], classes: _Classes) -> bool:
    if classes.are_named_in(texts, _MOSTLY).any():
        return True
    stems = [_DIGITS.sub("", text) for text in texts]
    folders = [_FILE_NAME.sub("", text) for text in texts]
    return any(classes.are_decided_by(_Kinds(parts), _MOSTLY).any() for parts in (stems, folders))


def _follows_labels(kinds: _Kinds, classes: _Classes) -> bool:
    """Tell whether some head's labels are decided by the kinds, or by having the commonest kind or not."""
    if classes.are_decided_by(kinds, _NEARLY_ALWAYS).any():
        return True
    # As an amount that is 0, or a date that is blank, for one label alone.
    has_commonest_kind = kinds.of_row == np.bincount(kinds.of_row).argmax()
    return bool(classes.are_decided_by(_Kinds(has_commonest_kind), _NEARLY_ALWAYS).any())


def _are_score_bands(kinds: _Kinds, score_orders: NDArray) -> bool:
    """Tell whether the kind seldom changes as some head's score rises, as a decision or a grade does."""
    if not kinds.are_categories:
        return False
    kinds_by_score = kinds.of_row[score_orders]
    changes = np.count_nonzero(kinds_by_score[:, 1:] != kinds_by_score[:, :-1], axis=1)
    return bool(np.any(changes < 2 * kinds.count))


def _ranks_like_scores(texts: Sequence[str], score_orders: NDArray) -> bool:
    """Tell whether the numbers in a column rise or fall with some head's scores."""
    from scipy.stats import rankdata  # slow to import, and only audits need it

    # The first number of each cell, which may be a list or have gaps.
    matches = [NUMBER.search(text) for text in texts]
    numbers = [float(match[0].replace(",", ".")) for match in matches if match]
    if len(numbers) <= _FEW or min(numbers) == max(numbers):
        return False

    has_number = np.array([match is not None for match in matches])
    if not has_number.all():
        score_orders = score_orders[has_number[score_orders]].reshape(-1, len(numbers))
    centred_ranks = np.zeros(len(texts))
    centred_ranks[has_number] = rankdata(numbers) - (len(numbers) + 1) / 2
    ranks_by_score = centred_ranks[score_orders]
    # A rounded copy ties many scores, so it is held against the best that such ties allow. That is the same
    # ranks in another order, with the same variance.
    rising = np.sort(centred_ranks[has_number])
    falling = rising[::-1].copy()
    covariance = max(np.max(ranks_by_score @ rising), np.max(ranks_by_score @ falling))
    return bool(covariance / (rising @ rising) >= _NEARLY_ALWAYS)


def _is_sorted(scores: NDArray, labels: NDArray) -> bool:
    label_changes = np.count_nonzero(labels[1:] != labels[:-1])
    if 0 < label_changes < len(np.unique(labels)):
        return True
    steps = np.diff(scores)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _counts_rows(texts: Sequence[str]) -> bool:
    """Tell whether the digits of each cell rise or fall with the row, as an index or a date does."""
    digits_by_cell = ["".join(_DIGITS.findall(text)) for text in texts]
    numbers = [float(digits[-_EXACT_DIGITS:] or 0) for digits in digits_by_cell]
    directions = np.sign(np.diff(numbers))
    n_changes = int(np.count_nonzero(directions))
    return bool(abs(directions.sum()) > _MOSTLY * max(n_changes, _FEW))
