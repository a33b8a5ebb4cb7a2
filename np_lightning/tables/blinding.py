"""Which columns of a table would tell an auditor the score or the given label."""

import re

import numpy as np
from numpy.typing import NDArray

from np_lightning.tables.cells import TableError, fold
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text

_TELLING_NAME = re.compile(
    r"(?<![a-z])(scores?|probs?|proba|probability|pred|predicted|predictions?|logits?|labels?|decision|confidence)(?![a-z])"
)
_SAMPLED_ROWS, _NEARLY_ALWAYS = 5000, 0.98


def telling_columns(table: Table, scores: NDArray, labels: NDArray) -> list[int]:
    """Those that follow the score or the label, or are named like a model's output."""
    rows = np.arange(0, len(table), len(table) // _SAMPLED_ROWS + 1)
    sample, scores = table.take(rows), scores[rows]
    classes = np.unique(labels[rows].astype(str), return_inverse=True)[1]
    return [
        index
        for index, name in enumerate(table.header)
        if _TELLING_NAME.search(fold(name)) or _follows(sample.select([index]), scores, classes)
    ]


def _follows(column: Table, scores: NDArray, classes: NDArray) -> bool:
    values = np.array(as_text(column.cells[0]).to_pylist(), dtype=object)
    kinds, codes = np.unique(values, return_inverse=True)
    if 1 < len(kinds) <= min(20, len(values) / 10):
        by_score = codes[np.argsort(scores, kind="stable")]
        agreeing = sum(np.bincount(classes[codes == code]).max() for code in range(len(kinds)))
        at_random = np.bincount(classes).max()
        gives_label = agreeing - at_random >= _NEARLY_ALWAYS * (len(values) - at_random)
        return bool(gives_label or np.count_nonzero(np.diff(by_score)) < 2 * len(kinds))
    try:
        numbers = Table("", ["x"], column.cells, column.rows).numbers("x")
    except TableError:
        return False
    ranks = [np.unique(series, return_inverse=True)[1] for series in (numbers, scores)]
    varied = len(kinds) > 20 and np.ptp(ranks[1]) > 0
    return bool(varied and abs(np.corrcoef(np.array(ranks)).flat[1]) >= _NEARLY_ALWAYS)


def names_its_label(texts: list[str], labels: list[str]) -> bool:
    """Whether nearly every text has its own label in it as a word, as a path has its folder's name."""

    def has_word(text: str, word: str) -> bool:
        part = r"[^\W\d_]" if word.isalpha() else r"[^\W_]"  # a number may follow a name, as in cat12.png
        return bool(re.search(rf"(?<!{part}){re.escape(word)}(?!{part})", text))

    found = [has_word(fold(text), fold(label)) for text, label in zip(texts, labels, strict=True)]
    return len(set(labels)) > 1 and bool(np.mean(found) >= 0.9)


def is_sorted(scores: NDArray, labels: NDArray) -> bool:
    """Whether a row's number tells its label or its score."""
    steps, label_changes = np.diff(scores), np.count_nonzero(labels[1:] != labels[:-1])
    return bool(label_changes < len(np.unique(labels)) or np.all(steps >= 0) or np.all(steps <= 0))
